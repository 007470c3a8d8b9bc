"""Runs on a shared channel: what is counted, what it costs, and what is refused."""

from random import Random

import pytest

import gfmesh
from broker.links.macs import Csma
from launch.network.plan import make_plan
from launch.network.site import Site
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.air import Air
from nodes.codec import PacketCodec
from nodes.node import Node

MISSING = ("broker_lost", "offline", "cut", "overflowed", "lost")
MISSING += ("collided", "access_failed", "half_duplex")
STAR = {
    "source": {"synthetic": {"sensors": 8, "layout": "grid", "spacing": 5}, "end": 3},
    "coding": {"window": 100, "range": "counts"},
    "network": {"mac": "csma", "loss_options": {"shadowing": 0}},
    "receiver": {"decoder": "exact"},
    "report": {"compare": False},
}
BACKHAUL = {"from": "relay", "to": "receiver"}
FAULTS = [
    {"at": 0.5, "action": "link", "from": "S1", "loss": 0.5, "delay": 0.01, "duplicate": 0.2},
    {"at": 1.005, "action": "kill", "nodes": "S2"},
    {"at": 1.01, "action": "kill", "nodes": "@relays"},
    {"at": 1.3, "action": "restart", "nodes": ["@relays", "S2"]},
    {"at": 2.01, "action": "restart_broker", "down": 0.3},
    {"at": 2.9, "action": "partition", "nodes": "S3"},
    {"at": 3.6, "action": "heal"},
]


def summary(settings=None):
    return gfmesh.simulate(STAR, settings).summary


def plan_of(settings=None):
    scenario = load_scenario(STAR, settings)
    return make_plan(scenario, read_original(scenario).manifest)


def exact(result):
    return result["receivers"]["receiver"]["bit_exact_share"]


def test_sensors_that_send_together_are_told_why_they_lose_and_what_cures_it():
    result = gfmesh.simulate(STAR)
    receiver = result.summary["receivers"]["receiver"]
    assert exact(result.summary) < 0.7
    assert {"collision", "channel access failure"} <= {c["cause"] for c in receiver["causes"]}
    assert list(receiver["advice"]["set"]) == ["sensor.stagger"]
    assert exact(summary(receiver["advice"]["set"])) == 1
    assert exact(summary({"network.mac": "tdma"})) == 1


def test_advice_changes_the_mac_wherever_it_is_written():
    keys = {"sensor.stagger": 0.01, "network.links": [BACKHAUL | {"mac": "csma"}]}
    assert exact(summary(keys | summary(keys)["receivers"]["receiver"]["advice"]["set"])) == 1


def advised(settings):
    advice = summary(settings | {"source.end": 1})["receivers"]["receiver"]["advice"]
    return advice and advice["set"]


def test_advice_asks_for_nothing_that_the_radio_cannot_give():
    assert advised({"coding.window": 5, "sensor.stagger": 0.05}) is None
    assert advised({"network.distance": 500, "sensor.stagger": 0.5}) is None
    assert list(advised({"network.duty_cycle": 0.005})) == ["network.duty_cycle"]
    slow = {"network.mac": "none", "network.loss_model": "802.15.4", "network.radio_rate": 5e4}
    assert advised(slow | {"coding.window": 2, "receiver.timeout": 0.5}) == {
        "network.radio_rate": 250_000
    }


@pytest.mark.parametrize("timeout", [0.35, 0.4])
def test_under_tdma_all_arrives_in_time_unless_a_note_says_otherwise(timeout):
    result = summary({"network.mac": "tdma", "receiver.timeout": timeout})
    noted = any("a generation needs up to" in note for note in result["notes"])
    assert noted == (timeout == 0.35) == (exact(result) < 1)


@pytest.mark.parametrize(
    "settings",
    [
        {"network.mac": "tdma", "sensor.stagger": 0.3, "network.mac_options.retries": 1},
        {"network.links": [BACKHAUL | {"channel": 12}], "network.queue": 0},
        {"network.links": [BACKHAUL | {"mac": "none"}, {"from": "S4", "mac": "none"}]},
        {"network.topology": "mesh", "network.links": [{"to": "S[12]", "mac": "none"}]},
    ],
    ids=["tdma", "two channels", "some wires", "mesh"],
)
def test_feedback_repairs_every_fault_and_every_packet_is_counted(settings):
    repair = {"network.feedback": True, "receiver.backfill": 30, "timeline": FAULTS}
    result = summary(settings | repair)
    assert exact(result) == 1
    for link in result["links"]:
        assert link["sent"] == sum(map(link.get, MISSING)) + link["delivered"] - link["duplicated"]
    assert all(sum(link[key] for link in result["links"]) for key in ("cut", "lost", "offline"))


def test_a_frame_whose_listener_restarts_is_not_put_down_to_half_duplex():
    restart = {"at": 1.003, "action": "restart", "nodes": "relay"}
    links = summary({"network.mac": "tdma", "source.end": 1, "timeline": [restart]})["links"]
    assert {key for link in links for key in MISSING if link[key]} == {"offline"}


def test_unlinked_nodes_disturb_each_other_unless_they_are_far_or_on_another_channel():
    def lost(x, channel):
        ends = [("S1", "receiver", 11), ("S2", "other", channel)]
        places = [("receiver", 0), ("other", x)]
        settings = {
            "source.synthetic": {"sensors": 2, "layout": "line", "spacing": x},
            "sensor.repeats": 30,
            "network.topology": "explicit",
            "network.nodes": [{"name": n, "role": "receiver", "x": x, "y": 0} for n, x in places],
            "network.links": [{"from": a, "to": b, "channel": number} for a, b, number in ends],
        }
        return sum(link["sent"] - link["delivered"] for link in summary(settings)["links"])

    assert lost(3, 11) > 0 == lost(3, 12) == lost(500, 11)


@pytest.mark.parametrize("mac", ["csma", "tdma", "none"])
def test_energy_is_power_times_time_in_each_state(mac):
    settings = {"network.mac": mac, "network.loss_model": "802.15.4", "sensor.stagger": 0.5}

    def seconds(state):
        powers = {"sending": 0, "listening": 0, "idle": 0, state: 1000}
        result = summary(settings | {"energy": powers})
        return result, {name: node["energy"] for name, node in result["nodes"].items()}

    (result, sending), (_, listening), (_, idle) = map(seconds, ("sending", "listening", "idle"))
    span, frames = result["metered"], 3 * 2
    for name, node in result["nodes"].items():
        assert sending[name] == pytest.approx(node["air_time"] or 0)
        assert sending[name] + listening[name] + idle[name] == pytest.approx(span)
    # The relay sends as much as all sensors, so half of the slots are its own.
    assert listening["receiver"] == pytest.approx(span / 2 if mac == "tdma" else span)
    least, most = {"csma": (320e-6, 2560e-6), "tdma": (192e-6,) * 2, "none": (0, 0)}[mac]
    assert frames * least - 1e-9 <= listening["S1"] <= frames * most + 1e-9
    for channel in result["channels"]:
        busy = sum(channel["busy"]) * channel["step"]
        assert busy == pytest.approx(result["air_time"], rel=0.01)


def test_air_time_that_cannot_fit_one_channel_is_warned_of_only_without_a_mac():
    def warned(settings):
        return any("could not fit one channel" in text for text in summary(settings)["warnings"])

    alone, many = {"network.mac": "none", "network.loss_model": "802.15.4"}, {"sensor.repeats": 40}
    assert warned(alone | many) and not warned(alone) and not warned(many)


def test_a_backlog_does_not_dilute_the_air_load():
    alone = {"network.mac": "none", "network.loss_model": "802.15.4", "network.radio_rate": 3e4}
    result = summary(alone | {"source.end": 0.5})
    assert 0.5 < result["air_time"] < result["metered"]
    assert result["air_load"] == pytest.approx(result["air_time"] / 0.5)
    assert any("could not fit one channel" in text for text in result["warnings"])


def test_staggered_pieces_arrive():
    pieces = {"coding.scheme": "layered", "coding.range": "adaptive", "sensor.budget_bytes": 200}
    pieces |= {"coding.design_loss": 0.1, "sensor.spread": 2, "receiver.timeout": 4}
    result = summary(pieces | {"sensor.stagger": 0.9})
    assert all(link["sent"] == link["delivered"] for link in result["links"])
    assert exact(result) == 1


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"network.mac": "csm"}, 'did you mean "csma"'),
        ({"network.mac_options.retry": 1}, 'max_backoffs, retries, .* not "retry"'),
        ({"network.mac_options.retries": 1.5}, "retries is an integer from 0 to 255"),
        ({"network.mac_options.min_be": 6}, "min_be is an integer from 0 to 5"),
        ({"network.mac_options.cca_threshold": 75}, "did you mean -75"),
        ({"network.links": [{"mtu": "none"}]}, "set mtu"),
        ({"network.rate": 1e5}, "set radio_rate"),
        ({"network.links": [BACKHAUL | {"mac": "tdma"}]}, "share channel 11, but differ in mac"),
        ({"timeline": [{"at": 1, "channel": 12}]}, "at 1 s channel changes"),
        ({"sensor.stagger": 2}, "lower the stagger"),
    ],
)
def test_bad_settings_are_refused_with_a_way_out(settings, said):
    with pytest.raises(gfmesh.ScenarioError, match=said):
        plan_of(settings)


def test_keys_that_cannot_act_are_noted():
    notes = plan_of({"network.receivers": 2, "network.mac_options.retries": 3}).notes
    assert any(note.startswith("mac_options.retries does nothing") for note in notes)
    idle = {"network": {"channel": 12, "mac_options": {"retries": 1}}, "energy.idle": 0}
    noted = {note.split()[0] for note in plan_of(idle).notes}
    assert noted == {"network.channel", "network.mac_options", "energy.idle"}


def test_a_note_on_frames_counts_the_header_and_is_left_out_where_auto_has_no_use_for_it():
    def said(settings):
        return [note for note in plan_of(settings).notes if "is cut into" in note]

    small = {"network.mtu": 30, "network.feedback": True}
    (note,) = said(small)
    assert "19 bytes beside its header of 11" in note and "no window would fit" in note
    assert not said(small | {"auto": True})


def test_a_mac_hides_neither_a_dead_link_nor_fades_without_loss():
    plan = plan_of(
        {"network.burst_time": 1, "network.links": [{"from": "S1", "loss": 1, "burst": 2}]}
    )
    assert any(note.startswith("network.burst_time does nothing") for note in plan.notes)
    fabric = Site.of(plan.scenario, plan.manifest).fabric
    assert fabric.works(("S2", "relay")) and not fabric.works(("S1", "relay"))


def test_damaged_requests_and_words_do_no_harm():
    plan, random = plan_of(), Random(1)
    codec, signal = PacketCodec("run", plan.manifest), read_original(plan.scenario).signal("S1")
    sensor, relay = Node(plan.specs["S1"], codec, signal), Node(plan.specs["relay"], codec)
    air = Air(plan.air)
    (request,) = sensor.on_time(1.0)
    air.on_message("S1", request.data, 1.0)
    words = {word.node: word.data for word in air.on_time(1.1)}

    def damaged(data):
        at = random.randrange(45)
        return random.choice([data[:at], data[:at] + random.randbytes(2) + data[at + 2 :]])

    for _ in range(500):
        air.on_message(random.choice(["S1", "stranger"]), damaged(request.data), 1.1)
        sensor.on_word(damaged(words["S1"]), 1.1)
        relay.on_word(damaged(words["relay"]), 1.1)
    air.on_time(100.0)
    assert air.due == float("inf")
    assert relay.counters.statuses["innovative"] == 1


def test_a_plug_in_mac_runs():
    @gfmesh.register("mac", "polite")
    class Polite(gfmesh.Mac):
        def __init__(self, radio, step):
            super().__init__(radio)
            self.wait = step * int(radio.name[1:]) if radio.name[0] == "S" else 0.0

        def access(self):
            yield self.wait
            return self.radio.name != "S5"

    try:
        settings = {"network.mac": "polite", "network.mac_options.step": 0.01, "coding.window": 10}
        result = summary(settings | {"source.end": 0.1})
    finally:
        gfmesh.unregister("mac", "polite")
    failed = {link["sender"] for link in result["links"] if link["sent"] > link["delivered"]}
    assert failed == {"S5"}


def test_a_mac_whose_access_never_yields_is_refused(monkeypatch):
    monkeypatch.setattr(Csma, "access", lambda self: True)
    with pytest.raises(gfmesh.ScenarioError, match="yield 0 first"):
        plan_of()


def test_run_gives_what_simulate_gives(project):
    project.regrow(4, 400)
    project.extend("""
[network]
mac = "csma"
mac_options = { retries = 1 }
feedback = true
loss = 0.1
[receiver]
decoder = "exact"
backfill = 10
[[timeline]]
at = 1.01
action = "kill"
nodes = "relay"
[[timeline]]
at = 1.4
action = "restart"
nodes = "relay"
""")
    simulated, ran = project.simulate(out="simulated"), project.run("speed=100")
    project.assert_lossless(ran)
    for key in ("links", "nodes", "channels", "energy"):
        assert ran.summary[key] == simulated.summary[key]
