"""What a comparison found, and which scheme it says to use."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple, Self, TypeAlias

from launch.errors import ScenarioError
from launch.results import wording
from launch.scenario.template import as_tables, as_toml
from launch.studies.compare.arena import Arena, Equal
from launch.studies.compare.contenders import (
    FEEDBACK,
    Contender,
    Setting,
    computes,
    sees_the_future,
)
from launch.studies.compare.search import LOSSLESS_DB, Cell, Record

#: For each scheme, its cell at each loss.
Table: TypeAlias = Mapping[str, Sequence[Cell]]

#: A lead of fewer decibels is called level.
LEVEL_DB = 1.0
#: Under this SNR a scheme has brought next to nothing.
USEFUL_DB = 3.0


class Advice(NamedTuple):
    """The terminal and the page both show all of it, and nothing besides."""

    question: str
    scheme: str
    evidence: str
    #: The lines for the scenario's file.
    toml: str


@dataclass(frozen=True)
class Comparison:
    arena: Arena
    equal: Equal
    losses: Sequence[float]
    seeds: int
    #: Each scheme at one setting throughout, and at its best setting for each loss (or nothing).
    usual: Table
    tuned: Table
    #: The scenario as it is, with feedback, at each loss (or nothing). It keeps to no budget.
    feedback: Sequence[Cell]
    notes: Sequence[str]

    @classmethod
    def of(
        cls,
        arena: Arena,
        equal: Equal,
        field: Sequence[Contender],
        losses: Sequence[float],
        record: Record,
        found: Mapping[str, list[Cell]] | None,
    ) -> Self:
        usual, tuned, notes = {}, {}, list(arena.notes)
        for one in field:
            cells = [cell for loss in losses if (cell := record.cell(one.usual, loss))]
            if len(cells) < len(losses):
                reason = next(why for loss in losses for why in record.failures(one.usual, loss))
                notes.append(f"{one.name} cannot be played as the scenario is: {reason}")
                continue
            usual[one.name] = cells
            if found is not None:
                # In an order of their own, as the searches end in any.
                tried = sorted(cells + found[one.name], key=lambda cell: repr(cell.setting))
                tuned[one.name] = [
                    max((cell for cell in tried if cell.loss == loss), key=lambda c: c.snr_db)
                    for loss in losses
                ]
        if not usual:
            raise ScenarioError(notes[-1])
        feedback = [cell for loss in losses if (cell := record.cell(FEEDBACK, loss))]
        for why in [why for loss in losses for why in record.failures(FEEDBACK, loss)][:1]:
            feedback = []
            notes.append(f"feedback cannot be played as the scenario is: {why}")
        return cls(arena, equal, losses, record.seeds, usual, tuned, feedback, notes)

    def delivered(self) -> list[str]:
        """The line that leads, if any scheme lacks samples."""
        rows = (*self.usual.values(), *self.tuned.values())
        shares = [cell.delivered_share for cells in rows for cell in cells]
        return wording.delivery_range(shares, "by scheme and loss")

    def advice(self) -> list[Advice]:
        table = self.tuned or self.usual
        at = min(range(len(self.losses)), key=lambda i: abs(self.losses[i] - self.arena.own_loss))
        here = {name: cells[at : at + 1] for name, cells in table.items()}
        simple = {name: cells for name, cells in here.items() if not computes(cells[0].setting)}
        loss, span = f"{self.losses[at]:.0%}", f"{self.losses[0]:.0%} to {self.losses[-1]:.0%}"
        questions = [
            (f"At {loss} loss", here),
            (f"At {loss} loss, if sensors can only round their samples", simple),
            (f"If the loss may be anything from {span}", self.usual if self.losses[1:] else {}),
        ]
        first, *others = (self._choose(*pair) for pair in questions if pair[1])
        if self.arena.own is None and (lost := self.arena.first_loss):
            first = first._replace(
                evidence=f"{first.evidence}. The sensors' own links lose {wording.share(lost, 0)}, "
                "against which no scheme is protected here: set auto = true, or compare with "
                "--links all"
            )
        return [first, *self._for_feedback(at, here[first.scheme][0]), *others]

    def _for_feedback(self, at: int, best: Cell) -> Iterator[Advice]:
        if self.feedback and (cell := self.feedback[at]).snr_db > best.snr_db + LEVEL_DB:
            yield Advice(
                f"At {cell.loss:.0%} loss, if the links work both ways",
                "feedback",
                f"{_figures([cell])} dB for the scenario as it is, against {_figures([best])} dB, "
                f"in {cell.all_bytes / best.all_bytes:.0%} of the bytes{_energy(cell, best)}",
                as_tables({"network.feedback": True}),
            )

    def _choose(self, question: str, choices: Table) -> Advice:
        best, evidence = _best_of(choices)
        cell, own = choices[best][0], self.arena.own
        keys: dict[str, Any] = {"auto": cell.repeats is None} if own else {}
        keys |= {f"coding.{key}": v for key, v in cell.setting.items() if v is not None}
        if cell.repeats:
            keys["sensor.repeats"] = cell.repeats
            # Sensors that only overhear had no bytes for coded packets.
            if any(not allowance.size for allowance in self.arena.allowances.values()):
                keys["sensor.budget"] = 0
        # At equal air time, each scheme had bytes of its own.
        if self.equal is Equal.BYTES:
            if own and not cell.repeats:
                keys["sensor.budget_bytes"] = own.size
            if sizes := [allowance.size for allowance in self.arena.allowances.values()]:
                keys["relay.budget_bytes"] = max(sizes)
        toml = as_tables(keys)
        stale = [key for key in self.arena.set_aside if key not in keys]
        if self.equal is not Equal.BYTES:
            # The written budgets set the air time, and nothing above takes their place.
            stale = [key for key in stale if "budget" not in key]
        if stale:
            toml += f"\n# Leave out {', '.join(stale)}."
        return Advice(question, best, evidence, toml)


def assignments(setting: Setting) -> list[str]:
    return [f"{key} = {as_toml(value)}" for key, value in setting.items() if value is not None]


def decibels(value: float) -> str:
    return "∞" if value == math.inf else str(round(value))


def _merit(cells: Iterable[Cell]) -> float:
    """The geometric mean of the decibels, in which no loss can be given up for the others."""
    logs = (math.log(min(max(cell.snr_db, 0.5), LOSSLESS_DB)) for cell in cells)
    return math.exp(fmean(logs))


def _best_of(choices: Table) -> tuple[str, str]:
    """The scheme to use, and the evidence for it."""
    order = sorted(choices, key=lambda name: -_merit(choices[name]))
    # What no real sensor could do is advised only where there is nothing else.
    best = next((name for name in order if not sees_the_future(choices[name][0].setting)), order[0])
    cells = choices[best]
    evidence = f"{_figures(cells)} dB"
    if rival := next((name for name in order if name != best), None):
        pairs = zip(cells, choices[rival], strict=True)
        level = all(math.isclose(a.snr_db, b.snr_db, abs_tol=LEVEL_DB) for a, b in pairs)
        verb = "level with" if level else "against"
        evidence += f", {verb} {_figures(choices[rival])} dB for {rival}"
    if best != order[0]:
        evidence += ", whose gain no real sensor could know"
    if any(cell.delivered_share < 1 for cell in cells):
        shares = " / ".join(wording.share(cell.delivered_share, 0) for cell in cells)
        evidence += f". It delivered {shares} of the samples"
    if sees_the_future(cells[0].setting):
        evidence += ". A real sensor cannot know the peak, so it needs range = [lo, hi], with room"
    if max(cell.snr_db for cell in cells) < USEFUL_DB:
        evidence += ". That is next to nothing: raise the budget, or protect the sensors' own links"
    return best, evidence


def _energy(cell: Cell, rival: Cell) -> str:
    """A further sentence, where there are radios. A sensor that awaits reports must listen."""
    if not (cell.max_sensor_energy and rival.max_sensor_energy):
        return ""
    own, other = (f"{c.max_sensor_energy:.3g} J in {c.metered:.3g} s" for c in (cell, rival))
    ratio = cell.max_sensor_energy / rival.max_sensor_energy
    return f". The sensor that draws most takes {ratio:.1f} times the energy: {own} against {other}"


def _figures(cells: Sequence[Cell]) -> str:
    return " / ".join(decibels(c.snr_db) + "†" * sees_the_future(c.setting) for c in cells)
