"""The elastic clock in one process, over a broker that is as slow as chance has it."""

import asyncio
import random
import time
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import pytest

from broker.topics import Topics
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.runtime import elastic
from launch.runtime.playing import Elastic
from launch.runtime.simulator import Network
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.clock import SignalClock
from nodes.codec import PacketCodec
from nodes.driver import Output
from nodes.node import Node
from nodes.specs import Role
from nodes.storage.recorder import Recorder, read_journal
from nodes.wire.messages import ReceiveStatus

TOPICS = Topics("t")


def random_scenario(seed, cycles):
    """Forwarding, budgets and `max_rank` make the order of simultaneous packets matter."""
    rng = random.Random(seed)
    sensors = rng.choice([1, 2, 4, 5])
    network = {"loss": rng.choice([0, 0.2, 0.4]), "delay": rng.choice([0, 0, 0.05])}
    network |= rng.choice([{}, {}, {"jitter": 0.02}, {"rate": 20_000}, {"radio_rate": 20_000}])
    if cycles:
        network |= rng.choice([{"feedback": True}, {"topology": "mesh"}])
    else:
        relays = [f"R{number}" for number in rng.sample(range(9), 3)]
        links = [("@sensors", relays[0]), (relays[0], relays[2]), (relays[2], "receiver")]
        extra = [("@sensors", relays[2]), (relays[0], relays[1]), (relays[1], "receiver")]
        links += [(relays[1], relays[2]), ("S1", relays[1]), *rng.sample(extra, 2)]
        network |= {
            "topology": "explicit",
            "nodes": [{"name": name, "role": "relay"} for name in relays],
            "links": [{"from": a, "to": b} for a, b in rng.sample(links, len(links))],
        }
    receiver = rng.choice([{}, {"max_rank": max(sensors - 1, 1)}, {"backfill": 2, "timeout": 0.1}])
    return {
        "seed": seed,
        "source": {"synthetic": {"sensors": sensors, "seed": seed}, "end": 2},
        "coding": {"scheme": rng.choice(["dense", "uncoded", "forward"]), "window": 50},
        "network": network,
        "receiver": {"decoder": "exact"} | receiver,
    }


def random_timeline(seed):
    """Events at any time: at 0, at a window's end, at once, and after the signal has ended."""
    rng, events = random.Random(seed), []
    for name in rng.sample(["S1", "@relays", "receiver"], rng.choice([1, 2])):
        at = rng.choice([0, 0.5, 0.7, 1.5, 2.3, 3.9])
        events.append({"at": at, "action": "kill", "nodes": name})
        if down := rng.choice([0, 0.3, 1]):
            events.append({"at": at + down, "action": "restart", "nodes": name})
    at, down = rng.choice([0.5, 0.8]), rng.choice([0, 0.2, 1])
    return events + [{"at": at, "action": "restart_broker", "down": down}] * rng.choice([0, 1])


class Rig:
    """It stands in for the supervisor and its workers, for the broker, and for each connection."""

    def __init__(self, data, folder):
        self.original = read_original(scenario := load_scenario(data | {"speed": 1e6}))
        self.plan, self.root = make_plan(scenario, self.original.manifest), folder
        self.connected, self.under_way, self.clock = True, 0, SignalClock()

    def simulate(self):
        folder = RunFolder.claim(self.root / "simulated", "")
        with closing(Network(self.plan, self.original.signal, folder, TOPICS.run)) as network:
            while not network.idle:
                network.step()
        return versions(folder), statuses(network._counters)

    async def play(self, seed):
        self.rng, self.folder = random.Random(seed), RunFolder.claim(self.root / str(seed), "")
        self.playing = Elastic(self.plan, None, TOPICS, self)
        self.playing.first_pace(time.monotonic())
        self.workers, self.replies = {}, asyncio.Queue()
        self.counters, self.abandoned = {name: [] for name in self.plan.specs}, 0
        async with asyncio.timeout(60), asyncio.TaskGroup() as self.tasks:
            await self.playing.run(self)
            assert self.playing.coordinator.finished
            for name in list(self.workers):
                await self.kill(name)
        return versions(self.folder), statuses(self.counters)

    def publish(self, topic, data):
        def pass_on(turns):
            if turns:
                asyncio.get_running_loop().call_soon(pass_on, turns - 1)
                return
            self.under_way -= 1
            for worker in self.workers.values():
                if self.connected and topic in worker.driver.subscriptions:
                    worker.driver.on_message(topic, data)

        self.under_way += 1
        pass_on(self.rng.choice([1, 1, 3, 40]))
        return True

    async def flush(self):
        while self.under_way:
            await asyncio.sleep(0)

    def stop(self):
        self.connected = False

    def start(self):
        self.connected = True

    async def grant(self, grant, mail):
        for name in self.rng.sample(sorted(mail), len(mail)):
            self.workers[name].stepper.take(mail[name], grant)
        while mail:
            name, reply = await self.replies.get()
            self.on_reply(name, reply)
            if reply.due is not None:
                del mail[name]

    async def await_timeline(self, now):
        for name, incarnations in self.plan.incarnations.items():
            for incarnation in incarnations:
                if incarnation.since == now:
                    self.fork(name, incarnation)
                if incarnation.until == now:
                    await self.kill(name)

    def fork(self, name, incarnation):
        spec, codec = self.plan.specs[name], PacketCodec(TOPICS.run, self.plan.manifest)
        signal = self.original.signal(name) if spec.role is Role.SENSOR else None
        sent, output = sum(each.sent for each in self.counters[name]), None
        node = Node(spec, codec, signal, incarnation, sent)
        self.counters[name].append(node.counters)
        if name == "receiver":
            recorder = Recorder(node, self.folder.capture(name), self.folder.journal(name))
            output = Output(recorder, partial(partial, recorder.decoding.decode))
        levels = self.playing.coordinator.levels
        stepper = elastic.Stepper(levels, 1.0, lambda one: self.replies.put_nowait((name, one)))
        driver = stepper.drive(node, TOPICS, output)
        tasks = [*map(self.tasks.create_task, (driver.run(self, lambda: None), stepper.run()))]
        self.workers[name] = SimpleNamespace(
            stepper=stepper, driver=driver, output=output, tasks=tasks
        )

    async def kill(self, name):
        worker = self.workers.pop(name)
        await worker.driver.before_kill()
        self.abandoned += worker.stepper.abandoned
        for task in worker.tasks:
            task.cancel()
        if worker.output:
            worker.output.recorder.close()

    async def await_broker(self, there=True):
        assert self.connected == there

    async def await_finish(self):
        pass

    def set_pace(self, pace):
        pass

    def statuses(self):
        return []


def statuses(counters):
    return {name: [dict(each.statuses) for each in its] for name, its in counters.items()}


def versions(folder):
    return [
        (each.generation, each.rank, each.ready, each.status, each.samples.tobytes())
        for record in read_journal(folder.journal("receiver"))
        for each in record
    ]


@pytest.mark.parametrize("seed", range(30))
async def test_without_cycles_it_gives_what_the_simulator_gives(tmp_path, seed):
    timeline = random_timeline(seed) if seed % 3 else []
    rig = Rig(random_scenario(seed, cycles=False) | {"timeline": timeline}, tmp_path)
    assert await rig.play(seed) == rig.simulate()


@pytest.mark.parametrize("seed", range(16))
async def test_with_cycles_the_brokers_timing_changes_nothing(tmp_path, seed):
    data = random_scenario(seed, cycles=True)
    rig = Rig(data, tmp_path)
    first = await rig.play(1)
    assert first == await rig.play(2) and first[0]
    if data["coding"]["scheme"] == "dense" and not rig.plan.manifest.feedback:
        ranks = [[each[:3] for each in run[0]] for run in (first, rig.simulate())]
        assert ranks[0] == ranks[1]


async def test_a_dropped_packet_is_given_up_and_a_strangers_is_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(elastic, "PACKET_PATIENCE", 0.1)
    source = {"synthetic": {"sensors": 2}, "end": 2}
    rig = Rig({"source": source, "coding": {"window": 50}}, tmp_path)
    publish, victims = rig.publish, [TOPICS.data("S1")]

    def replace_one(topic, data):
        return publish(victims.pop(), b"junk") if topic in victims else publish(topic, data)

    rig.publish = replace_one
    decoded, counts = await rig.play(0)
    assert rig.abandoned == 1 and counts["relay"][0][ReceiveStatus.CORRUPT] == 1
    assert [each[1] for each in sorted(decoded)] == [1, 2, 2, 2]
