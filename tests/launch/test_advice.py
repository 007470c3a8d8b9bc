"""What a run says of its choices and of what would help, and that following it does help."""

import html
import math
import re
import tomllib

import pytest

import gfmesh
from launch.console import summary_text

pytestmark = pytest.mark.usefixtures("coded_once")

FLOATS = {"coding.range": "adaptive", "coding.bits": "none"}
DENSE = {"receiver.decoder": "exact"}
AUTO = FLOATS | {"auto": True}
SLOW = {"network.delay": 0.3}


def summary_of(project, settings, seed=1):
    return gfmesh.simulate(project.scenario, settings | {"seed": seed}).summary


def pooled(summaries):
    error = sum(summary["receivers"]["receiver"]["mse"] for summary in summaries)
    return -10 * math.log10(error) if error else math.inf


def last_hop(**keys):
    return {"network.links": [{"to": "receiver", **keys}]}


def outage(begins, ends):
    return {"timeline": [{"at": 2.5, **begins}, {"at": 6.5, **ends}]}


CUT = outage({"to": "receiver", "cut": True}, {"to": "receiver", "cut": False})
CASES = {
    "loss": (DENSE | {"network.loss": 0.2}, ["network.feedback"]),
    "loss under auto": (AUTO | {"network.loss": 0.5, "network.burst": 6}, ["network.feedback"]),
    "corruption": (DENSE | {"network.corrupt": 0.2}, ["network.feedback"]),
    "loss and delay": (FLOATS | SLOW | {"network.loss": 0.2}, ["auto"]),
    "loss and delay under auto": (
        AUTO | SLOW | {"network.loss": 0.4, "network.burst": 4},
        ["receiver.timeout"],
    ),
    "own links": (
        DENSE | SLOW | {"network.links": [{"to": "relay", "loss": 0.2}]},
        ["sensor.repeats"],
    ),
    "last hop": (DENSE | SLOW | last_hop(loss=0.2), ["relay.redundancy"]),
    "few round trips": (
        DENSE | SLOW | {"network.loss": 0.4, "network.feedback": True},
        ["receiver.timeout"],
    ),
    "busy link": (AUTO | {"network.loss": 0.5, "network.rate": 6e3}, ["network.rate"]),
    "late": (DENSE | last_hop(delay=3), ["receiver.timeout"]),
    "late pieces": (
        AUTO | {"sensor.spread": 2, "sensor.budget_bytes": 200} | last_hop(delay=3),
        ["receiver.timeout"],
    ),
    "slow link": (DENSE | last_hop(rate=6e3), ["network.links.0.rate"]),
    "slow radio": (
        DENSE | {"network.radio_rate": 6e3, "network.queue": 3},
        ["network.radio_rate", "network.queue"],
    ),
    "short queue": (DENSE | last_hop(rate=4e4, queue=2), ["network.links.0.queue"]),
    "cut": (DENSE | CUT, ["network.feedback", "receiver.backfill"]),
    "cut with feedback": (DENSE | CUT | {"network.feedback": True}, ["receiver.backfill"]),
    "fade": (
        DENSE | outage({"loss": 1}, {"loss": 0}),
        ["network.feedback", "receiver.backfill"],
    ),
    "relay down": (
        DENSE
        | outage({"action": "kill", "nodes": "relay"}, {"action": "restart", "nodes": "relay"}),
        ["network.feedback", "receiver.backfill"],
    ),
    "budget": (DENSE | {"relay.budget": 4}, ["relay.budget"]),
    "bytes": (
        DENSE | {"network.nodes": [{"name": "relay", "budget_bytes": 1000}]},
        ["network.nodes.0.budget_bytes"],
    ),
    "lossless layer": (
        {"coding.scheme": "layered", "sensor.budget_bytes": 90},
        ["sensor.budget_bytes"],
    ),
    "max_rank": (DENSE | {"receiver.max_rank": 3}, ["receiver.max_rank"]),
    "range": (
        DENSE | {"network.topology": "mesh", "network.nodes": [{"name": "S5", "radio_range": 1}]},
        ["network.nodes.0.radio_range"],
    ),
}


@pytest.mark.parametrize(("settings", "keys"), CASES.values(), ids=CASES)
def test_the_advised_change_raises_the_snr(project, no_report, settings, keys):
    seeds = (1, 2) if "network.loss" in settings else (1,)
    before = [summary_of(project, settings, seed) for seed in seeds]
    advice = before[0]["receivers"]["receiver"]["advice"]
    assert list(advice["set"]) == keys
    assert f"what would help: set {keys[0]} = " in summary_text(before[0])
    after = [summary_of(project, settings | advice["set"], seed) for seed in seeds]
    assert pooled(after) > pooled(before) + 3


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"network.links": [{"from": "S2", "cut": True}]},
        {"timeline": [{"at": 5, "action": "kill", "nodes": "relay"}]},
    ],
)
def test_nothing_is_advised_where_no_key_can_help(project, settings):
    assert summary_of(project, DENSE | settings)["receivers"]["receiver"]["advice"] is None


@pytest.mark.parametrize(
    ("settings", "opening"),
    [
        (AUTO, "auto chose: "),
        (AUTO | {"coding.scheme": "dense"}, "auto chose: "),
        (AUTO | {"network.feedback": True}, "auto chose: "),
        (AUTO | {"network.topology": "mesh", "network.relays": []}, "auto chose: "),
        (FLOATS | {"coding.scheme": "layered", "sensor.budget_bytes": 200}, "designed for "),
    ],
)
def test_the_chosen_keys_are_told_and_give_the_same_run(project, settings, opening):
    settings = settings | {"network.loss": 0.3, "source.end": 4}
    gfmesh.simulate(project.scenario, settings, out="first")
    first = project.results("first")
    chosen, said = first.summary["chosen"], first.summary["choice"]
    assert chosen and said.startswith(opening) and said in summary_text(first.summary)
    page = html.unescape((first.folder / "report.html").read_text())
    tables = tomllib.loads(re.search("(?s)The chosen keys.*?<pre>(.*?)</pre>", page)[1])
    assert {f"{t}.{k}": v for t, keys in tables.items() for k, v in keys.items()} == chosen
    assert said in page
    for auto in {False, "auto" in settings}:
        gfmesh.simulate(project.scenario, settings | chosen | {"auto": auto}, out=f"again{auto}")
        again = project.results(f"again{auto}")
        assert (again.rows, again.links) == (first.rows, first.links)
    replayed = gfmesh.replay(first.folder).summary
    assert (replayed["chosen"], replayed["choice"]) == (chosen, said)
    assert (
        replayed["receivers"]["receiver"]["advice"]
        == (first.summary["receivers"]["receiver"]["advice"])
    )


def test_without_auto_nothing_is_said_to_be_chosen(project):
    summary = summary_of(project, DENSE | {"source.end": 1})
    assert (summary["chosen"], summary["choice"]) == ({}, None)


PIECES = FLOATS | {
    "coding.scheme": "layered",
    "coding.layers": [[2, 20], [3, 60]],
    "sensor": {"budget_bytes": 400, "packets": 4, "spread": 1, "pieces": [1, 4]},
    "relay.budget": 3,
}


def test_a_window_cut_short_on_its_own_link_is_put_down_to_that(project):
    settings = PIECES | {"network.links": [{"from": "S2", "loss": 0.3}]}
    receiver = summary_of(project, settings)["receivers"]["receiver"]
    layers, loss = (cause for cause in receiver["causes"] if cause["cause"] != "unheard")
    assert layers["windows"] == receiver["status"]["estimated"] > 0
    assert "for each a layer" in layers["text"] and "own link" in layers["text"]
    assert (loss["cause"], loss["places"]) == ("link loss", ["S2 → relay"])


def test_first_layers_are_not_said_to_have_had_no_packet(project):
    # Every sensor's link loses one packet in four, and so every last layer.
    (project.folder / "trace.txt").write_text("0\n0\n0\n1\n")
    settings = PIECES | {"network.links": [{"to": "relay", "trace": "trace.txt"}]}
    receiver = summary_of(project, settings)["receivers"]["receiver"]
    assert receiver["status"]["estimated"] == receiver["windows"]
    assert [cause["cause"] for cause in receiver["causes"]] == ["layers", "link loss"]


def test_a_new_scenario_leaves_every_choice_to_auto(project):
    assert project.call("init", "array.mseed", "--out", "new.toml")[0] == 0
    written = tomllib.loads((project.folder / "new.toml").read_text())
    assert written["auto"] is True and written["network"]["feedback"] is False
    assert (written["coding"], written["relay"]) == ({"range": "adaptive"}, {})
    bare = {"auto": True, "source.waveforms": "array.mseed"}
    lossy = {"network.loss": 0.2, "source.end": 3}
    new, least = (gfmesh.simulate(one, lossy).summary for one in ("new.toml", bare))
    assert new["chosen"] == least["chosen"] and new["chosen"]["coding.scheme"] == "layered"
    status, said = project.call("tune", "new.toml", "--set", "network.loss=0.2")
    assert status == 0 and "auto chose" in said and "[sensor]" in said
