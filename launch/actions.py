"""What the command line and `import gfmesh` both call. Neither signals nor printing happen here.

Each action imports its own machinery, so that none pays for the start-up of another.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from launch.errors import ScenarioError, printable, suggestion
from launch.runtime.observer import Observer, Outcome

if TYPE_CHECKING:
    from broker.endpoint import Endpoint
    from launch.network.plan import Plan
    from launch.results.folder import RunFolder
    from launch.scenario.schema import Scenario
    from launch.studies.sweep import Swept

_RESUME_NEEDS_OUT = "--resume needs the --out of the run that it goes on with"
_REDATED = ("the session before this one, in earlier/, had followed a wrong clock",)


@dataclass(frozen=True)
class Request:
    """What to play, and where the results go."""

    #: A file, a bundled name or a scenario's data; by default the demo.
    scenario: str | dict[str, Any] | None
    settings: Mapping[str, Any] = field(default_factory=dict)
    out: Path | None = None
    overwrite: bool = False
    #: Whether to go on with the run in `out`.
    resume: bool = False

    @property
    def stem(self) -> str:
        """How its folders under runs/ begin."""
        name = "scenario" if isinstance(self.scenario, dict) else self.scenario
        return Path(name or "demo").stem[:50]

    def load(self) -> "Scenario":
        from launch.compiling import check_compiler
        from launch.scenario.loading import load_scenario

        if self.resume and self.overwrite:
            raise ScenarioError(
                "--resume goes on with a run, and --overwrite replaces it; give one"
            )
        check_compiler()
        return load_scenario(self.scenario, self.settings)

    @property
    def file(self) -> Path | None:
        """The scenario's file, if it has one."""
        from launch.scenario.loading import find_scenario

        return None if isinstance(self.scenario, dict) else find_scenario(self.scenario)

    def claim(self, plan: "Plan", observer: Observer) -> "RunFolder":
        """The run's folder. The plan's warnings are told now, while the run can be called off."""
        from launch.results.folder import RunFolder
        from launch.results.inputs import inputs_of
        from launch.results.media import output_of
        from nodes.specs import Role

        if self.resume and self.out is None:
            raise ScenarioError(_RESUME_NEEDS_OUT)
        for warning in plan.warnings:
            observer.say(printable(f"warning: {warning}"))
        return RunFolder.claim(
            *(self.out, self.stem, self.overwrite),
            receivers=plan.layout.having(Role.RECEIVER),
            inputs=inputs_of(plan.scenario.as_data(), self.file),
            streams=output_of(plan.manifest).streams if plan.manifest.live else (),
            resume=self.resume,
            say=observer.say,
        )


@dataclass(frozen=True)
class Access:
    """How to reach a broker."""

    #: "embedded", "mosquitto" or a URL.
    broker: str
    credentials: Path | None = None
    ca_file: Path | None = None
    insecure: bool = False

    def endpoint(self) -> "Endpoint":
        from broker.endpoint import Endpoint

        return Endpoint.parse(self.broker, ca_file=self.ca_file, verify=not self.insecure)


def simulate(request: Request, observer: Observer, may_fork: bool = False) -> Outcome:
    """If it `may_fork`, a long run is scored as it goes, by a second process."""
    from launch.network.plan import make_plan
    from launch.runtime import scorer, simulator
    from launch.sources import read_original

    scenario = request.load()
    original = read_original(scenario)
    plan = make_plan(scenario, original.manifest)
    folder, interrupted = request.claim(plan, observer), observer.interrupted
    progress = partial(observer.progress.signal, horizon=plan.horizon)
    compare, manifest = scenario.report.compare, plan.manifest
    windows = manifest.generations * manifest.cluster_count * manifest.sources(0, 0)
    if may_fork and windows >= scorer.LEAST_WINDOWS:
        description = simulator.describe(plan, original.notes)
        with scorer.BackgroundScorer(folder, description, original) as writer:
            _, traffic = simulator.simulate(plan, original, folder, interrupted, progress)
            summary = writer.finish(traffic, compare, interrupted)
    else:
        from launch.results.outputs import write_outputs

        description, traffic = simulator.simulate(plan, original, folder, interrupted, progress)
        summary = write_outputs(folder, description, traffic, original, compare, interrupted)
    return Outcome(folder, summary, None if traffic.complete else InterruptedError())


def run(request: Request, access: Access, observer: Observer) -> Outcome:
    from launch.readers.settings import to_ns
    from launch.results.resuming import Past, starting_at
    from launch.runtime import host

    scenario = request.load()
    private: dict[str, host.Private] = {"embedded": "embedded", "mosquitto": "mosquitto"}
    if access.broker.isalpha() and access.broker not in private:
        hint = suggestion(access.broker, private)
        raise ScenarioError(f"--broker is embedded, mosquitto or mqtt[s]://HOST:PORT{hint}")
    broker = private.get(access.broker) or access.endpoint()
    if request.resume and scenario.source.seedlink is None:
        raise ScenarioError("--resume is for live runs, and this scenario has no source.seedlink")
    if request.resume and request.out is None:
        raise ScenarioError(_RESUME_NEEDS_OUT)
    if past := Past.of(request.out if request.resume else None):
        past.folder.lock(hold=False)
        scenario = starting_at(scenario, past.resume_ns(), past)

    def claim(plan: "Plan") -> "RunFolder":
        folder = request.claim(plan, observer)
        if past:
            observer.say(past.announcement(plan.manifest))
        return folder

    session = partial(
        host.run_local, broker=broker, credentials_file=access.credentials, observer=observer
    )
    outcome = session(scenario, claim=claim, earlier=past.manifest if past else None)
    while outcome.sequel and outcome.folder and not (outcome.failure or observer.interrupted()):
        past, start = Past.of(outcome.folder.path), outcome.sequel.source.start
        assert past is not None and isinstance(start, datetime)
        if aside := past.set_aside_after(to_ns(start)):
            observer.say(f"What the archives held that was dated ahead is now in {aside}.")
        again = replace(request, out=outcome.folder.path, overwrite=False, resume=True)
        go_on = partial(again.claim, observer=observer)
        outcome = session(outcome.sequel, claim=go_on, earlier=past.manifest, remarks=_REDATED)
    return outcome


def node(
    request: Request, names: list[str], access: Access, wait: float, observer: Observer
) -> Outcome:
    from launch.runtime import lab

    scenario = request.load()
    if request.resume and request.out is None and scenario.source.seedlink is None:
        raise ScenarioError(_RESUME_NEEDS_OUT)

    def claim(plan: "Plan", own: Path | None) -> "RunFolder":
        again = replace(request, out=own, overwrite=False, resume=True) if own else request
        return again.claim(plan, observer)

    options = lab.LabOptions(
        access.endpoint(), access.credentials, wait, claim, request.resume, request.out
    )
    return lab.run_nodes(scenario, names, options, observer)


def replay(
    run_dir: Path,
    settings: Mapping[str, Any],
    out: Path | None,
    overwrite: bool,
    observer: Observer,
) -> Outcome:
    from launch.compiling import check_compiler
    from launch.runtime.replay import replay

    check_compiler()
    folder, summary = replay(run_dir, settings, out, overwrite, observer.interrupted, observer.say)
    cut_short = not summary["complete"] and observer.interrupted()
    return Outcome(folder, summary, InterruptedError() if cut_short else None)


def sweep(
    request: Request,
    axes: Mapping[str, list[Any]],
    seeds: int,
    jobs: int | None,
    scheduler: str | None,
    observer: Observer,
) -> "Swept":
    from launch.compiling import check_compiler
    from launch.results.folder import claim_sweep
    from launch.results.inputs import inputs_of
    from launch.studies.sweep import PLOT_FILES, run_sweep
    from launch.studies.sweep.grid import Grid

    def progress(done: int, total: int) -> None:
        observer.progress.show(done / total, f"{done:,} of {total:,} simulations")

    check_compiler()
    grid = Grid(request.scenario, request.settings, axes, seeds)
    inputs = inputs_of(grid.scenarios, request.file)
    folder = claim_sweep(
        request.out, f"{request.stem}-sweep", request.overwrite, PLOT_FILES, inputs
    )
    for warning in grid.warnings:
        observer.say(printable(f"warning: {warning}"))
    return run_sweep(grid, folder, jobs, scheduler, progress, observer.interrupted)
