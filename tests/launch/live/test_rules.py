"""The three rules of `launch.live`, and each fault's outcome, in whole runs on the virtual clock."""

import json
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.live.faults import KINDS, SLOT, Feed, Sent
from launch.live.faults import WORDS
from launch.results.folder import RunFolder
from launch.runtime.live_simulator import Arrival, simulate_live
from launch.scenario.loading import load_scenario

#: 30 s before the leap second at the end of 2016.
START = 1_483_228_800 - 30
BACKFILL = {"network.feedback": True, "receiver.backfill": 60}
WEEKS = 1024 * 7 * 86400


def feed_of(*kinds, seconds=30, seed=0):
    return Feed(kinds, seconds, START * 10**9, seed)


@pytest.fixture
def play(tmp_path, monkeypatch):
    monkeypatch.setattr("launch.live.source._INTERVAL", 0.1)

    def run(feed, keys=(), utc=START):
        """`utc` is what the host's clock reads at the first sample."""
        source = {"seedlink": "18000", "channel": "HHZ", "latency": 5}
        source["station"] = [name.rsplit(".", 2)[0] for name in feed.ids]
        data = {"source": source, "coding": {"range": "counts", "window": 200}}
        scenario = load_scenario(data, {"receiver.decoder": "exact", **dict(keys)})
        arrivals = [Arrival(utc + sent.time, sent.payload(feed.start_ns)) for sent in feed.sent]
        out, said = tmp_path / "out", []
        summary = simulate_live(
            scenario,
            arrivals,
            lambda plan: RunFolder.claim(out, "live", resume=out.exists()),
            said.append,
        )
        decoded = feed.read(out.glob("decoded/*.mseed"))
        faults = {name: state["faults"] for name, state in summary["stations"].items()}
        return SimpleNamespace(summary=summary, decoded=decoded, said=said, faults=faults, out=out)

    return run


def places(mask):
    """By station, the first and last sample of an (N, T) mask."""
    return {row: np.flatnonzero(m)[[0, -1]].tolist() for row, m in enumerate(mask) if m.any()}


def assert_rules(feed, run, backfill):
    # 1. No sound record is lost, even of a station that has a fault at another time.
    owed = feed.owed(late_too=backfill)
    # Without backfill, a station that returns may find that the others have gone ahead.
    owed[
        [
            bool(feed.kinds[row]) and "late" in run.faults[f"S{row}"] and not backfill
            for row in range(len(owed))
        ]
    ] = np.nan
    assert places(~np.isnan(owed) & np.isnan(run.decoded)) == {}, (feed.kinds, run.faults)
    # 2. What goes out is what the ground did then.
    assert places(~np.isnan(run.decoded) & (run.decoded != feed.truth)) == {}, feed.kinds
    # 3. Every record is kept, and every other one is counted and told.
    assert feed.not_kept([run.out / "input"]) == []
    words = {fault: wrong for fault, (_, wrong, _) in WORDS.items()}
    assert feed.not_told(run.said, words) == feed.not_told(run.summary["warnings"], words) == []
    sent = Counter(one.id.split(".")[1] for one in feed.sent)
    for row, (name, state) in enumerate(run.summary["stations"].items()):
        own = [one for one in feed.sent if f".{name}." in one.id and one.faults]
        reasons = {fault for one in own for fault in one.faults}
        assert sum(state["faults"].get(fault, 0) for fault in reasons) == len(own)
        assert state["records"] == sent[name]
        came = np.count_nonzero(~np.isnan(feed.owed(late_too=True)[row]))
        assert np.count_nonzero(~np.isnan(run.decoded[row])) + state["late"] == came
        assert feed.kinds[row] or not state["faults"]


@pytest.mark.parametrize("seed", range(int(__import__("os").environ.get("SEEDS", 9))))
def test_the_three_rules_hold_under_random_faults(play, project, seed):
    rng, count, backfill = np.random.default_rng(seed), (1, 2, 7)[seed % 3], seed % 2 == 0
    kinds = [rng.choice(KINDS, 2, replace=False).tolist() for _ in range(count)]
    if count > 1:
        kinds[rng.integers(count)] = []
    feed = feed_of(*kinds, seconds=2 * SLOT + 8, seed=seed)
    keys = BACKFILL | {"network.loss": 0.1} if backfill else {}
    # A host's clock need not be right.
    run = play(
        feed,
        keys | {"source.end": feed.seconds if seed % 4 < 2 else None},
        START + int(rng.choice([0, 0, -4, 3])),
    )
    assert_rules(feed, run, backfill)
