"""The elastic clock in one process, over a broker that is as slow as chance has it."""

import asyncio
import math
import random
from collections import defaultdict
from contextlib import closing
from functools import partial

import pytest

from broker.topics import Topics
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.runtime import elastic
from launch.runtime.simulator import Network
from launch.runtime.supervisor import process_groups
from launch.scenario.loading import load_scenario
from launch.sources import read_original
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


class Rig:
    def __init__(self, data, folder):
        self.original = read_original(scenario := load_scenario(data))
        self.plan, self.root = make_plan(scenario, self.original.manifest), folder
        self.subscribers = defaultdict(list)
        self.connected, self.abandoned = True, 0

    def simulate(self):
        folder = RunFolder.claim(self.root / "simulated", "")
        with closing(Network(self.plan, self.original.signal, folder, TOPICS.run)) as network:
            while not network.idle:
                network.step()
        return versions(folder), {n: dict(c[0].statuses) for n, c in network._counters.items()}

    async def flush(self):
        pass

    def publish(self, topic, data):
        def pass_on(turns, driver):
            if turns:
                asyncio.get_running_loop().call_soon(pass_on, turns - 1, driver)
            else:
                driver.on_message(topic, data)

        for driver in self.subscribers[topic]:
            pass_on(self.rng.choice([1, 1, 3, 12]), driver)
        return True

    async def play(self, seed):
        """The loop of `playing.Elastic`, with no pace and no timeline."""
        plan, self.rng = self.plan, random.Random(seed)
        folder, codec = RunFolder.claim(self.root / str(seed), ""), PacketCodec("t", plan.manifest)
        groups, replies, drivers = process_groups(plan, plan.specs), asyncio.Queue(), {}
        coordinator, steppers = elastic.Coordinator(plan, groups, TOPICS), {}
        self.subscribers.clear()
        for (name,) in groups:
            reply = partial(lambda name, reply: replies.put_nowait((name, reply)), name)
            steppers[name] = elastic.Stepper(coordinator.levels, 1.0, reply)
            sensor = plan.specs[name].role is Role.SENSOR
            node = Node(plan.specs[name], codec, self.original.signal(name) if sensor else None)
            output = None
            if name == "receiver":
                recorder = Recorder(node, folder.capture(name), folder.journal(name))
                output = Output(recorder, partial(partial, recorder.decoding.decode))
            drivers[name] = steppers[name].drive(node, TOPICS, output)
            for topic in drivers[name].subscriptions:
                self.subscribers[topic].append(drivers[name])
            coordinator.join((name,), 0.0)

        def over():
            return plan.manifest.feedback and coordinator.finished

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(one.run(self, lambda: None)) for one in drivers.values()]
            tasks += [group.create_task(one.run()) for one in steppers.values()]
            while coordinator.due < math.inf and not over():
                for grant, mail in coordinator.grants(coordinator.epoch_end(), over):
                    for name in self.rng.sample(sorted(mail), len(mail)):
                        steppers[name].take(mail[name], grant)
                    while mail:
                        name, reply = await replies.get()
                        coordinator.take(name, reply)
                        if reply.due is not None:
                            del mail[name]
            await drivers["receiver"].before_kill()
            for task in tasks:
                task.cancel()
        recorder.close()
        self.abandoned = sum(one.abandoned for one in steppers.values())
        return versions(folder), {n: dict(d.node.counters.statuses) for n, d in drivers.items()}


def versions(folder):
    return [
        (each.generation, each.rank, each.ready, each.status, each.samples.tobytes())
        for record in read_journal(folder.journal("receiver"))
        for each in record
    ]


@pytest.mark.parametrize("seed", range(30))
async def test_without_cycles_it_gives_what_the_simulator_gives(tmp_path, seed):
    rig = Rig(random_scenario(seed, cycles=False), tmp_path)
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
    decoded, statuses = await rig.play(0)
    assert rig.abandoned == 1 and statuses["relay"][ReceiveStatus.CORRUPT] == 1
    assert [each[1] for each in sorted(decoded)] == [1, 2, 2, 2]
