#!/usr/bin/env python3
"""From a fresh clone to a running demo or test suite, with nothing but Python.

    python3 launch/bootstrap.py demo [options of gfmesh run]
    python3 launch/bootstrap.py test [options of pytest]
    python3 launch/bootstrap.py install

It makes .venv in the clone, and installs there again only when pyproject.toml has changed.
"""

import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path

MINIMUM = (3, 11)
ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
NO_OBSPY_WHEEL = {
    ("linux", "aarch64"): "a C compiler and Python's headers (apt install gcc python3-dev)",
    ("darwin", "x86_64"): "a C compiler (xcode-select --install)",
}


def install(extras: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamps = [VENV / f"installed{suffix}" for suffix in (extras, "[dev]")]
    if any(stamp.exists() and stamp.read_text() == wanted for stamp in stamps):
        return
    print(f"Installing gfmesh{extras} into {VENV} ...", flush=True)
    if not (VENV / "bin" / "pip").exists() and subprocess.call(
        [sys.executable, "-m", "venv", VENV]
    ):
        sys.exit("Cannot make a virtual environment. On Debian and Ubuntu, install python3-venv.")
    # An older wheel is better than a newer release that must be compiled here.
    options = ["--quiet", "--prefer-binary", "-e", f".{extras}"]
    if subprocess.call([PYTHON, "-m", "pip", "install", *options], cwd=ROOT):
        needs = NO_OBSPY_WHEEL.get((sys.platform, platform.machine()))
        hint = f" ObsPy has no wheel for this machine, and building it needs {needs}."
        sys.exit("The install failed; pip's reason is above." + (hint if needs else ""))
    stamps[0].write_text(wanted)


def main() -> None:
    if sys.version_info[:2] < MINIMUM or os.name != "posix":
        sys.exit("gfmesh needs Python 3.11 or later, on Linux, macOS or WSL.")
    action, *options = sys.argv[1:] or ["demo"]
    if action not in ("demo", "test", "install"):
        sys.exit(__doc__)
    install("" if action == "demo" else "[dev]")
    if action == "demo":
        os.execv(PYTHON, [str(PYTHON), str(VENV / "bin" / "gfmesh"), "run", *options])
    if action == "test":
        os.chdir(ROOT)
        # More workers than cores, since tests of real runs spend most of their time waiting.
        parallel = ["-n", "3", "--dist", "worksteal"]
        os.execv(PYTHON, [str(PYTHON), "-m", "pytest", "-q", *parallel, *options])


if __name__ == "__main__":
    main()
