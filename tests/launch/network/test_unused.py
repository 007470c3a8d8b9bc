"""A key that has no effect draws a note, and no other key does."""

import numpy as np
import pytest

import gfmesh
from launch.live.discovery import Stream
from launch.live.manifest import live_manifest
from launch.network import unused
from launch.network.plan import make_plan
from launch.scenario import schema
from launch.scenario.bundled import bundled_files
from launch.scenario.loading import load_scenario
from launch.sources import read_original

BASE = {"source.end": 0.16, "coding.window": 8, "report.compare": False}
ARRAY = {"source.synthetic.sensors": 4}
LAYERED = {"coding.scheme": "layered", "coding.layers": [[2, 8]]}
MESH = {"network.topology": "mesh"}
RATE = {"network.rate": 1e6}
#: Keys with no effect on a plain star, each with a value, and with settings that give it one.
KEYS = {
    "source.synthetic.velocity": (900.0, {"source.synthetic.kind": "copies"}),
    "alignment.max_shift": (0.01, {"alignment.calibration": [0, 0.1]}),
    "coding.rank_share": (0.5, {"coding.range": "adaptive"}),
    "coding.design_loss": (0.2, {"coding.scheme": "layered", "coding.window": 300}),
    "coding.layers": ([[2, 8]], {"coding.scheme": "layered"}),
    "coding.density": (0.9, {"relay.scheme": "sparse"}),
    "network.radio_range": (400.0, MESH),
    "network.relay_range": (900.0, MESH),
    "network.relays": ([2], MESH),
    "network.burst": (3.0, {"timeline": [{"at": 0.1, "loss": 0.1}]}),
    "network.trace_offset": (True, {"network.links": [{"from": "S1", "trace": "trace"}]}),
    "network.trace_column": (1, {"network.links": [{"from": "S1", "trace": "trace"}]}),
    "network.queue": (1, RATE),
    "network.preamble": (9, RATE),
    "network.duty_cycle": (0.5, {"network.nodes": [{"name": "relay", "radio_rate": 1e6}]}),
    "network.frame_header": (9, {"network.mtu": 50}),
    "network.reorder_delay": (0.5, {"network.reorder": 0.1}),
    "network.distance": (5.0, {"network.loss_model": "802.15.4"}),
    "sensor.budget": (2, MESH),
    "relay.keep_bytes": (9, {"network.feedback": True}),
    "receiver.in_order": (True, {"receiver.seedlink": 0}),
    "receiver.max_candidates": (9, {"receiver.decoder": "mle"}),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trace").write_text("001")
    (tmp_path / "a.csv").write_text("A,B\n" + "1,2\n3,5\n" * 8)
    (tmp_path / "a.y4m").write_bytes(b"YUV4MPEG2 W4 H4 Cmono\n" + (b"FRAME\n" + bytes(16)) * 3)


def named(notes):
    return {note.split()[0] for note in notes if "does nothing" in note}


def noted(scenario, settings=None):
    scenario = load_scenario(scenario, settings)
    original = read_original(scenario)
    return named(original.notes + make_plan(scenario, original.manifest).notes)


@pytest.mark.parametrize("key", KEYS)
def test_a_key_is_noted_until_the_scenario_gives_it_an_effect(key):
    value, enabling = KEYS[key]
    assert noted(BASE | ARRAY | {key: value}) == {key}
    assert noted(BASE | ARRAY | {key: value} | enabling) == set()


def test_the_noted_keys_change_no_result_and_the_note_tells_when_they_would():
    plain = BASE | ARRAY | {"receiver.max_rank": 3}
    before = gfmesh.simulate(plain).summary
    after = gfmesh.simulate(plain | {key: value for key, (value, _) in KEYS.items()}).summary
    assert named(after["notes"]) == set(KEYS)
    assert all(after[part] == before[part] for part in ("links", "nodes", "status"))
    assert after["receivers"]["receiver"]["mse"] == before["receivers"]["receiver"]["mse"]
    assert any("rank_share" in note and '"adaptive"' in note for note in after["notes"])


@pytest.mark.parametrize(
    "settings, idle",
    [
        (
            ARRAY | LAYERED,
            {"coding.field": "binary", "coding.bits": 8, "coding.range": [0, 9], "coding.patch": 4}
            | {"alignment.gains": {"S1": 2.0}, "receiver.decoder": "exact"},
        ),
        (
            {"source.video": "a.y4m"},
            {"source.channel": "*Z", "source.size": [4, 4], "coding.cluster_size": 2}
            | {"sensor.repeats": 2, "receiver.integer_gain": 2.0, "report.sta": 1.0},
        ),
        (
            {"source.waveforms": "a.csv", "source.rate": 100.0, "source.columns": "A"},
            {"source.frames": 2, "source.sheet": "x", "source.shot": 2, "coding.motion": False},
        ),
        ({"source.synthetic.positions": [[0, 0]]}, {"source.synthetic.spacing": 5.0}),
        (ARRAY | {"network.trace": "trace"}, {"network.loss": 0.1}),
        (ARRAY | {"relay.budget": 5}, {"relay.redundancy": 0.5}),
        (
            ARRAY | MESH | {"network.relays": [], "relay.hold": 0.1},
            {"relay.budget": 5, "relay.scheme": "sparse", "network.relay_range": 9.0},
        ),
        # Each is overridden wherever it would hold.
        (
            ARRAY
            | {"network.links": [{"delay": 0.2}]}
            | {"network.nodes": [{"name": "sink", "role": "receiver", "timeout": 3}]},
            {"network.delay": 0.1, "receiver.timeout": 4.0, "network.receivers": 2},
        ),
        (
            ARRAY | {"network.links": [{"from": "S1"}], "timeline": [{"at": 0.1}]},
            {"network.links.0.queue": 3, "timeline.0.burst": 2.0},
        ),
        (ARRAY | {"network.nodes": [{"name": "S1"}]}, {"network.nodes.0.budget": 3}),
    ],
)
def test_the_rule_covers_every_table(settings, idle):
    assert noted(BASE | settings, idle) == set(idle)


def test_it_covers_plugins_and_live_sources():
    @gfmesh.register("scheme", "mine")
    class Mine(gfmesh.Scheme):
        def __init__(self, manifest, run, degree=1):
            super().__init__(manifest, run)

    @gfmesh.register("topology", "direct")
    def direct(layout, network):
        near = [s for s in layout.having("sensor") if layout.positions[s][0] < network.radio_range]
        layout.connect((sensor, "receiver") for sensor in near)

    options = {"coding.scheme_options": {"degree": 2}, "coding.density": 0.5}
    assert noted(BASE | ARRAY | options) == set(options)
    assert noted(BASE | ARRAY | options | {"relay.scheme": "mine"}) == set()
    ranges = {"network.radio_range": 500, "network.relay_range": 500}
    assert noted(BASE | ARRAY | ranges | {"network.topology": "direct"}) == {"network.relay_range"}
    source = {"seedlink": "18000", "station": "XX.A", "channel": "*Z", "keep": False, "shot": 2}
    live = load_scenario({"source": source | {"latency": 5.0}, "coding.rank_share": 0.5})
    _, notes = live_manifest(live, [Stream(id="XX.A..HHZ", rate=100.0, start_ns=0, length=400)])
    assert named(notes) == {"source.shot"}


def test_each_key_that_nodes_or_links_are_handed_has_a_condition_or_is_known_to_need_none():
    of_nodes = {*schema.NodeEntry.model_fields, *schema.Report.model_fields}
    assert of_nodes - set(unused._NODE_CONDITIONS) == {
        *("name", "role", "x", "y", "radio_range", "timeout", "max_rank", "backfill"),
        *("seedlink", "capture_limit", "compare"),
    }
    assert set(schema.LinkKeys.model_fields) - set(unused._LINK_CONDITIONS) == {
        *("trace", "delay", "jitter", "rate", "duplicate", "reorder", "corrupt", "cut", "mtu"),
        *("bit_error_rate", "radio_rate", "loss_model", "loss_options", "mac"),
    }


@pytest.mark.parametrize("name", bundled_files())
def test_no_bundled_scenario_draws_one(name):
    assert noted(name) == set()


@pytest.mark.parametrize(
    "arguments",
    [[], ["a.y4m"], ["a.npy", "--set", "source.rate=100"], ["--set", "coding.scheme=layered"]],
)
def test_nothing_that_init_writes_draws_one(project, arguments):
    np.save("a.npy", np.arange(200.0).reshape(2, -1) % 7)
    assert project.call("init", *arguments, "--out", "new.toml")[0] == 0
    assert noted("new.toml") == set()


def test_keys_of_coding_do_nothing_under_schemes_that_only_forward():
    keys = BASE | ARRAY | {"relay.redraw": False, "relay.redundancy": 1.0}
    assert noted({}, keys | {"coding.scheme": "forward"}) == {"relay.redraw", "relay.redundancy"}
    assert noted({}, keys | {"coding.scheme": "uncoded"}) == {"relay.redraw"}
