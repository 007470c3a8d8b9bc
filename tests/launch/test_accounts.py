"""What the outputs say of a run: its causes, its event, and its counts."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from broker.links import LinkCounts
from launch.console import summary_text, wrapped
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.results.traffic import Outage, Traffic
from launch.results.windows import read_windows
from launch.runtime.simulator import simulate
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.counters import Counters, LinkCounters
from nodes.specs import Incarnation, Role

EXACT = "receiver.decoder=exact"


def quake(project, at=750):
    """Make one window of every sensor a hundred times louder than the rest."""
    for trace in project.stream:
        level = round(trace.data.mean())
        trace.data[at : at + 50] = level + 100 * (trace.data[at : at + 50] - level)
    project.stream.write("array.mseed", format="MSEED")


def event(at, action="link", **keys):
    return (
        "{"
        + ", ".join(
            f"{k}={json.dumps(v)}" for k, v in ({"at": at, "action": action} | keys).items()
        )
        + "}"
    )


@pytest.mark.parametrize(
    "settings, of_windows, cause, place",
    [
        (["network.links=[{to='receiver', loss=0.3}]"], "rank", "link loss", "relay → receiver"),
        (["network.links=[{from='S2', cut=true}]"], "unheard", "link cut", "S2 → relay"),
        (
            ["network.links=[{to='receiver', rate=2e4, queue=2}]"],
            "rank",
            "queue overflow",
            "relay → receiver",
        ),
        (["network.links=[{to='receiver', delay=3}]"], "no packets", "late", "receiver"),
        ([f"timeline=[{event(5, 'kill', nodes='relay')}]"], "no packets", "node down", "relay"),
        (
            [f"timeline=[{event(5, 'kill', nodes='receiver')}]"],
            "receiver down",
            "node down",
            "receiver",
        ),
        (
            [f"timeline=[{event(4.5, 'restart_broker')}]"],
            "no packets",
            "broker down",
            "broker",
        ),
        (["relay.budget=4"], "rank", "budget", "relay"),
        (["receiver.max_rank=1", "receiver.decoder=model"], "entropy", "max_rank", "receiver"),
        (
            ["network.topology=explicit", "network.links=[{from='S[0-4]', to='receiver'}]"],
            "unheard",
            "no path",
            "S5",
        ),
    ],
)
def test_a_shortfall_is_put_down_to_its_cause_and_place(
    project, settings, of_windows, cause, place
):
    status, said = project.call(
        "simulate", project.scenario, "--out", "out", *project.sets([EXACT, *settings])
    )
    results = project.results("out")
    first, *others = causes = results.summary["receivers"]["receiver"]["causes"]
    assert status == 0 and first["cause"] == of_windows
    assert first["windows"] == sum(row["cause"] == of_windows for row in results.rows)
    named = [(c["cause"], c["places"]) for c in others if "windows" not in c]
    assert named[-1] == (cause, [place]) and len(named) == 1 + (cause == "broker down")
    page = (results.folder / "report.html").read_text().replace("&#34;", '"')
    assert all(c["text"] in said and c["text"] in page for c in causes)


def test_a_high_share_does_not_hide_a_lost_event(project):
    quake(project)
    whole = project.simulate(EXACT, out="whole").summary
    totals = whole["receivers"]["receiver"]
    assert (totals["triggers_found"], totals["triggers_missed"], totals["triggers_false"]) == (
        6,
        0,
        0,
    )
    assert not whole["warnings"] and not totals["causes"] and not whole["source"]["gain_fitted"]
    fade = f"timeline=[{event(7.5, loss=1)}, {event(8.5, loss=0)}]"
    summary = project.simulate(EXACT, fade, "coding.range=peak").summary
    totals = summary["receivers"]["receiver"]
    assert totals["bit_exact_share"] > 0.9 > 0.01 > totals["bit_exact_energy_share"]
    assert (totals["loudest_snr_db"], totals["loudest_window"]["generation"]) == (0, 7)
    assert (totals["triggers_found"], totals["triggers_missed"]) == (0, 6)
    assert "91% of windows are bit-exact, but the loudest one" in summary["warnings"][0]
    assert "fits the gain to the whole recording" in summary_text(summary)


def test_the_loudest_and_the_worst_window_are_rows_of_the_table(project):
    quake(project)
    results = project.simulate(EXACT, "coding.range=peak", "coding.bits=12")
    totals, rows = results.summary["receivers"]["receiver"], read_windows(Path("out/windows.csv"))
    energy = {
        (trace.id, index): ((trace.data[100 * index :][:100] - trace.data.mean()) ** 2).sum()
        for trace in project.stream
        for index in range(11)
    }
    loudest = max(rows, key=lambda row: energy[row["source"], row["generation"]])
    assert totals["loudest_snr_db"] == pytest.approx(loudest["snr_db"], abs=1e-3)
    assert totals["worst_snr_db"] == pytest.approx(min(row["snr_db"] for row in rows), abs=1e-3)
    assert totals["loudest_snr_db"] > totals["snr_db"] > totals["worst_snr_db"] + 20


def test_estimated_samples_are_flagged_and_floats_can_be_written_as_integers(project):
    settings = ["coding.range=peak", "network.links=[{from='S2', cut=true}]"]
    floats = project.simulate(*settings).decoded()
    whole = project.simulate(*settings, "receiver.integer_gain=100", out="whole").decoded()
    for before, after in zip(floats, whole, strict=True):
        assert after.data.dtype == np.int32 and (after.data == np.rint(100 * before.data)).all()
    data = Path("out/decoded/receiver.mseed").read_bytes()
    flags = {(data[at + 8 : at + 10].decode(), data[at + 38]) for at in range(0, len(data), 512)}
    assert flags == {(f"S{i}", 0x10 * (i == 2)) for i in range(6)}


def test_no_sample_is_further_off_than_its_windows_bound(project):
    decoded = project.simulate(EXACT, "coding.range=adaptive", "coding.bits=6").decoded()
    errors = {a.id: abs(a.data - b.data) for a, b in zip(decoded, project.stream, strict=True)}
    for row in read_windows(Path("out/windows.csv")):
        worst = errors[row["source"]][100 * row["generation"] :][:100].max()
        assert 0 < worst <= row["error_bound"] * (1 + 1e-9)


def test_a_long_recording_is_written_in_blocks_that_join_up(project, monkeypatch):
    monkeypatch.setattr("launch.results.media._TRACE_BLOCK", 250)
    results = project.simulate(EXACT, "network.receivers=2")
    project.assert_lossless(results, "receiver2")
    keys = [(row["receiver"], int(row["generation"])) for row in results.rows]
    assert keys == sorted(keys) and len(keys) == 2 * 66


def counters(sender=None, arrived=0, sent=0):
    counts = LinkCounts(arrived=arrived, delivered=arrived)
    links = {sender: LinkCounters(counts, 0, arrived - 1)} if sender else {}
    return [Counters(Incarnation(), sent=sent, sent_bytes=100 * sent, links=links)]


def test_the_counts_of_a_node_that_was_killed_are_unknown_and_blame_no_broker():
    roles = {"s": Role.SENSOR, "relay": Role.RELAY, "out": Role.RECEIVER}
    all_counters = {
        "s": counters(sent=9),
        "relay": counters("s", 2, 2),
        "out": counters("relay", 7),
    }
    edges = [("s", "relay"), ("relay", "out")]
    traffic = Traffic.of(all_counters, roles, edges, False, uncounted=["relay"])
    into, out = traffic.links
    assert (into.sent, into.delivered, into.broker_lost) == (9, None, None)
    assert (out.sent, out.sent_bytes, out.delivered, out.broker_lost) == (7, None, 7, 0)
    assert traffic.total("sent", ["s", "relay"]) is None
    # The same counts, had the broker died.
    traffic = Traffic.of(all_counters, roles, edges, False, outages=[Outage(since=2)])
    assert traffic.links[0].broker_lost == 7


@pytest.mark.parametrize("journal", [False, True])
def test_a_killed_run_replays_as_far_as_it_got(project, journal):
    scenario = load_scenario("scenario.toml", {"receiver.decoder": "exact", "network.loss": 0.05})
    original, folder, times = read_original(scenario), RunFolder.claim(Path("out"), ""), [0.0]
    plan = make_plan(scenario, original.manifest)
    stopped = simulate(plan, original, folder, lambda: times[-1] >= 7, times.append)
    shutil.copytree("out", "killed", ignore=None if journal else shutil.ignore_patterns(".journal"))
    write_outputs(folder, *stopped, original, compare=False)
    status, said = project.call("replay", "killed", "--out", "again")
    first, again = project.results("out"), project.results("again")
    assert status == 0 and not again.summary["complete"] and again.summary["sent"] is None
    assert "ended early" in said and "packets sent unknown" in said
    assert 30 <= len(again.rows) <= 42 and all(row in first.rows for row in again.rows)
    assert again.rows == first.rows or not journal


def test_a_terminal_gets_lines_broken_between_words(monkeypatch):
    class Terminal:
        isatty = staticmethod(lambda: True)

    monkeypatch.setenv("COLUMNS", "40")
    text = "note: " + "a bit-exact window " * 9 + "/a/very/long/path" * 3
    lines = wrapped(text, Terminal).split("\n")
    assert " ".join(lines).split() == text.split() and max(map(len, lines[:-1])) < 40
