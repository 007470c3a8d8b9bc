"""Finding each scheme's best setting at each loss, with few simulations.

A search is a generator: it yields the trials that it needs next, and finds their outcomes in the
record when it goes on. So all searches share one pool of workers, and none depends on their pace.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple, Self, TypeAlias

from launch.studies.compare.contenders import Setting

#: A ladder is left once a rung is this many decibels under the best before it, or once so many
#: rungs in a row have not bettered it.
CLIFF_DB, PATIENCE = 3.0, 2
#: A winner with fewer windows than this bit-exact may have won by chance, where nothing works.
SOUND_SHARE = 0.9
#: Stands for no error at all, wherever decibels must be averaged or drawn.
LOSSLESS_DB = 150.0


class Trial(NamedTuple):
    #: The setting's items, as text that can be a key.
    key: str
    loss: float
    seed: int


#: A row for each receiver, or why the setting cannot be played.
Outcome: TypeAlias = list[dict[str, Any]] | str


@dataclass(frozen=True)
class Cell:
    """One setting at one loss. Errors are pooled: a mean of decibels would hide the bad runs."""

    setting: Setting
    loss: float
    runs: int
    snr_db: float
    loudest_snr_db: float
    bit_exact_share: float
    lost_share: float
    triggers_found: int
    triggers_missed: int
    triggers_false: int
    #: What the nodes that mix sent in a generation, together.
    mixer_bytes: float
    mixer_air_time: float
    #: The share of the input's samples that came out, exact or not.
    delivered_share: float
    #: What all nodes sent in a generation, reports included.
    all_bytes: float
    #: How often a sensor sent its window, where that was fitted to its bytes.
    repeats: int | None
    #: The joules of a run, where nodes have radios: of all, and of the sensor that drew most.
    energy: float | None = None
    max_sensor_energy: float | None = None
    #: The seconds that those joules cover.
    metered: float | None = None

    @classmethod
    def of(cls, setting: Setting, loss: float, runs: Sequence[list[dict[str, Any]]]) -> Self:
        rows = [row for run in runs for row in run]

        def pooled(key: str) -> float:
            # There is no figure where there is no error.
            noise = fmean(0.0 if row.get(key) is None else 10 ** (-row[key] / 10) for row in rows)
            return -10 * math.log10(noise) + 0.0 if noise else math.inf

        def mean(key: str) -> float:
            return fmean(row.get(key) or 0 for row in rows)

        def total(key: str) -> int:
            return sum(row.get(key) or 0 for row in rows)

        lost, windows = total("lost") - total("empty_lost"), total("windows") - total("empty")
        return cls(
            # The setting as it was played, with what the planner added.
            *(rows[0].get("played", setting), loss, len(runs)),
            *(pooled("snr_db"), pooled("loudest_snr_db")),
            *(mean("bit_exact_share"), lost / max(windows, 1)),
            *(total("triggers_found"), total("triggers_missed"), total("triggers_false")),
            *(mean("mixer_bytes"), mean("mixer_air_time")),
            total("delivered_samples") / max(total("samples"), 1),
            *(mean("all_bytes"), rows[0].get("repeats")),
            *(mean("energy") or None, mean("max_sensor_energy") or None, mean("metered") or None),
        )


class Record:
    """Every trial's outcome so far."""

    def __init__(self, seeds: int) -> None:
        self.seeds = seeds
        self.settings: dict[str, Setting] = {}
        self.outcomes: dict[Trial, Outcome] = {}

    def trials(self, setting: Setting, loss: float, seeds: int) -> list[Trial]:
        key = repr(sorted(setting.items()))
        self.settings[key] = setting
        return [Trial(key, loss, seed) for seed in range(seeds)]

    def cell(self, setting: Setting, loss: float) -> Cell | None:
        """From the seeds that have been played; None if any failed, as the rest would flatter."""
        runs = [outcome for outcome in self._played(setting, loss) if isinstance(outcome, list)]
        return Cell.of(setting, loss, runs) if runs and not self.failures(setting, loss) else None

    def failures(self, setting: Setting, loss: float) -> list[str]:
        return [outcome for outcome in self._played(setting, loss) if isinstance(outcome, str)]

    def _played(self, setting: Setting, loss: float) -> list[Outcome]:
        trials = self.trials(setting, loss, self.seeds)
        return [self.outcomes[trial] for trial in trials if trial in self.outcomes]


Search: TypeAlias = Generator[list[Trial], None, None]


def climb(
    ladder: Sequence[Setting], losses: Sequence[float], record: Record, found: list[Cell]
) -> Search:
    """Add a ladder's best cell at each loss to `found`.

    Less loss never calls for a lower rung, so it goes from the most loss to the least, and on from
    the last sound winner. One seed finds the cliff, and all seeds judge the rungs before it.
    """
    start = 0
    for loss in sorted(losses, reverse=True):
        cells: dict[int, Cell] = {}
        for rung in range(start, len(ladder)):
            yield record.trials(ladder[rung], loss, 1)
            if (cell := record.cell(ladder[rung], loss)) is None:
                continue
            cells[rung] = cell
            top = _best(cells)
            if cell.snr_db < cells[top].snr_db - CLIFF_DB or rung - top >= PATIENCE:
                break
        while cells:
            yield record.trials(ladder[top := _best(cells)], loss, record.seeds)
            if (cell := record.cell(ladder[top], loss)) is None:
                del cells[top]
                continue
            cells[top] = cell
            if _best(cells) == top:
                found.append(cells[top])
                start = top if cells[top].bit_exact_share >= SOUND_SHARE else start
                break


def _best(cells: dict[int, Cell]) -> int:
    """The rung with the highest SNR, and of equals the safest."""
    return max(cells, key=lambda rung: (cells[rung].snr_db, -rung))
