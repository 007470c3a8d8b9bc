"""No node compiles or loads a kernel once the clock runs.

`Project.finish` holds every real run of the other tests to the same rule, live and lab ones too.
"""

import json
import os
import subprocess
import sys
from itertools import count, cycle, product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from gfcore.decoders import DECODERS
from gfcore.jit import common_kernel, kernel, load_common_kernels, watch_kernels
from launch import compiling
from launch.readers.video import write_y4m
from nodes.schemes import SCHEMES

#: Symbols of one, two and four bytes; GF(2^8), which needs no packing; and primes too large for
#: vector products.
FIELDS = [("binary", bits) for bits in (4, 8, 10, 16)] + [("prime", b) for b in (4, 10, 15, 24, 31)]

PLUGIN = """
import numba
import gfmesh

@numba.njit
def touch():
    pass

@gfmesh.register("scheme", "careless")
class Careless(gfmesh.Scheme):
    def weights(self, rank, draw):
        touch()
        return super().weights(rank, draw)

@gfmesh.register("scheme", "careful")
class Careful(Careless):
    def warm_up(self, decoders):
        touch()
"""


def scenarios(folder):
    """Each field with each range, each scheme, and each decoder in both media, short of rank."""
    rng = np.random.default_rng(0)
    counts = np.cumsum(rng.integers(-1, 2, (96, 4)), axis=0).clip(-7, 7).astype(float)
    # A gap, a dead stretch and a lone spike each take the source codes another way.
    counts[40:44, 0], counts[32:, 1], counts[70, 1] = np.nan, 0, 5
    np.savetxt(folder / "counts.csv", counts, "%g", ",", header="A,B,C,D", comments="")
    np.savetxt(folder / "floats.csv", counts / 3, "%g", ",", header="A,B,C,D", comments="")
    (folder / "stations.csv").write_text("station,x,y\nA,0,0\nB,1,0\nC,2,0\nD,3,0\n")
    write_y4m(folder / "clip.y4m", rng.integers(0, 256, (6, 4, 4), np.uint8), 4, 4, 25)

    def waveforms(file="counts.csv", **coding):
        source = {"waveforms": str(folder / file), "stations": str(folder / "stations.csv")}
        return {"source": source | {"rate": 100.0}, "coding": coding | {"window": 32}}

    def video(**coding):
        return {"source": {"video": str(folder / "clip.y4m")}, "coding": coding | {"patch": 4}}

    ranges = cycle(["peak", "counts", "adaptive", [-8.0, 8.0]])
    cases = [(waveforms(field=f, bits=bits, range=next(ranges)), "model") for f, bits in FIELDS]
    cases += [(waveforms(range="adaptive"), "model"), (video(discard_bits=0), "model")]
    for name, scheme in SCHEMES.items():
        if scheme.layered:
            coding = {"scheme": name, "layers": [[1, 8], [2, 8]]}
            cases += [(waveforms(range="counts", **coding), "exact")]
            cases += [(waveforms("floats.csv", **coding), "exact")]
            pieces = {"sensor": {"budget_bytes": 400, "packets": 4, "spread": 2, "pieces": [1, 3]}}
            cases += [(waveforms(range="counts", **coding) | pieces, "exact")] * 2
        else:
            cases += [(waveforms(scheme=name, field="binary", bits=8), "exact")]
    for decoder, (medium, field) in product(DECODERS, [(waveforms, "prime"), (video, "binary")]):
        cases += [(medium(field=field, bits=8, discard_bits=3), decoder)]
    for (scenario, decoder), feedback in zip(cases, cycle([False, True])):
        network = {"loss": 0.2, "feedback": feedback}
        receiver = {"decoder": decoder, "max_rank": 2 if "video" in scenario["source"] else 3}
        yield scenario | {"network": network, "receiver": receiver}


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    cases = list(scenarios(tmp_path_factory.mktemp("kernels")))
    command = [sys.executable, Path(__file__).with_name("late_kernels.py")]
    done = subprocess.run(command, input=json.dumps(cases), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return SimpleNamespace(cases=cases, **json.loads(done.stdout))


def test_no_scenario_needs_a_kernel_that_its_warm_up_left_out(played):
    late = [
        (case, run["late"])
        for case, run in zip(played.cases, played.runs, strict=True)
        if run["late"]
    ]
    assert not late


def test_nor_does_any_import_a_module_which_takes_as_long(played):
    assert sorted({name for run in played.runs for name in run["imported"]}) == []


def test_every_kernel_is_warmed_up_even_if_only_rare_data_reach_it(played):
    assert {"gfcore.fields.blas._join", "gfcore.video.motion._match"} <= set(played.kernels)
    warmed = {name for run in played.runs for name in run["early"]}
    assert [name for name in played.kernels if name not in warmed] == []


@pytest.mark.parametrize("scheme", ["careless", "careful"])
def test_a_run_names_a_kernel_that_a_plugin_did_not_warm_up(project, scheme):
    Path("mine.py").write_text(PLUGIN)
    settings = project.sets(
        [f"relay.scheme={scheme}", "speed=10", "source.end=2", "receiver.timeout=60"]
    )
    process = project.spawn("run", project.scenario, "--plugin", "mine.py", *settings)
    said = process.communicate(timeout=150)[0]
    assert process.returncode == 0, said
    warnings = [line for line in said.splitlines() if "after the clock started" in line]
    if scheme == "careless":
        (warning,) = warnings
        assert 'node "relay" compiled or loaded' in warning and ".touch after" in warning
    else:
        assert not warnings
        assert said.index("Compiling kernels") < said.index("nodes are up")


def test_a_load_from_the_cache_is_seen_as_well_as_compiling(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", os.fspath(tmp_path))

    def double(value):
        return 2 * value

    seen = []
    with watch_kernels(seen.append):
        for fresh in (kernel(double), kernel(double)):
            assert fresh(1) == 2 and fresh(2) == 4
    assert seen == [(f"{__name__}.double", False), (f"{__name__}.double", True)]


def test_a_call_finds_a_common_kernel_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", os.fspath(tmp_path))
    monkeypatch.setattr("gfcore.jit._COMMON", [])

    def first(symbols):
        return symbols[0]

    common_kernel("{symbol}[::1]")(first)
    load_common_kernels(np.dtype(np.uint16))
    seen = []
    with watch_kernels(seen.append):
        kernel(first)(np.ones(1, np.uint16))
    assert [each.cached for each in seen] == [True]


def test_compiling_shows_progress_now_and_again(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", os.fspath(tmp_path))
    monkeypatch.setattr(compiling, "time", SimpleNamespace(monotonic=count(0, 2).__next__))

    def same(value):
        return value

    said = []
    with compiling.announce_compiling(said.append):
        for value in (1, 1.0, True, 1j, 1):
            kernel(same)(value)
    assert said == [
        "Compiling kernels; later runs load them from a cache.",
        f"Compiling kernel 3 after 4 s, in {__name__}",
    ]
