"""Protection of the first hop, and the keys that `auto` chooses."""

import filecmp
import json
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

import gfmesh
from benchmarks.auto import enough_windows, outage, random_network, score, tight_network
from launch.network.plan import make_plan
from launch.scenario.loading import BUNDLED, load_scenario
from launch.sources import read_original
from nodes.schemes import SCHEMES
from nodes.schemes.layered import Layered

pytestmark = pytest.mark.usefixtures("coded_once")

BASE = {"auto": True, "source": {"synthetic": {"sensors": 5}, "end": 12}, "report.compare": False}
PIECES = {"auto": False, "coding.scheme": "layered", "coding.layers": [[5, 20], [5, 60]]}
PIECES |= {"sensor.budget_bytes": 400, "sensor.packets": 3, "sensor.spread": 2}
PIECES |= {"sensor.pieces": [2, 4], "receiver.timeout": 4}


def plan(keys, base=BASE):
    scenario = load_scenario(base, keys)
    return make_plan(scenario, read_original(scenario).manifest)


def bytes_sent(keys, base=BASE):
    nodes = gfmesh.simulate(base, keys).summary["nodes"]
    return {name: node["sent_bytes"] for name, node in nodes.items()}


@pytest.mark.parametrize("seed", range(4))
def test_a_layer_arrives_exactly_if_enough_of_its_pieces_do(tmp_path, seed):
    lost = np.random.default_rng(seed).random(3 * 11) < 0.5
    (tmp_path / "trace.txt").write_text("\n".join(map(str, lost.astype(int))))
    links = [{"from": "S2", "to": "relay", "trace": str(tmp_path / "trace.txt")}]
    result = gfmesh.simulate(BASE, PIECES | {"network.links": links, "source.end": 29})
    arrived = [np.count_nonzero(~lost[3 * g : 3 * g + 6]) for g in range(10)]
    layers = [[w["layers"] or 0 for w in result.windows[source::5]] for source in range(5)]
    assert layers.pop(1) == [int(count >= 2) + int(count >= 4) for count in arrived]
    assert layers == [[2] * 10] * 4


@pytest.mark.parametrize("spread", [1, 2, 4])
@pytest.mark.parametrize("budget", [150, 465, 2000])
def test_a_sensor_spends_its_budget_and_no_more(budget, spread):
    keys = {"sensor.budget_bytes": budget, "sensor.spread": spread, "receiver.timeout": 10}
    sent = bytes_sent(keys | {"network.loss": 0.3, "source.end": 60, "relay.budget_bytes": 20000})[
        "S1"
    ]
    # The rounds after the last window have headers of their own.
    assert 0.8 * budget * 20 < sent <= budget * (20 + (spread - 1) / 2)


def test_counts_are_lossless_where_they_fit_and_approximate_where_they_do_not():
    samples = np.random.default_rng(0).normal(0, 3, (3, 1500)).round()
    samples[1, 600:900] = np.random.default_rng(1).normal(0, 1e8, 300).round()
    keys = PIECES | {"coding.range": "counts", "sensor.budget_bytes": 600, "source.rate": 100}
    result = gfmesh.simulate({}, keys | {"coding.layers": [[3, 20], [3, 60]]}, waveforms=samples)
    statuses = [window["status"] for window in result.windows]
    assert statuses.pop(2 * 3 + 1) == "estimated" and set(statuses) == {"exact"}
    assert result.stream()[0].data.tolist() == samples[0].tolist()


def test_a_receiver_that_hears_pieces_restarts_and_replays_exactly(tmp_path):
    keys = {"network.topology": "mesh", "network.relays": [], "network.loss": 0.3}
    keys["timeline"] = [{"at": 7, "action": "restart", "nodes": ["receiver", "S1"]}]
    result = gfmesh.simulate(BASE, keys | {"receiver.timeout": 8}, out=tmp_path / "a")
    assert result.summary["status"]["lost"] < 5
    gfmesh.replay(tmp_path / "a", out=tmp_path / "b")
    files = ["windows.csv", "decoded/receiver.mseed"]
    assert filecmp.cmpfiles(tmp_path / "a", tmp_path / "b", files, shallow=False)[0] == files


def test_processes_give_what_the_simulator_gives(project):
    keys = ("auto=true", "network.loss=0.3", "receiver.timeout=3", "speed=2", "source.end=4")
    project.scenario.write_text('[source]\nwaveforms = "array.mseed"\n[coding]\nwindow = 100\n')
    real, virtual = project.run(*keys, out="real"), project.simulate(*keys)
    assert [row["layers"] for row in real.rows] == [row["layers"] for row in virtual.rows]
    assert any(row["layers"] != "0" for row in real.rows)


def test_a_stored_capture_of_format_3_replays_to_the_same_samples():
    stored = Path(__file__).parents[1] / "format3"
    expected = json.loads((stored / "expected.json").read_text())
    again = gfmesh.replay(stored)
    assert json.loads((stored / "capture" / "run.json").read_text())["format"] == 3
    assert [row["status"] for row in again.windows] == expected["status"]
    traces = [[t.id, str(t.stats.starttime), t.data.tolist()] for t in again.stream()]
    assert traces == expected["traces"]


@pytest.mark.parametrize("scheme", ["layered", "dense"])
@pytest.mark.parametrize("number", range(6))
def test_without_loss_auto_loses_nothing_and_spends_no_more_than_the_defaults(number, scheme):
    scenario = random_network(random.Random(number)) | {"source.end": 6, "report.compare": False}
    keys = {"network.loss": 0, "coding.cluster_size": [3, 64][number % 2]}
    chosen = gfmesh.simulate(scenario, keys | {"auto": True, "coding.scheme": scheme}).summary
    assert chosen["receivers"]["receiver"]["bit_exact_share"] == 1
    assert chosen["sent_bytes"] <= 1.05 * gfmesh.simulate(scenario, keys).summary["sent_bytes"]


@pytest.mark.parametrize(
    "keys",
    [
        {"network.loss": 0.2},
        {"network.loss": 0.2, "network.burst": 3, "receiver.timeout": 10},
        {"network.loss": 0.05, "network.mtu": 80, "network.frame_header": 11},
        {"network.bit_error_rate": 2e-4},
        {"network.loss": 0.2, "network.rate": 5000},
        {"network.loss": 0.2, "network.radio_rate": 9000, "network.duty_cycle": 0.5},
        {"network.loss": 0.2, "network.feedback": True, "network.rate": 5000},
        {"network.loss": 0.2, "network.feedback": True, "network.delay": 0.6},
        {"timeline": [{"at": 6, "loss": 0.4}]},
        {"network.loss": 0.2, "source.synthetic.sensors": 1},
        {"network.loss": 0.2, "network.nodes": [{"name": "S1", "repeats": 3}]},
    ],
    ids=str,
)
def test_auto_is_far_better_than_the_default_layers_on_a_lossy_network(keys):
    default = score(BASE, keys | {"auto": False, "coding.scheme": "layered"}, range(1, 4))
    # Its rare outages take more windows to average out, most of all on a slow link.
    seeds = range(1, 13 if "network.rate" in keys else 4)
    assert score(BASE, keys, seeds).pooled >= max(default.pooled + 3, 15)


@pytest.mark.parametrize(
    "keys",
    [
        {"network.loss": 0.2, "receiver.timeout": 8},
        {"network.loss": 0.2, "network.topology": "mesh", "network.relays": [2, 1]},
        {"network.loss": 0.2, "network.topology": "mesh", "network.relays": []},
        {"network.loss": 0.2, "network.rate": 9000, "coding.range": "counts"},
        {"network.loss": 0.2, "network.feedback": True},
        {"network.loss": 0.2, "coding.scheme": "dense"},
        {"network.loss": 0.2, "coding.design_loss": 0.4},
        {"network.loss": 0.2, "coding.scheme": "dense", "coding.design_loss": 0.4},
        {"network.loss": 0.2, "coding.scheme": "dense", "sensor.budget_bytes": 200},
        {"network.loss": 0.2, "coding.bits": 6},
        {"network.loss": 0.2, "network.nodes": [{"name": "S1", "repeats": 2}]},
        {"coding.field": "binary", "coding.polynomial": 0x11B},
        {"network.loss": 0.2, "network.nodes": [{"name": "receiver", "decoder": "exact"}]},
        {"auto": False, "coding.scheme": "layered", "sensor.budget_bytes": 300},
    ],
    ids=str,
)
def test_the_chosen_keys_give_the_same_plan_and_draw_no_note(keys):
    first = plan(keys)
    assert first.chosen and not [note for note in first.notes if "does nothing" in note]
    for auto in (keys.get("auto", True), False):
        pasted = plan({**keys, **first.chosen, "auto": auto})
        assert (pasted.specs, pasted.manifest, pasted.chosen) == (first.specs, first.manifest, {})


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("coding.scheme", "dense"),
        ("coding.scheme", "uncoded"),
        ("coding.layers", [[2, 12], [5, 40]]),
        ("coding.layers", [[2, 400], [5, 400]]),
        ("coding.discard_bits", 15),
        ("coding.rank_share", 0.5),
        ("coding.range", [-4000.0, 4000.0]),
        ("sensor.repeats", 3),
        ("sensor.repeats", 1),
        ("relay.redundancy", 0.0),
        ("coding.field", "prime"),
        ("sensor.packets", 2),
        ("sensor.spread", 2),
        ("sensor.pieces", [1, 2]),
        ("sensor.pieces", [2, 11]),
        ("sensor.budget_bytes", 200),
        ("sensor.budget_bytes", 1 << 30),
        ("relay.budget", 7),
        ("relay.redundancy", 1.0),
        ("relay.hold", 0.25),
    ],
)
def test_a_written_key_wins_and_has_its_effect(key, value):
    scenario = load_scenario(BASE, {"network.loss": 0.2, "receiver.timeout": 8, key: value})
    original = read_original(scenario)
    made, (table, name) = make_plan(scenario, original.manifest), key.split(".")
    assert made.scenario.as_data()[table][name] == value and key not in made.chosen
    assert not [note for note in original.notes + made.notes if "does nothing" in note]


@pytest.mark.parametrize(
    "keys",
    [
        {"timeline": [{"at": 500, "loss": 0.6}]},
        {"timeline": [{"at": 6, "rate": 50}, {"at": 7, "rate": "none"}]},
        {"network.links": [{"from": "S1", "to": "relay", "rate": 50}]},
    ],
    ids=str,
)
def test_what_no_design_could_help_leaves_the_design_good(keys):
    def total(keys):
        return sum(layer.size for layer in plan(keys | {"network.loss": 0.2}).manifest.layers)

    assert total(keys) >= total({})


def test_the_spread_leaves_time_for_a_written_hold():
    made = plan({"network.loss": 0.2, "receiver.timeout": 10, "relay.hold": 5.0})
    assert made.manifest.interleaving > 0 and made.specs["relay"].wait < 10


def test_a_short_round_of_pieces_is_not_timed_as_a_long_coded_packet():
    made = plan({"network.loss": 0.2, "network.rate": 9000, "network.queue": 0})
    assert not [note for note in made.notes if "at the links' rates" in note]


def test_a_default_that_is_written_is_the_users_choice():
    lossy = {"network.loss": 0.2}
    assert "relay.budget" not in plan(lossy | {"relay.redundancy": 0.0}).chosen
    assert plan(lossy | {"sensor.repeats": 1}).manifest.protection is None
    assert plan(lossy | {"receiver.decoder": "model"}).chosen["coding.scheme"] == "dense"


def test_with_feedback_the_time_of_backfill_counts():
    keys = {"network.feedback": True, "network.rate": 20000, "network.loss": 0.1}
    keys |= {"receiver.timeout": 0.1, "receiver.backfill": 20}
    assert gfmesh.simulate(BASE, keys).summary["receivers"]["receiver"]["snr_db"] > 45


def test_the_walk_through_gives_the_result_that_it_states(project):
    page = (Path(__file__).parents[2] / "docs" / "auto.md").read_text()
    Path("array").symlink_to(BUNDLED / "brady")
    shutil.copy("array/stations.csv", ".")
    project.scenario.unlink()
    for line in re.search(r"```sh\n(.*?)```", page, re.S)[1].splitlines():
        assert project.call(*line.replace("*.mseed", "brady.mseed").split()[1:])[0] == 0
    snr = project.results("result").summary["receivers"]["receiver"]["snr_db"]
    assert f"that is about {snr:.0f} dB" in page and Path("result/report.html").exists()


def test_the_choice_does_not_depend_on_the_samples():
    def chosen(**signal):
        keys = {f"source.synthetic.{key}": value for key, value in signal.items()}
        return plan(keys | {"network.loss": 0.2, "coding.scheme": "dense"}).chosen

    assert chosen(amplitude=3.0, noise=1.0) == chosen(amplitude=1e5, frequency=1.0)
    assert chosen()["coding.range"] == "adaptive"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (PIECES | {"sensor.pieces": [2]}, "one entry for each of the 2 layers"),
        (PIECES | {"sensor.pieces": [2, 7]}, "sensor.packets × sensor.spread"),
        (PIECES | {"sensor.budget_bytes": 100}, "these layers and pieces need"),
        (PIECES | {"receiver.timeout": 3}, "lower the spread"),
        (PIECES | {"receiver.timeout": 0}, "lower the spread"),
        ({"sensor.pieces": [100]}, "needs 100 packets .* only 21.* raise sensor.budget_bytes"),
        ({"sensor.pieces": [2, 9], "sensor.packets": 4}, "only 4.* raise sensor.packets"),
        ({"sensor.budget_bytes": 15}, "no layer fits"),
        ({"network.rate": 20}, "no layer fits"),
        ({"network.loss": 0.99}, "no sensor has a usable path"),
    ],
)
def test_settings_that_cannot_work_are_refused_with_their_cause(keys, cause):
    with pytest.raises(gfmesh.ScenarioError, match=cause):
        plan(keys)


@pytest.mark.parametrize("keys", [{"coding.bits": 16}, {"coding.design_loss": 0.4}], ids=str)
def test_a_key_that_only_the_planner_reads_is_not_called_unused(keys):
    notes = gfmesh.simulate(BASE, keys | {"source.end": 3}).summary["notes"]
    assert notes == ["the source is synthetic"]


def test_a_note_names_the_keys_that_keep_auto_from_layers():
    (note,) = plan({"coding.field": "prime", "receiver.decoder": "model"}).notes
    assert "sets decoder, field;" in note
    assert not plan({"coding.scheme": "dense", "coding.field": "prime"}).notes


def test_a_relay_budget_that_carries_no_layer_is_refused():
    with pytest.raises(gfmesh.ScenarioError, match='budget_bytes at "relay" carries no'):
        plan({"source.synthetic.sensors": 12, "relay.budget_bytes": 200})


@pytest.mark.parametrize("number", [38, 62, 76])
def test_feedback_does_no_harm_where_paced_redundancy_would_crowd_out_data(number):
    scenario = tight_network(random.Random(number))
    without, with_it = (
        score(scenario, {"network.feedback": on}, range(1, 5)) for on in (False, True)
    )
    assert with_it.mean >= without.mean - 1


def test_on_a_slow_link_redundancy_starts_while_full_packets_still_have_time():
    keys = {"network.loss": 0.1, "network.rate": 5000, "receiver.timeout": 4}
    # With these seeds, a packet and its first repair are both lost.
    with_it = score(BASE, keys | {"network.feedback": True}, [2, 16, 23])
    assert with_it.pooled >= score(BASE, keys, [1]).pooled - 1


ONE_LAYER = PIECES | {"coding.layers": [[5, 40]], "sensor.pieces": [3], "sensor.packets": 4}
ONE_LAYER |= {"sensor.spread": 1, "relay.budget": 5}


@pytest.mark.parametrize("relays", [1, 2, 3])
def test_the_model_counts_every_relay_that_hears_a_sensor_or_reaches_the_receiver(relays):
    nodes = [{"name": f"relay{number}", "role": "relay"} for number in range(relays)]

    def chance(link):
        return outage(BASE, ONE_LAYER | {"network.nodes": nodes, "network.links": [link]})

    unheard = binom.cdf(2, 4, 0.6) ** relays
    assert unheard <= chance({"from": "@sensors", "loss": 0.4}) <= unheard + 0.01
    short = binom.cdf(4, 5 * relays, 0.6)
    assert short <= chance({"to": "receiver", "loss": 0.4}) <= 1.25 * short


@pytest.mark.parametrize("relays", [[], [2, 2]], ids=str)
def test_the_model_gives_the_outages_that_a_mesh_has(relays):
    keys = {"network.topology": "mesh", "network.relays": relays, "network.loss": 0.4}
    keys |= ONE_LAYER | {"relay.budget": 8, "sensor.budget": 0 if relays else 8}
    keys |= {"source.synthetic.layout": "grid", "coding.window": 50, "source.end": 40}
    lost = np.mean([not window["layers"] for window in gfmesh.simulate(BASE, keys).windows])
    assert 0.5 < lost / outage(BASE, keys) < 1.5


def test_a_second_path_is_spent_on_quality():
    def total(relays):
        nodes = [{"name": f"relay{number}", "role": "relay"} for number in range(relays)]
        made = plan({"network.loss": 0.2, "network.nodes": nodes})
        return sum(layer.size for layer in made.manifest.layers)

    assert total(2) > 1.5 * total(1)


def test_a_cell_needs_more_windows_the_more_of_its_energy_lies_in_few():
    even = np.tile([1.0, -1.0], (2, 1500))
    loud = even * (np.arange(3000) < 300)
    assert [enough_windows(one, 1e-4, 40) for one in (even, loud)] == pytest.approx(
        [9e4, 9e5], 1e-4
    )


ZIGBEE = {"mtu": 127, "frame_header": 11, "preamble": 6, "radio_rate": 250_000, "queue": 16}
LORA = {"mtu": 64, "frame_header": 13, "preamble": 8, "radio_rate": 21_900, "queue": 8}
#: The relay's one radio must suit a second receiver, whose link has a shorter queue.
STRICTER = {
    "nodes": [{"name": name, "role": "receiver"} for name in ("near", "far")],
    "links": [{"to": "far", "queue": 7}],
}


@pytest.mark.parametrize(
    ("network", "cluster"),
    [
        (ZIGBEE, 2),
        (LORA, 3),
        (ZIGBEE | STRICTER, 6),
        (LORA | {"topology": "mesh", "relays": []}, 3),
    ],
    ids=["zigbee", "lora", "two receivers", "no relays"],
)
def test_no_radio_is_given_more_packets_than_its_queue_holds(network, cluster):
    base = BASE | {"source": {"synthetic": {"sensors": 6}, "end": 6}, "network": network}
    keys = {"network.loss": 0.1, "coding.cluster_size": cluster, "receiver.timeout": 6}
    summary = gfmesh.simulate(base, keys).summary
    assert set(re.findall(r'overflowed": (\d+)', json.dumps(summary))) == {"0"}
    assert summary["status"]["exact"] > summary["status"]["lost"]


@pytest.mark.parametrize(
    "keys",
    [
        {"relay.scheme": "uncoded"},
        {"relay.scheme": "uncoded", "sensor.pieces": [2, 4]},
        {"relay.scheme": "forward", "network.links": [{"from": "relay", "loss": 0}]},
    ],
    ids=str,
)
def test_a_relay_that_does_not_code_gets_a_design_that_it_can_carry(keys):
    assert score(BASE, keys | {"network.loss": 0.2}, [1, 2]).pooled > 25


class OwnPayload(gfmesh.Scheme):
    """A plug-in with a payload of its own, and the usual coefficients."""

    def width(self, symbols):
        return symbols


class Strata(Layered):
    """A plug-in that keeps layers."""


@pytest.mark.parametrize(
    ("key", "scheme", "chooses"),
    [
        ("coding.scheme", OwnPayload, "coding.bits"),
        ("coding.scheme", Strata, "coding.layers"),
        ("relay.scheme", type("Plain", (gfmesh.Scheme,), {}), "coding.layers"),
    ],
)
def test_a_plug_in_scheme_is_fitted_to_the_network(monkeypatch, key, scheme, chooses):
    monkeypatch.setitem(SCHEMES, "mine", scheme)
    summary = gfmesh.simulate(BASE, {key: "mine", "network.loss": 0.1}).summary
    assert chooses in summary["chosen"] and summary["receivers"]["receiver"]["snr_db"] > 15
