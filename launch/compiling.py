"""Compiled kernels: loading them once for all nodes, and saying so when they must be compiled."""

import sys

import numpy as np
from numba.core import event
from numba.core.registry import cpu_target

from gfcore import video
from gfcore.decoders import make_decoder, model
from gfcore.decoders.base import Equations, Sources
from gfcore.digest import Digest
from gfcore.elimination import Basis
from gfcore.packing import pack, unpack
from gfcore.rlnc import encode, recode
from nodes.wire.manifest import ClipManifest, Manifest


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


def start_numba() -> None:
    """Do the slow set-up that comes before any kernel is loaded, and needs no scenario."""
    cpu_target.target_context.refresh()


def warm_up(manifest: Manifest, decoders: set[str]) -> None:
    """Compile or load every kernel that nodes with these decoders will call."""
    field = manifest.field
    row = unpack(field, pack(field, np.ones(2, field.dtype)), 2)
    (body,) = encode(field, [row], np.zeros((2, 2), int))
    basis = Basis(field, 2, len(body))
    basis.add(row, body)
    recode(basis, np.random.default_rng(0), 2)
    if isinstance(manifest, ClipManifest):
        video.warm_up(field)
        return
    if "model" in decoders:
        model.warm_up(field)
    # Two sources in a large field are past what `mle` will list, and it then calls no kernel.
    for name in decoders - ({"mle"} if field.bits > 16 else set()):
        decoder = make_decoder(name, Sources(np.eye(2), np.zeros(2)), max_candidates=1 << 17)
        decoder.decode(Equations.from_basis(basis, Digest()), 0)
