"""Every scheme on one recording and network, at equal cost and across losses."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import suppress

from broker.processes import Pool
from launch.compiling import warm_up
from launch.errors import RunError, ScenarioError
from launch.scenario.schema import Scenario
from launch.studies.compare.arena import DECODER, Arena, Equal, Lossy
from launch.studies.compare.contenders import FEEDBACK, contenders
from launch.studies.compare.search import Cell, Outcome, Record, Search, Trial, climb
from launch.studies.compare.verdict import Comparison
from launch.studies.sweep.cluster import WORKER_LOST
from launch.studies.sweep.workers import cores

__all__ = ["LOSSES", "SEEDS", "Comparison", "Equal", "Lossy", "run_comparison"]

LOSSES, SEEDS = (0.1, 0.3, 0.5, 0.7), 3


def run_comparison(
    scenario: Scenario,
    *,
    losses: Sequence[float] | None = None,
    seeds: int = SEEDS,
    equal: Equal = Equal.BYTES,
    lossy: Lossy | None = None,
    tune: bool = True,
    jobs: int | None = None,
    progress: Callable[[float, str], None] = lambda share, text: None,
    interrupted: Callable[[], bool] = lambda: False,
) -> Comparison:
    """Play every scheme at one setting, and if `tune` is set at its best for each loss too.

    The losses are by default `LOSSES` and the scenario's own. They are on the `lossy` links: by
    default all under `auto`, and otherwise the relays'. Raises InterruptedError if it is.
    """
    arena = Arena.of(scenario, equal, lossy)
    losses = sorted(set(losses or (*LOSSES, min(arena.own_loss, 0.95))))
    if not all(0 <= loss < 1 for loss in losses):
        raise ScenarioError("a loss is a share from 0 to below 1, such as 0.3")
    field, record = contenders(scenario.coding, losses, arena.own is not None), Record(seeds)
    found: dict[str, list[Cell]] = {one.name: [] for one in field}
    searches = [
        climb(ladder, losses, record, found[one.name])
        for one in field
        for ladder in (one.ladders if tune else ())
    ]
    settings = [*(one.usual for one in field), FEEDBACK]
    usual = [t for one in settings for loss in losses for t in record.trials(one, loss, seeds)]
    # Before the workers are forked, so that they share the kernels.
    for one in field:
        # Whatever fails here fails again when it is played, and is reported then.
        with suppress(Exception):
            warm_up(arena.prepare(one.usual, losses[0], 0)[0].manifest, {DECODER})
    steps = len(usual) + len(searches) * len(losses) * (seeds + 3)

    def tell() -> None:
        if interrupted():
            raise InterruptedError
        done = len(record.outcomes)
        progress(min(done / steps, 0.99), f"{done:,} simulations of about {max(steps, done):,}")

    with Pool(jobs or cores()) as pool:
        try:
            _drive([*searches, (trials for trials in [usual])], arena, record, pool, tell)
        except BrokenExecutor:
            raise RunError(WORKER_LOST) from None
    return Comparison.of(arena, equal, field, losses, record, found if tune else None)


def _drive(
    searches: list[Search], arena: Arena, record: Record, pool: Executor, tell: Callable[[], None]
) -> None:
    """Run each search on as soon as its trials are in the record."""
    waiting: dict[Search, list[Trial]] = {search: [] for search in searches}
    running: dict[Trial, Future[Outcome]] = {}
    while True:
        for search, trials in list(waiting.items()):
            while search in waiting and all(trial in record.outcomes for trial in trials):
                if not (trials := next(search, [])):
                    del waiting[search]
                    break
                waiting[search] = trials
                for trial in trials:
                    if trial not in record.outcomes and trial not in running:
                        setting = record.settings[trial.key]
                        running[trial] = pool.submit(arena.play, setting, trial.loss, trial.seed)
        if not running:
            return
        wait(running.values(), 0.2, FIRST_COMPLETED)
        for trial in [trial for trial, future in running.items() if future.done()]:
            record.outcomes[trial] = running.pop(trial).result()
        tell()
