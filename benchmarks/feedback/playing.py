"""A simulation of which only the traffic and the decoded windows are wanted."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gfcore.arrays import Floats
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.results.traffic import Traffic
from launch.runtime.simulator import simulate
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.results import Result
from nodes.storage.recorder import read_journal


@dataclass(frozen=True)
class Played:
    """A run with one cluster and one receiver."""

    #: (N, T)
    counts: Floats
    traffic: Traffic
    #: Each generation as it was first out, and as it ended.
    first: list[Result]
    last: list[Result]

    @property
    def equal(self) -> bool:
        return np.array_equal(np.hstack([result.samples for result in self.last]), self.counts)

    @property
    def total_bytes(self) -> int:
        return sum(node.sent_bytes or 0 for node in self.traffic.nodes.values())

    @property
    def last_hop_bytes(self) -> int:
        """All that the relay and the receiver sent, the relay's reports to its sensors too."""
        return sum(self.traffic.nodes[name].sent_bytes or 0 for name in ("relay", "receiver"))

    def snr_at_timeout(self) -> Floats:
        """(N, generations) in dB, each sensor about its mean. A lost window has 0 dB."""
        means = self.counts.mean(axis=1, keepdims=True)
        edges = np.cumsum([result.samples.shape[1] for result in self.first])[:-1]
        scores = []
        for result, truth in zip(self.first, np.split(self.counts, edges, axis=1), strict=True):
            output = np.where(np.isnan(result.samples), means, result.samples)
            with np.errstate(divide="ignore"):
                ratio = ((truth - means) ** 2).sum(axis=1) / ((truth - output) ** 2).sum(axis=1)
            scores.append(10 * np.log10(ratio))
        return np.array(scores).T


def play(scenario: str | dict[str, Any], settings: Mapping[str, Any]) -> Played:
    loaded = load_scenario(scenario, settings)
    original = read_original(loaded)
    first: dict[int, Result] = {}
    last: dict[int, Result] = {}
    with tempfile.TemporaryDirectory() as out:
        folder = RunFolder.claim(Path(out), "feedback")
        _, traffic = simulate(make_plan(loaded, original.manifest), original, folder)
        for results in read_journal(folder.journal("receiver")):
            for result in results:
                first.setdefault(result.generation, result)
                last[result.generation] = result
    ordered = ([versions[g] for g in sorted(versions)] for versions in (first, last))
    return Played(np.asarray(original.samples, float), traffic, *ordered)
