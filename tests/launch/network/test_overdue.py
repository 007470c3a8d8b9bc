"""A packet is overdue only if the machine, and not the emulated network, made it late."""

import os
import random

import pytest

import gfmesh
from launch.sources import read_original
from nodes.codec import PacketCodec
from nodes.node import Node
from nodes.schemes import SCHEMES

#: Set GFMESH_GRAPHS for a longer search.
GRAPHS = int(os.environ.get("GFMESH_GRAPHS", "24"))
#: Each holds a packet up for about as long as a hop waits, or longer.
HINDRANCES = [
    {},
    {"delay": 0.2},
    {"delay": 0.2, "jitter": 0.2},
    {"reorder": 0.5, "reorder_delay": 1.0},
    {"duplicate": 0.5, "loss": 0.3},
    {"rate": 2000},
    {"radio_rate": 2000},
]


def overdue(summary):
    return sum(node["overdue"] for node in summary["nodes"].values())


def random_settings(rng):
    """A mesh whose sensors overhear each other, with links that hinder from the start or later."""
    positions = [[rng.uniform(0, 300), rng.uniform(0, 300)] for _ in range(4)]
    scheme = rng.choice(list(SCHEMES))
    return {
        "source.synthetic": {"positions": positions},
        "source.end": 0.32,
        "coding.scheme": scheme,
        "coding.layers": [[2, 8], [4, 8]] if SCHEMES[scheme].layered else None,
        "coding.cluster_size": rng.choice([2, 64]),
        "sensor.repeats": rng.randint(1, 3),
        "receiver.timeout": 3,
        "relay.hold": 0.1,
        "network.topology": "mesh",
        "network.relays": rng.choice([[], [1], [2, 1]]),
        "network.receivers": rng.randint(1, 2),
        "network.links": [
            {"from": rng.choice(["S1", "@sensors"])} | rng.choice(HINDRANCES),
            {"to": "@receivers"} | rng.choice(HINDRANCES),
        ],
        "timeline": [{"at": 0.2, "from": "@sensors"} | rng.choice(HINDRANCES)],
    }


@pytest.mark.parametrize("seed", range(GRAPHS))
def test_on_the_virtual_clock_no_packet_is_overdue(simulate, seed):
    assert overdue(simulate(random_settings(random.Random(seed)) | {"seed": seed})) == 0


def test_nor_is_any_in_the_storm():
    assert (
        overdue(gfmesh.simulate("storm", {"source.end": 12, "report.compare": False}).summary) == 0
    )


def counted(plan, sender, next_hop, lateness):
    """Hand over a sensor's packets so long after it sent them, and count the overdue ones."""
    codec, signal = PacketCodec("run", plan.manifest), read_original(plan.scenario).signal
    source, sink = (
        Node(plan.specs[name], codec, signal(name) if name.startswith("S") else None)
        for name in (sender, next_hop)
    )
    while not source.finished:
        now = source.due
        for packet in source.on_time(now):
            sink.on_message(sender, packet, now + lateness)
    return sink.counters.overdue, source.counters.sent


@pytest.mark.parametrize(
    ("delay", "lateness", "count"), [(0, 0, 0), (0, 0.1, 0), (0, 3, 2), (0.1, 3, 2), (5, 3, 0)]
)
def test_a_late_hand_over_counts_unless_the_link_is_too_slow_anyway(plan, delay, lateness, count):
    star = plan({"sensor.repeats": 2, "timeline": [{"at": 0.01, "from": "S1", "delay": delay}]})
    assert counted(star, "S1", "relay", lateness) == (count, 2)


def test_towards_a_sensor_with_an_earlier_slot_only_the_own_window_counts(plan):
    mesh = plan({"network.topology": "mesh", "network.relays": [], "network.radio_range": 150})
    early, late = next(
        (name, sender)
        for name, spec in mesh.specs.items()
        for sender, neighbour in spec.senders.items()
        if neighbour.wait > spec.wait
    )
    # Its coded packets come after that slot by design, even if they hold only its own window.
    assert counted(mesh, late, early, 0)[0] == 0
    count, sent = counted(mesh, late, early, 3)
    assert count == 1 < sent
