"""The points of a sweep, all checked before any is simulated."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from operator import eq
from typing import Any

from launch.errors import ScenarioError
from launch.network.auto import resolve
from launch.network.plan import Plan, make_plan
from launch.plugins import named_in
from launch.scenario.loading import load_scenario, parse_value
from launch.scenario.schema import Scenario
from launch.scenario.template import as_toml
from launch.sources import Original, read_original
from launch.version import __version__

MAX_POINTS = 100_000
#: The most notes, and the most warnings, that are told. Each point may have its own.
MAX_REMARKS = 8


@dataclass(frozen=True)
class Point:
    #: A hash of all that its result depends on.
    key: str
    #: Its cells in sweep.csv: a value on each axis, and the seed.
    labels: dict[str, Any]
    scenario: Scenario


def parse_axes(options: Sequence[str]) -> dict[str, list[Any]]:
    """Read `KEY=A,B,...` options."""
    axes = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        if not key or not text or key in axes:
            raise ScenarioError(f'--vary "{option}": give each key once, as network.loss=0,0.1,0.2')
        values = parse_value(f"[{text}]")
        values = values if isinstance(values, list) else list(map(parse_value, text.split(",")))
        axes[key] = list({repr(value): value for value in values}.values())
    return axes


class Grid:
    def __init__(
        self,
        name: str | Mapping[str, Any] | None,
        settings: Mapping[str, Any],
        axes: Mapping[str, list[Any]],
        seeds: int,
    ) -> None:
        if "seed" in axes:
            seeds = 1
        if seeds * math.prod(map(len, axes.values())) > MAX_POINTS:
            raise ScenarioError(f"a sweep has at most {MAX_POINTS:,} points, seeds included")
        self.axes = {key: values for key, values in axes.items() if key != "seed"}
        self.points: list[Point] = []
        self._cached: tuple[Scenario, Original] | None = None
        #: As plain data, without their seeds' variants.
        self.scenarios: list[dict[str, Any]] = []
        notes, warnings = Counter[str](), Counter[str]()
        for values in product(*axes.values()):
            chosen = dict(zip(axes, values, strict=True))
            scenario = load_scenario(name, {**settings, **chosen})
            plan, original = self.prepared(scenario)
            notes.update(original.notes + plan.notes)
            warnings.update(plan.warnings)
            labels = {
                k: v if isinstance(v, int | float | str) else as_toml(v) for k, v in chosen.items()
            }
            # The files' contents count too: a sweep does not resume across a change in them.
            traces = sorted(
                {
                    str((link.trace, link.loss))
                    for s in plan.specs.values()
                    for heard in s.senders.values()
                    for link in (heard.forward.link, *dict(heard.forward.changes).values())
                }
            )
            self.scenarios.append(data := scenario.as_data())
            code = sorted(plugin.fingerprint() for plugin in named_in(data))
            facts = [__version__, original.manifest.fingerprint(), traces, code, data, labels]
            for seed in range(scenario.seed, scenario.seed + seeds):
                key = hashlib.sha256(json.dumps([*facts, seed]).encode()).hexdigest()[:24]
                seeded = scenario.model_copy(update={"seed": seed})
                self.points.append(Point(key, labels | {"seed": seed}, seeded))
        self.notes, self.warnings = self._remarks(notes), self._remarks(warnings)

    def _remarks(self, counts: Counter[str]) -> list[str]:
        """The commonest remarks. One that holds for only some scenarios says for how many."""
        total = len(self.scenarios)
        remarks = [
            text if count >= total else f"at {count:,} of {total:,} points, {text}"
            for text, count in counts.most_common(MAX_REMARKS)
        ]
        if len(counts) > MAX_REMARKS:
            remarks.append(f"{len(counts) - MAX_REMARKS:,} more; simulate a point to see its own")
        return remarks

    def prepared(self, scenario: Scenario) -> tuple[Plan, Original]:
        """A scenario's plan and signal. The seeds of one point read it once."""
        if self._cached is not None:
            before, original = self._cached
            # A radio's shadowing is seeded, so the keys that are chosen for it may differ by seed.
            chosen = (resolve(one, original.manifest)[1] for one in (before, scenario))
            if before.model_copy(update={"seed": scenario.seed}) == scenario and eq(*chosen):
                return make_plan(scenario, original.manifest), original
        original = read_original(scenario)
        self._cached = scenario, original
        return make_plan(scenario, original.manifest), original

    def as_data(self) -> dict[str, Any]:
        """What sweep.json records."""
        return {
            "format": 1,
            "version": __version__,
            "axes": list(self.axes),
            "points": len(self.points),
            "first_scenario": self.points[0].scenario.as_data(),
        }
