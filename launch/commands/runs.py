"""The commands that make a run folder: run, simulate, replay and node."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from broker.endpoint import Endpoint
from launch.commands import scenario_of, stem_of
from launch.console import Meter, print_summary
from launch.errors import ScenarioError, suggestion
from launch.interruption import deferred_interrupts
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.runtime import lab, local, simulator
from launch.runtime import replay as replaying
from launch.runtime.host import Observer, Outcome
from launch.scenario.loading import parse_settings
from launch.sources import read_original


@dataclass(frozen=True)
class Access:
    """The options that say how to reach a broker."""

    broker: str
    credentials: Path | None
    ca_file: Path | None
    insecure: bool

    def endpoint(self) -> Endpoint:
        return Endpoint.parse(self.broker, ca_file=self.ca_file, verify=not self.insecure)


def run(
    name: str | None,
    options: list[str],
    out: Path | None,
    overwrite: bool,
    access: Access,
    started: float,
) -> None:
    scenario = scenario_of(name, options)
    if access.broker.isalpha() and access.broker not in ("embedded", "mosquitto"):
        hint = suggestion(access.broker, ("embedded", "mosquitto"))
        raise ScenarioError(f"--broker is embedded, mosquitto or mqtt[s]://HOST:PORT{hint}")
    private: dict[str, local.Private] = {"embedded": "embedded", "mosquitto": "mosquitto"}
    broker = private.get(access.broker) or access.endpoint()
    claim = partial(RunFolder.claim, out, stem_of(name), overwrite)
    with Meter() as meter, deferred_interrupts() as interrupted:
        observer = Observer(meter.say, meter.signal, interrupted, started)
        outcome = local.run(scenario, broker, access.credentials, claim, observer)
    _conclude(outcome)


def node(
    name: str,
    nodes: list[str],
    options: list[str],
    out: Path | None,
    overwrite: bool,
    resume: bool,
    access: Access,
    wait: float,
    started: float,
) -> None:
    scenario = scenario_of(name, options)
    if resume and (out is None or overwrite):
        raise ScenarioError(
            "--resume needs the --out of the run that it goes on with, kept as it is"
        )
    claim = partial(RunFolder.claim, out, stem_of(name), overwrite)
    resumed = RunFolder(out) if resume and out else None
    lab_options = lab.LabOptions(access.endpoint(), access.credentials, wait, claim, resumed)
    with Meter() as meter, deferred_interrupts() as interrupted:
        observer = Observer(meter.say, meter.signal, interrupted, started)
        outcome = lab.run_nodes(scenario, nodes, lab_options, observer)
    _conclude(outcome)


def simulate(name: str | None, options: list[str], out: Path | None, overwrite: bool) -> None:
    scenario = scenario_of(name, options)
    original = read_original(scenario)
    plan = make_plan(scenario, original.manifest)
    with Meter() as meter, deferred_interrupts() as interrupted:
        folder = RunFolder.claim(out, stem_of(name), overwrite)
        progress = partial(meter.signal, horizon=plan.horizon)
        description, traffic = simulator.simulate(plan, original, folder, interrupted, progress)
        compare = scenario.report.compare
        summary = write_outputs(folder, description, traffic, original, compare, interrupted)
    _conclude(Outcome(folder, summary, None if traffic.complete else InterruptedError()))


def replay(run_dir: Path, options: list[str], out: Path | None, overwrite: bool) -> None:
    with deferred_interrupts() as interrupted:
        folder, summary = replaying.replay(
            run_dir, parse_settings(options), out, overwrite, interrupted
        )
    _conclude(
        Outcome(
            folder,
            summary,
            None if summary["complete"] or not interrupted() else InterruptedError(),
        )
    )


def _conclude(outcome: Outcome) -> None:
    if outcome.folder and outcome.summary:
        print_summary(outcome.summary, outcome.folder.path)
    if outcome.failure:
        raise outcome.failure
