"""Compiled kernels: loading them once for all nodes, and saying so when they must be compiled."""

import sys

import numpy as np
from numba.core import event
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from gfcore.decoders.base import Decoded, Equations
from gfcore.digest import Digest
from gfcore.elimination import Basis
from gfcore.jit import require_compiler
from gfcore.packing import pack, unpack
from gfcore.rlnc import encode, recode
from gfcore.sources.quantiser import Quantiser
from launch.errors import ScenarioError
from nodes.schemes import scheme_of
from nodes.wire.manifest import Manifest


class _Notice(event.Listener):  # type: ignore[misc]
    given = False

    def on_start(self, started: object) -> None:
        if not self.given:
            self.given = True
            print(
                "Compiling kernels; later runs load them from a cache.", file=sys.stderr, flush=True
            )

    def on_end(self, ended: object) -> None:
        pass


def announce_compiling() -> None:
    """From now on, say once if a kernel is not in the cache."""
    event.register("numba:compile", _Notice())


def check_compiler() -> None:
    try:
        require_compiler()
    except RuntimeError as error:
        raise ScenarioError(str(error)) from None


def start_numba() -> None:
    """Do the slow set-up that comes before any kernel is loaded, and needs no scenario."""
    rtsys.initialize(cpu_target.target_context)


def warm_up(manifest: Manifest, decoders: set[str]) -> None:
    """Compile or load every kernel that nodes with these decoders will call."""
    field = manifest.field
    row = unpack(field, pack(field, np.ones(2, field.dtype)), 2)
    (body,) = encode(field, [row], np.zeros((2, 2), int))
    basis = Basis(field, 2, len(body))
    basis.add(row, body)
    recode(basis, np.random.default_rng(0), 2)
    Quantiser(1, 0, 0.0, 1.0).quantise(np.zeros(1))
    equations = Equations.from_basis(basis, Digest())
    Decoded.judged(equations, equations.particular())
    scheme_of(manifest, "").warm_up(decoders)
