"""Every receiver gets every source that has a path to it, on any graph, with bounded traffic."""

import itertools
import os
import random

import networkx as nx
import pytest

from launch.network.graph import wire
from launch.network.layout import Layout
from nodes.schemes import SCHEMES
from nodes.specs import Role

#: Set GFMESH_GRAPHS for a longer search.
GRAPHS = int(os.environ.get("GFMESH_GRAPHS", "24"))
TWO_WAY = {
    "network.topology": "explicit",
    "network.nodes": [
        *({"name": name, "role": "relay"} for name in "AB"),
        *({"name": name, "role": "receiver"} for name in ("rA", "rB")),
    ],
    "network.links": [
        {"from": ["S1", "S2"], "to": "A"},
        {"from": ["S3", "S4"], "to": "B"},
        {"from": "A", "to": "B", "both_ways": True},
        {"from": "A", "to": "rA"},
        {"from": "B", "to": "rB"},
    ],
}


def exact(summary):
    return {name: totals["status"]["exact"] for name, totals in summary["receivers"].items()}


def random_network(rng):
    """A graph in which each receiver hears someone with a path from a sensor, and its settings."""
    sensors = [f"S{number + 1}" for number in range(rng.randint(2, 8))]
    relays = [f"relay{number}" for number in range(rng.randint(0, 6))]
    receivers = [f"sink{number}" for number in range(rng.randint(1, 3))]
    graph = nx.DiGraph()
    graph.add_nodes_from(sensors + relays)
    density = rng.uniform(0.6, 2.5) / len(graph)
    for a, b in itertools.permutations(sensors + relays, 2):
        if rng.random() < density:
            graph.add_edges_from([(a, b), (b, a)][: rng.randint(1, 2)])
    fed = sorted(set(sensors).union(*(nx.descendants(graph, sensor) for sensor in sensors)))
    for receiver in receivers:
        graph.add_edges_from((sender, receiver) for sender in rng.sample(fed, rng.randint(1, 2)))
    links = [
        {"from": a, "to": b, "delay": rng.choice([0, 0, 0.3]), "cut": rng.random() < 0.05}
        | ({"rate": 4000} if rng.random() < 0.1 else {})
        for a, b in graph.edges
    ]
    graph.remove_edges_from((link["from"], link["to"]) for link in links if link["cut"])
    settings = {
        "source.synthetic.sensors": len(sensors),
        "coding.cluster_size": rng.choice([2, 3, 64]),
        "receiver.timeout": 20,
        "network.topology": "explicit",
        "network.links": links,
        "network.nodes": [
            *({"name": name, "role": "relay"} for name in relays),
            *({"name": name, "role": "receiver"} for name in receivers),
        ],
    }
    return graph, sensors, receivers, settings


# In 95 and 307, delays would bring a node rows ahead of its turn for them.
@pytest.mark.parametrize("seed", sorted({*range(GRAPHS), 95, 307}))
def test_on_a_random_graph_each_receiver_gets_all_that_has_a_path_to_it(simulate, seed):
    rng = random.Random(seed)
    graph, sensors, receivers, settings = random_network(rng)
    if seed % 2:
        scheme = rng.choice(["dense", "compressed", "sparse", "systematic", "uncoded"])
        settings |= {"coding.scheme": scheme, "relay.budget": len(sensors)}
        settings["sensor.budget"] = len(sensors)
    summary = simulate(settings)
    assert exact(summary) == {
        name: len(nx.ancestors(graph, name) & set(sensors)) for name in receivers
    }
    if seed % 2 == 0:
        assert max(node["sent"] for node in summary["nodes"].values()) <= len(sensors) + 1


def test_a_sensor_that_hears_only_what_it_need_not_pass_on_still_has_its_turn(simulate):
    links = [*TWO_WAY["network.links"], {"from": "B", "to": "S1"}]
    summary = simulate(TWO_WAY | {"network.links": links})
    assert exact(summary) == {"rA": 4, "rB": 4} and summary["nodes"]["S1"]["sent"] == 2


def test_cycles_and_order_agree_with_networkx():
    for seed in range(50):
        graph = nx.relabel_nodes(nx.gnp_random_graph(12, 0.15, seed, directed=True), str)
        wiring = wire(Layout(dict.fromkeys(graph, Role.RELAY), edges=dict.fromkeys(graph.edges)))
        assert wiring.cyclic == {(a, b) for a, b in graph.edges if nx.has_path(graph, b, a)}
        for a, b in graph.edges - wiring.cyclic:
            assert wiring.order.index(a) < wiring.order.index(b)


def test_relays_that_hear_each_other_serve_both_receivers_with_one_mix_a_source(simulate):
    # In GF(2), a later turn that could repeat an earlier one would do so most of the time.
    summary = simulate(TWO_WAY | {"coding.field": "binary", "coding.bits": 1, "source.end": 0.8})
    assert exact(summary) == {"rA": 40, "rB": 40}
    assert [summary["nodes"][name]["sent"] for name in "AB"] == [40, 40]


@pytest.mark.parametrize(
    ("settings", "packets"),
    [({"relay.redundancy": 0.5}, [3, 3]), ({"relay.budget": 5}, [3, 2])],
)
def test_slots_share_the_budget(plan, settings, packets):
    assert [slot.packets[0] for slot in plan(TWO_WAY | settings).specs["A"].slots] == packets


def test_a_hundred_sensors_in_two_clusters_reach_sinks_at_opposite_corners(simulate):
    places = [("south", "receiver", -200, 0), ("a", "relay", -100, 0)]
    places += [("north", "receiver", 1100, 900), ("b", "relay", 1000, 900)]
    nodes = [{"name": name, "role": role, "x": x, "y": y} for name, role, x, y in places]
    mesh = {"topology": "mesh", "radio_range": 150, "nodes": nodes}
    summary = simulate({"source.synthetic": {"sensors": 100, "layout": "grid"}, "network": mesh})
    assert exact(summary) == {"south": 100, "north": 100}
    # If every sensor passed on every window, there would be 10,000.
    assert summary["sent"] < 2000


def test_listed_relays_are_linked_towards_every_sink_that_would_go_short(simulate):
    places = [("a", "relay", 50), ("b", "relay", 250), ("west", "receiver", -100)]
    places.append(("east", "receiver", 400))
    nodes = [{"name": name, "role": role, "x": x, "y": 0} for name, role, x in places]
    mesh = {"topology": "mesh", "radio_range": 60, "relay_range": 200, "nodes": nodes}
    assert exact(simulate({"network": mesh})) == {"west": 4, "east": 4}


@pytest.mark.parametrize("budget", [None, 2])
def test_a_single_turn_is_kept_wherever_it_delivers_all(plan, budget):
    mesh = {"topology": "mesh", "relays": [2, 1], "radio_range": 150}
    settings = {"source.synthetic": {"sensors": 36, "layout": "grid"}, "network": mesh}
    specs = plan(settings | {"relay.budget": budget}).specs
    assert any(not {"relay1-1", "relay1-2"} & set(s.senders) for s in specs.values())
    assert not any(spec.slots for spec in specs.values())


def random_mesh(rng):
    """Sensors that must carry each other's windows, or that overhear each other beside relays."""
    positions = [[rng.uniform(0, 500), rng.uniform(0, 500)] for _ in range(rng.randint(3, 9))]
    return len(positions), {
        "source.synthetic": {"positions": positions},
        "coding.cluster_size": rng.choice([3, 64, 64]),
        "network.topology": "mesh",
        "network.relays": rng.choice([[], [], [], [2, 1]]),
        "network.receivers": rng.randint(1, 2),
    }


# In 67 a sensor has one next hop, and in 101 rows are forwarded upstream ahead of a relay's own.
@pytest.mark.parametrize("seed", sorted({*range(GRAPHS // 6), 7, 14, 15, 67, 101}))
@pytest.mark.parametrize("scheme", list(SCHEMES))
def test_without_loss_no_scheme_loses_a_window_under_the_default_budgets(simulate, scheme, seed):
    rng = random.Random(seed)
    if seed % 2:
        graph, sensors, receivers, settings = random_network(rng)
        reaching = {name: len(nx.ancestors(graph, name) & set(sensors)) for name in receivers}
    else:
        (count, settings), reaching = random_mesh(rng), {}
    settings |= {"seed": seed, "coding.scheme": scheme, "source.end": 0.24}
    if scheme == "layered":
        settings["coding.layers"] = [[2, 8], [64, 8]]
    for name, windows in exact(simulate(settings)).items():
        assert windows == 3 * (reaching[name] if reaching else count)
