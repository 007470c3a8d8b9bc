"""The arguments and options that several commands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def _load_plugins(files: list[Path] | None) -> list[Path] | None:
    from launch import plugins
    from launch.errors import printable

    for failure in plugins.load_installed():
        print(printable(f"warning: {failure}"), file=sys.stderr)
    for file in files or ():
        plugins.load_plugin(file)
    return files


#: Parsing it loads the installed plug-ins and then these, so a command need only declare it.
Plugins = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin",
        metavar="FILE.py",
        callback=_load_plugins,
        help="Python code that registers a decoder, scheme, loss model, MAC or topology.",
    ),
]
ScenarioName = Annotated[
    str | None,
    typer.Argument(help="A TOML file or a bundled name; by default the demo."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where results go; by default under runs/.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as network.loss=0.2."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier results; archives are moved aside.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on with the run in --out, or start a live one there.")
]
CredentialsFile = Annotated[
    Path | None, typer.Option("--credentials", metavar="FILE", help="Lines of user:password.")
]
CaFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The CA of an mqtts:// broker's certificate.")
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Do not verify that certificate.")]
