"""What links, reverse links and nodes get of a scenario's keys, plug-ins included."""

import itertools

import pytest

import gfmesh
from launch.errors import ScenarioError

FEEDBACK = {"network.feedback": True, "network.delay": 0.01}
UPLINK = {"from": "relay", "loss": 0.3, "delay": 0.2}


def reverse_links(plan):
    return {
        (next_hop, name): its.reverse
        for name, spec in plan.specs.items()
        for next_hop, its in spec.next_hops.items()
    }


def test_a_reverse_link_has_its_links_keys_and_changes(plan):
    events = [{"at": 1, "from": "relay", "loss": 0.6}]
    events.append({"at": 2, "action": "partition", "nodes": "receiver"})
    planned = plan(FEEDBACK | {"network.links": [UPLINK], "timeline": events})
    back, forward = reverse_links(planned), planned.specs["receiver"].senders["relay"].forward
    assert back["receiver", "relay"].link == forward.link
    assert back["receiver", "relay"].changes == forward.changes
    assert [(at, link.loss, link.cut) for at, link in forward.changes] == [
        (1, 0.6, False),
        (2, 0.6, True),
    ]
    assert (back["relay", "S1"].link.loss, back["relay", "S1"].changes) == (0, ())
    assert ("receiver", "relay") not in planned.layout.edges


@pytest.mark.parametrize("topology", ["star", "explicit"])
def test_a_listed_reverse_link_is_a_link_of_its_own(plan, topology):
    links = [{"from": "receiver", "to": "relay", "loss": 0.1}, {"from": "@sensors", "to": "relay"}]
    settings = FEEDBACK | {
        "network.topology": topology,
        "network.nodes": [{"name": "relay", "role": "relay"}],
        "network.links": [*links, UPLINK | {"to": "receiver"}],
        "timeline": [
            {"at": 1, "from": "relay", "loss": 0.6},
            {"at": 2, "from": "receiver", "cut": True},
        ],
    }
    planned = plan(settings)
    back = reverse_links(planned)["receiver", "relay"]
    assert (back.link.loss, back.link.delay) == (0.1, 0.01)
    assert [(at, link.loss, link.cut) for at, link in back.changes] == [(2, 0.1, True)]
    assert len(planned.specs["receiver"].senders["relay"].forward.changes) == 1
    with pytest.raises(ScenarioError, match=r"under network\.feedback"):
        plan(settings | {"network.feedback": False})


def test_the_horizon_allows_for_backfill(plan):
    planned = plan(FEEDBACK | {"receiver.backfill": 60})
    assert planned.horizon == pytest.approx(62.08)
    assert (planned.specs["S1"].feedback.timeout, planned.specs["S1"].feedback.keep) == (2, 62)


def test_in_a_cycle_only_steps_towards_a_receiver_are_nearer(plan):
    receiver = {"name": "receiver", "role": "receiver", "x": 400, "y": 0}
    mesh = {"network.topology": "mesh", "network.relays": [], "network.nodes": [receiver]}
    next_hops = plan(FEEDBACK | mesh).specs["S2"].next_hops
    assert {name: next_hop.nearer for name, next_hop in next_hops.items()} == {
        "S1": False,
        "S3": True,
    }


def test_a_mesh_needs_no_relays_and_a_node_may_have_its_own_range(plan, simulate):
    mesh = {"network.topology": "mesh", "network.relays": []}
    summary = simulate(mesh)
    assert set(summary["nodes"]) == {"S1", "S2", "S3", "S4", "receiver"}
    assert summary["status"]["exact"] == 4
    edges = plan(mesh | {"network.nodes": [{"name": "S1", "radio_range": 300}]}).layout.edges
    assert ("S1", "S4") in edges and ("S4", "S1") not in edges


def test_a_sensor_may_have_its_own_scheme(plan):
    specs = plan(
        {"relay.scheme": "sparse", "network.nodes": [{"name": "S1", "scheme": "uncoded"}]}
    ).specs
    assert [specs[name].send.scheme for name in ("S1", "S2", "relay")] == [
        "uncoded",
        "dense",
        "sparse",
    ]


@pytest.fixture
def plugins():
    @gfmesh.register("loss", "periodic")
    class Periodic:
        def __init__(self, spec, period):
            self.turns = itertools.cycle(range(period, 0, -1))

        def loses(self, chance):
            return next(self.turns) == 1

    @gfmesh.register("topology", "chain")
    def chain(layout, network, hops=2):
        relays = layout.add_numbered("relay", "relay", hops)
        layout.connect((sensor, relays[0]) for sensor in layout.having("sensor"))
        layout.connect(itertools.pairwise([*relays, "receiver"]))

    yield
    gfmesh.unregister("loss", "periodic")
    gfmesh.unregister("topology", "chain")


def test_plugins_take_their_options_from_the_scenario(simulate, plugins):
    network = {"topology": "chain", "topology_options": {"hops": 3}, "loss_model": "periodic"}
    summary = simulate({"network": network | {"loss_options": {"period": 2}}})
    relayed = [link for link in summary["links"] if link["sender"].startswith("relay")]
    assert [(link["sent"], link["lost"]) for link in relayed] == [(4, 2)] * 3


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({"loss_model": "802.15"}, 'did you mean "802.15.4"'),
        ({"loss_model": "periodic"}, 'network: the loss model "periodic" refuses.*period'),
        ({"loss_options": {"power": 1}}, "needs a loss_model"),
        ({"topology": "chain", "topology_options": {"hop": 1}}, "topology_options.*'hop'"),
        ({"mtu": 10, "frame_header": 10}, "leaves no room"),
        ({"duty_cycle": 0}, r"network\.duty_cycle must be greater"),
        ({"nodes": [{"name": "S1", "radio_range": 5}]}, 'needs topology = "mesh"'),
        ({"nodes": [{"name": "receiver", "radio_range": 5}]}, 'takes no key "radio_range"'),
    ],
)
def test_bad_settings_are_named(plan, plugins, network, message):
    with pytest.raises(ScenarioError, match=message):
        plan({"network": network})
