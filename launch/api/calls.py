"""simulate, run, run_async, replay and sweep. docs/python.md is their manual."""

from collections.abc import Generator, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from launch import actions
from launch.api.arguments import Inputs, Overrides, PathLike, ScenarioLike, as_path
from launch.api.results import Place, Result, SweepResult
from launch.api.session import Ending, SpawnedAction, call_here, meter, our_errors
from launch.errors import RunError, ScenarioError


class Signals(TypedDict, total=False):
    """Data in place of the files of `[source]`."""

    #: An ObsPy Stream, or an array of (sensors, samples), which needs `source.rate`.
    waveforms: Any
    #: An ObsPy Inventory, {station: (x, y)}, or an (N, 2) array in the sensors' order; in metres.
    stations: Any
    #: A (frames, height, width) array of luma from 0 to 255.
    video: Any


class RunOptions(Signals, total=False):
    """The keywords of `run`, which `run_async` and `Playing` share."""

    broker: str
    out: PathLike | None
    overwrite: bool
    credentials: PathLike | None
    ca_file: PathLike | None
    insecure: bool
    verbose: bool


def simulate(
    scenario: ScenarioLike = None,
    overrides: Overrides = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **signals: Unpack[Signals],
) -> Result:
    """Play a scenario on a virtual clock, in this thread and with no broker.

    `scenario` is a bundled name, a TOML file or a dict, by default the demo. `overrides` sets keys
    such as "network.loss". `waveforms`, `stations` and `video` take data in place of files. The
    outputs go to `out`, or to a temporary folder. `verbose` prints what the command would.

    Raises `ScenarioError` for bad input, and `RunError` for any other failure.
    """
    with our_errors():
        inputs, place = Inputs(scenario, overrides, **signals), Place(out)
        request = actions.Request(inputs.scenario, inputs.settings, place.path, overwrite)
        ending = call_here(partial(Ending.of, partial(actions.simulate, request)), verbose)
        return ending.result(place, inputs.held, verbose)


def run(
    scenario: ScenarioLike = None, overrides: Overrides = None, **options: Unpack[RunOptions]
) -> Result:
    """Play a scenario as processes on an MQTT broker, and wait for its end.

    It takes the arguments of `simulate`, and `broker`: "embedded" (the default), "mosquitto" or a
    URL, with `credentials`, `ca_file` and `insecure` as on the command line. After Ctrl-C the
    outputs are written for what was decoded, and KeyboardInterrupt is then raised.
    """
    with Playing(scenario, overrides, **options) as playing:
        return playing.wait()


async def run_async(
    scenario: ScenarioLike = None, overrides: Overrides = None, **options: Unpack[RunOptions]
) -> Result:
    """`run`, without holding up the event loop. Cancelling it winds the run up as Ctrl-C does."""
    with Playing(scenario, overrides, **options) as playing:
        return await playing


class Playing:
    """A run that has been started, with the arguments of `run`.

    Await it, or call `wait` or `stop`, for its `Result`. Leaving its `with` block ends it.
    """

    def __init__(
        self,
        scenario: ScenarioLike = None,
        overrides: Overrides = None,
        *,
        broker: str = "embedded",
        out: PathLike | None = None,
        overwrite: bool = False,
        credentials: PathLike | None = None,
        ca_file: PathLike | None = None,
        insecure: bool = False,
        verbose: bool = False,
        **signals: Unpack[Signals],
    ) -> None:
        with our_errors(), ExitStack() as stack:
            inputs, place = Inputs(scenario, overrides, **signals), Place(out)
            request = actions.Request(inputs.scenario, inputs.settings, place.path, overwrite)
            access = actions.Access(str(broker), as_path(credentials), as_path(ca_file), insecure)
            action = partial(Ending.of, partial(actions.run, request, access))
            progress = stack.enter_context(meter(verbose))
            self._action = SpawnedAction(
                action, [inputs.scenario, inputs.settings], inputs.held, progress
            )
            self._result = partial(Ending.result, place=place, held=inputs.held, verbose=verbose)
            self._meter = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        with self._meter:
            self._action.stop()

    @property
    def done(self) -> bool:
        """Whether the run has ended, well or badly."""
        return self._action.done

    def wait(self) -> Result:
        with our_errors():
            with self._meter:
                ending = self._action.wait()
            return self._result(ending)

    def stop(self) -> Result:
        """End the run now, and return what it has decoded. That is how a live run ends."""
        with our_errors():
            self.__exit__()
            ending = self._action.wait()
            return self._result(replace(ending, failure=None) if ending.interrupted else ending)

    def __await__(self) -> Generator[Any, None, Result]:
        yield from self._action.ended().__await__()
        return self.wait()


def replay(
    run: Result | PathLike,
    overrides: Overrides = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **signals: Unpack[Signals],
) -> Result:
    """Decode the capture of a `Result` or a run's folder again, under other `receiver.*` keys.

    A folder whose run took its signals from memory is scored only if they are given again.
    """
    with our_errors():
        if not isinstance(run, Result | str | Path):
            raise ScenarioError(f"replay takes a Result or a run's folder, not {run!r:.60}")
        folder, held = (run._place.path, run._held) if isinstance(run, Result) else (Path(run), ())
        held = [*held, *Inputs(None, None, **signals).held]
        settings, place = Inputs(None, overrides).settings, Place(out)
        action = partial(actions.replay, folder.expanduser(), settings, place.path, overwrite)
        return call_here(partial(Ending.of, action), verbose).result(place, held, verbose)


def sweep(
    scenario: ScenarioLike = None,
    overrides: Overrides = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seeds: int = 5,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    verbose: bool = False,
    **signals: Unpack[Signals],
) -> SweepResult:
    """Simulate every combination of the values in `vary`, as {"network.loss": [0, 0.2]}.

    Each is played with `seeds` seeds, on `jobs` local processes (by default one a core) or on the
    Dask cluster at `scheduler`. The same call with the same `out` resumes a sweep.
    """
    with our_errors(), meter(verbose) as progress:
        inputs, place = Inputs(scenario, overrides, **signals), Place(out)
        axes = inputs.axes(vary or {})
        for name, count in (("seeds", seeds), ("jobs", 1 if jobs is None else jobs)):
            if not isinstance(count, int) or count < 1:
                raise ScenarioError(f"{name} is a count of 1 or more, not {count!r}")
        request = actions.Request(inputs.scenario, inputs.settings, place.path, overwrite)
        action = partial(actions.sweep, request, axes, seeds, jobs, scheduler)
        swept = SpawnedAction(
            action, [inputs.scenario, inputs.settings, axes], inputs.held, progress
        ).wait()
        if swept.done < swept.points:
            raise RunError(f"the sweep was interrupted after {swept.done:,} of {swept.points:,}")
        return SweepResult(place, swept)
