import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

from broker.errors import SettingsError
from broker.mosquitto import find_mosquitto
from launch import plugins

# As the command line does: matrices here are small, and the workers share few cores.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Tests start hundreds of processes, each of which would otherwise compile the same modules.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(scope="session")
def mosquitto():
    """The path of the Mosquitto program. Without it a test is skipped, except in CI."""
    try:
        return find_mosquitto()
    except SettingsError as error:
        if os.environ.get("CI"):
            pytest.fail(f"CI must run the Mosquitto tests: {error}")
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def _no_plugin_outlives_its_test():
    yield
    for plugin in plugins.registered():
        plugins.unregister(plugin.kind, plugin.name)


def pytest_configure(config):
    """Imports and collection make many objects and little garbage. Only workers collect."""
    if not getattr(config.option, "numprocesses", None) or hasattr(config, "workerinput"):
        gc.disable()


def pytest_collection_finish():
    """Spare the garbage collector the modules and test items, which stay to the end."""
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()


def pytest_sessionstart(session):
    """Compile kernels once, before the workers and their child processes would all do it."""
    if getattr(session.config.option, "numprocesses", None):
        script = Path(__file__).with_name("precompile.py")
        parts = [subprocess.Popen([sys.executable, script, part]) for part in ("prime", "binary")]
        assert [part.wait() for part in parts] == [0, 0]
