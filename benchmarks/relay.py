"""Packets a second through one recoding relay on a real broker, beside a bare forwarder.

Both use the same `Connection`, so the ratio is the price of recoding and nothing else.
"""

import asyncio
import multiprocessing
import time
from collections.abc import Callable, Coroutine
from multiprocessing.synchronize import Event
from statistics import median
from typing import Any

from benchmarks.measure import Row
from broker.client import Connection
from broker.endpoint import Endpoint
from broker.server import PrivateBroker
from broker.topics import Topics
from launch.compiling import warm_up
from launch.network.plan import Plan, make_plan
from launch.scenario.loading import load_scenario
from launch.sources import Original, read_original
from nodes.clock import Pace, SignalClock
from nodes.codec import PacketCodec
from nodes.driver import WallDriver
from nodes.node import Node

TOPICS = Topics("bench")
#: Generations a round, and how many are under way at once, so that the relay is never idle.
GENERATIONS, IN_FLIGHT, ROUNDS = 200, 4, 7

Forwarder = Callable[[Plan, Endpoint, Event], Coroutine[Any, Any, None]]


async def recoding_relay(plan: Plan, endpoint: Endpoint, ready: Event) -> None:
    node = Node(plan.specs["relay"], PacketCodec(TOPICS.run, plan.manifest))
    driver = WallDriver(node, TOPICS, SignalClock(Pace(time.monotonic(), 1.0)))
    async with Connection(endpoint, "relay", driver.subscriptions, driver.on_message) as connection:
        asyncio.get_running_loop().call_soon(ready.set)
        await driver.run(connection, lambda: None)


async def bare_forwarder(plan: Plan, endpoint: Endpoint, ready: Event) -> None:
    heard, topic = [TOPICS.data(name) for name in plan.specs["relay"].senders], TOPICS.data("relay")

    def forward(_: str, data: bytes) -> None:
        connection.publish(topic, data)

    async with Connection(endpoint, "relay", heard, forward) as connection:
        ready.set()
        await asyncio.Future()


def _serve(forwarder: Forwarder, plan: Plan, endpoint: Endpoint, ready: Event) -> None:
    asyncio.run(forwarder(plan, endpoint, ready))


async def _pump(endpoint: Endpoint, packets: list[tuple[str, bytes]], window: int) -> float:
    """Keep `window` packets under way, and return how many a second come out."""
    waiting, done, count = iter(packets), asyncio.Event(), 0

    def send() -> None:
        if message := next(waiting, None):
            connection.publish(*message)

    def on_message(topic: str, data: bytes) -> None:
        nonlocal count
        count += 1
        send()
        if count == len(packets):
            done.set()

    async with Connection(endpoint, "pump", [TOPICS.data("relay")], on_message) as connection:
        start = time.perf_counter()
        for _ in range(window):
            send()
        await asyncio.wait_for(done.wait(), 60)
        return len(packets) / (time.perf_counter() - start)


def _rate(forwarder: Forwarder, plan: Plan, packets: list[tuple[str, bytes]]) -> float:
    context = multiprocessing.get_context("fork")
    with PrivateBroker("embedded") as broker:
        ready = context.Event()
        process = context.Process(target=_serve, args=(forwarder, plan, broker.endpoint, ready))
        process.start()
        try:
            ready.wait(30)
            window = IN_FLIGHT * len(plan.specs["relay"].senders)
            return asyncio.run(_pump(broker.endpoint, packets, window))
        finally:
            process.kill()
            process.join()


def workload() -> tuple[Plan, list[tuple[str, bytes]]]:
    """The demo's array as a star, and all that its sensors send, with the topics."""
    scenario = load_scenario(
        None, {"network.topology": "star", "network.loss": 0, "relay.hold": 1e5}
    )
    demo = read_original(scenario)
    manifest = demo.manifest.model_copy(update={"samples": GENERATIONS * demo.manifest.window})
    plan, codec = make_plan(scenario, manifest), PacketCodec(TOPICS.run, manifest)
    clock = range(GENERATIONS * manifest.window)
    looped = Original(manifest, demo.samples.take(clock, 1, mode="wrap"), (), 0)
    sensors = [
        Node(plan.specs[name], codec, looped.signal(name)) for name in plan.specs["relay"].senders
    ]
    packets = [
        (TOPICS.data(sensor.spec.name), data)
        for generation in range(GENERATIONS)
        for sensor in sensors
        for data in sensor.on_time(manifest.window_end(generation))
        if isinstance(data, bytes)
    ]
    warm_up(manifest, set())
    return plan, packets


def measure() -> list[Row]:
    plan, packets = workload()
    pairs = [
        [_rate(f, plan, packets) for f in (recoding_relay, bare_forwarder)] for _ in range(ROUNDS)
    ]
    detail = f"{median(ours for ours, _ in pairs):,.0f} packets a second"
    ratios = [ours / theirs for ours, theirs in pairs]
    return [Row("One recoding relay", "a forwarder on the same client", ratios, 0.8, detail=detail)]
