"""The command line: options, help and exit status. The work, and its slow imports, come later."""

import atexit
import gc
import os
import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from launch.actions import Access
from launch.options import (
    CaFile,
    CredentialsFile,
    Insecure,
    Out,
    Overwrite,
    Plugins,
    Resume,
    ScenarioName,
    Settings,
)
from launch.threads import ONE_THREAD
from launch.version import __version__

STARTED = time.monotonic()

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print("gfmesh", __version__)
        raise typer.Exit


@app.callback()
def gfmesh(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Emulate a network-coded sensor network, and decode even when too few packets arrive."""


@app.command()
def run(
    scenario: ScenarioName = None,
    out: Out = None,
    settings: Settings = None,
    broker: Annotated[
        str, typer.Option(metavar="KIND|URL", help="embedded, mosquitto, or mqtt[s]://HOST:PORT.")
    ] = "embedded",
    credentials: CredentialsFile = None,
    ca_file: CaFile = None,
    insecure: Insecure = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Run a scenario as processes on an MQTT broker."""
    from launch.commands import request_of, runs

    access = Access(broker, credentials, ca_file, insecure)
    runs.run(request_of(scenario, settings, out, overwrite, resume), access, STARTED)


@app.command()
def simulate(
    scenario: ScenarioName = None,
    out: Out = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Run a scenario on a virtual clock, with no broker."""
    from launch.commands import request_of, runs

    runs.simulate(request_of(scenario, settings, out, overwrite))


@app.command()
def replay(
    run_dir: Annotated[Path, typer.Argument(help="The folder of an earlier run.")],
    out: Out = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="receiver.KEY=VALUE", help="Such as receiver.timeout=1."),
    ] = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Decode a run's capture again, with other settings."""
    from launch.commands import runs

    runs.replay(run_dir, settings or [], out, overwrite)


@app.command()
def node(
    scenario: Annotated[str, typer.Argument(help="A TOML file or a bundled name.")],
    names: Annotated[list[str], typer.Argument(help="Nodes, patterns, or @sensors.")],
    broker: Annotated[str, typer.Option(metavar="URL", help="mqtt[s]://HOST:PORT.")],
    out: Out = None,
    settings: Settings = None,
    credentials: CredentialsFile = None,
    ca_file: CaFile = None,
    insecure: Insecure = False,
    wait: Annotated[float, typer.Option(min=0, help="Seconds to wait for other hosts.")] = 600,
    resume: Resume = False,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Run some of a scenario's nodes against a shared broker."""
    from launch.commands import request_of, runs

    access = Access(broker, credentials, ca_file, insecure)
    runs.node(request_of(scenario, settings, out, overwrite, resume), names, access, wait, STARTED)


@app.command()
def serve(
    scenario: ScenarioName = None,
    listen: Annotated[str, typer.Option(metavar="[HOST:]PORT", help="Where to serve.")] = "18000",
    speed: Annotated[float, typer.Option(help="Times real time.")] = 1.0,
    once: Annotated[
        bool, typer.Option("--once", help="Play it once, with its own dates, and stay up.")
    ] = False,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Serve a recording as live SeedLink stations."""
    from launch.commands import request_of, serving

    serving.serve(request_of(scenario, settings), listen, speed, once)


@app.command("live-demo")
def live_demo(
    scenario: ScenarioName = None,
    listen: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where to serve what is decoded.")
    ] = "18001",
    out: Out = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Run live, SeedLink to SeedLink, with no outside server."""
    from launch.commands import request_of, serving

    serving.live_demo(request_of(scenario, settings, out, overwrite), listen, STARTED)


@app.command("broker-config")
def broker_config(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the files go.")],
    scenario: ScenarioName = None,
    settings: Settings = None,
    bind: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="By default 1883, or 8883 with TLS.")
    ] = None,
    cert_file: Annotated[Path | None, typer.Option(help="The broker's TLS certificate.")] = None,
    key_file: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    plugins: Plugins = None,
) -> None:
    """Write a lab's Mosquitto configuration, passwords and ACL."""
    from launch.commands import setup

    setup.broker_config(scenario, settings or [], out, bind, port, cert_file, key_file)


@app.command()
def sweep(
    scenario: ScenarioName = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,...", help="An axis of the grid; the first is plotted."),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="Seeds a point, from the scenario's on.")] = 5,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where results go; name it again to resume.")
    ] = None,
    settings: Settings = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster instead.")
    ] = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Simulate a grid of settings and seeds, and plot it."""
    from launch.commands import request_of, studies

    studies.sweep(
        request_of(scenario, settings, out, overwrite), vary or [], seeds, jobs, scheduler
    )


@app.command()
def compare(
    scenario: ScenarioName = None,
    loss: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="By default 0.1,0.3,0.5,0.7 and the scenario's own."),
    ] = None,
    links: Annotated[
        str | None,
        typer.Option(metavar="all|relays", help="Where the loss is; by default all under auto."),
    ] = None,
    equal: Annotated[
        str, typer.Option(metavar="bytes|air-time", help="What all schemes may spend alike.")
    ] = "bytes",
    seeds: Annotated[int, typer.Option(min=1, help="Seeds a point, from the scenario's on.")] = 3,
    quick: Annotated[
        bool, typer.Option("--quick", help="One setting a scheme, with no search for its best.")
    ] = False,
    out: Out = None,
    settings: Settings = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Local processes; by default one a core.")
    ] = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Play every scheme at equal cost, and say which to use."""
    from launch.commands import request_of
    from launch.commands.compare import compare

    request = request_of(scenario, settings, out, overwrite)
    compare(request, loss, links, equal, seeds, not quick, jobs)


@app.command()
def tune(
    scenario: ScenarioName = None,
    rank: Annotated[
        int | None,
        typer.Option(
            min=1, help="The expected rank; by default what the scenario's network gives."
        ),
    ] = None,
    loss: Annotated[
        float | None, typer.Option(min=0, max=1, help="Or the expected share of equations missing.")
    ] = None,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Recommend rank_share, or bits and discard_bits."""
    from launch.commands import studies

    studies.tune(scenario, settings or [], rank, loss)


@app.command()
def paper(
    clips: Annotated[
        list[Path] | None,
        typer.Argument(help="Videos or a folder; by default a made-up scene."),
    ] = None,
    out: Out = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds every experiment.")] = 1,
    size: Annotated[str | None, typer.Option(metavar="WxH", help="Of raw .yuv clips.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer trials.")] = False,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Redraw the paper's experiments, and judge its claims."""
    from launch.commands import studies

    studies.paper(clips or [], out, overwrite, seed, size, quick)


@app.command()
def init(
    files: Annotated[
        list[str] | None,
        typer.Argument(help="Waveforms or a video; by default the demo's."),
    ] = None,
    stations: Annotated[Path | None, typer.Option(help="Positions: CSV or StationXML.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "scenario.toml"
    ),
    settings: Settings = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Write a commented scenario for your files."""
    from launch.commands import setup

    setup.init(files or [], stations, out, settings or [], overwrite)


@app.command()
def scenarios() -> None:
    """List the bundled scenarios."""
    import textwrap

    from launch.scenario.bundled import scenarios

    for name, sentence in scenarios().items():
        print(
            textwrap.fill(sentence, 80, initial_indent=f"{name:<11} ", subsequent_indent=" " * 12)
        )


@app.command()
def docs(
    page: Annotated[
        str | None, typer.Argument(help="Such as scenario, which has every key; by default a list.")
    ] = None,
) -> None:
    """Print a page of the manual."""
    from launch import manual

    print(manual.contents() if page is None else manual.page(page), end="")


def main() -> None:
    """Exit with 0 for a finished run however lossy, 2 for bad input, and 1 for anything else."""
    os.environ.update(ONE_THREAD)
    # Imports make many objects and little garbage; collecting among them slows start and exit.
    gc.set_threshold(400_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="gfmesh")
    except SystemExit as exit:
        # Typer gives Ctrl-C a status of its own.
        if exit.code != 130:
            raise
        _fail("interrupted", 1)
    except Exception as error:
        from launch.failures import explain

        if (ours := explain(error)) is None:
            raise
        print(ours.node_traceback or "", end="", file=sys.stderr)
        _fail(str(ours), ours.status)


def _fail(message: str, status: int) -> None:
    print(f"gfmesh: {message}", file=sys.stderr)
    sys.exit(status)
