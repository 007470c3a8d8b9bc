"""Simulates scenarios after their warm-up, and prints which kernels each loaded, and when.

It reads a JSON list of scenarios from standard input. Each is played in a fork of this process,
which has loaded no kernel, as a zygote has not. Planning loads some, so has a fork of its own.
"""

import ast
import importlib
import inspect
import json
import multiprocessing
import pickle
import pkgutil
import sys
import tempfile
from pathlib import Path

from numba.extending import is_jitted

import gfcore
import nodes
from gfcore.jit import watch_kernels
from launch.compiling import start_numba, warm_up
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.runtime.simulator import simulate
from launch.scenario.loading import load_scenario
from launch.sources import read_original


def kernels_called_from_python():
    """The names of the kernels that any code in gfcore or nodes mentions, except other kernels."""
    packages = (pkgutil.walk_packages(p.__path__, f"{p.__name__}.") for p in (gfcore, nodes))
    files = {
        info.name: Path(info.module_finder.find_spec(info.name).origin)
        for package in packages
        for info in package
    }
    for name, file in files.items():
        # The readers of signals are slow to import, and have no kernels.
        if name not in sys.modules and name.startswith("nodes.") and "jit" not in file.read_text():
            continue
        members = vars(importlib.import_module(name))
        for statement in ast.parse(file.read_text()).body:
            if not is_jitted(members.get(getattr(statement, "name", None))):
                for node in ast.walk(statement):
                    if is_jitted(found := _look_up(node, members)):
                        yield f"{found.__module__}.{found.__name__}"


def _look_up(node, members):
    if isinstance(node, ast.Attribute) and inspect.ismodule(owner := _look_up(node.value, members)):
        return vars(owner).get(node.attr)
    return members.get(node.id) if isinstance(node, ast.Name) else None


def prepare(scenarios):
    prepared = []
    for settings in scenarios:
        scenario = load_scenario({}, settings)
        original = read_original(scenario)
        prepared.append(pickle.dumps((make_plan(scenario, original.manifest), original)))
    return prepared


def play(prepared):
    early, late = [], []
    with watch_kernels(lambda kernel: early.append(kernel.name)):
        plan, original = pickle.loads(prepared)
        warm_up(plan.manifest, {plan.scenario.receiver.decoder})
    modules = set(sys.modules)
    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder.claim(Path(scratch), "")
        with watch_kernels(lambda kernel: late.append(kernel.name)):
            simulate(plan, original, folder)
    return {"early": early, "late": late, "imported": sorted(set(sys.modules) - modules)}


if __name__ == "__main__":
    scenarios = json.load(sys.stdin)
    start_numba()
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as forks:
        runs = forks.map(play, forks.apply(prepare, [scenarios]), chunksize=1)
    kernels = sorted(set(kernels_called_from_python()))
    json.dump({"kernels": kernels, "runs": runs}, sys.stdout)
