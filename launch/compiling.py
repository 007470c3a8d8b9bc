"""Compiled kernels: loading them once for all nodes, and showing progress if they are compiled."""

import importlib
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from gfcore.jit import KernelEvent, require_compiler, watch_kernels
from launch.errors import ScenarioError
from nodes.schemes import SCHEMES, Scheme, scheme_of
from nodes.wire.manifest import Manifest

#: The least seconds between lines of progress: a sign of life that does not flood a log.
PROGRESS_INTERVAL = 3.0


@contextmanager
def announce_compiling(say: Callable[[str], None]) -> Iterator[None]:
    """Say that kernels are being compiled, and then now and again how far that has come."""
    count, began, said = 0, 0.0, 0.0

    def tell(kernel: KernelEvent) -> None:
        nonlocal count, began, said
        if kernel.cached:
            return
        count, now = count + 1, time.monotonic()
        if count == 1:
            began = said = now
            say("Compiling kernels; later runs load them from a cache.")
        elif now - said >= PROGRESS_INTERVAL:
            said, module = now, kernel.name.rpartition(".")[0]
            say(f"Compiling kernel {count} after {now - began:.0f} s, in {module}")

    with watch_kernels(tell):
        yield


def check_compiler() -> None:
    try:
        require_compiler()
    except RuntimeError as error:
        raise ScenarioError(str(error)) from None


def start_numba() -> None:
    """Do the slow set-up that comes before any kernel is loaded, and needs no scenario."""
    rtsys.initialize(cpu_target.target_context)
    # Loading any kernel that makes an array imports these.
    for module in ("numpy.ma", "numba.np.arrayobj"):
        importlib.import_module(module)


def warm_up(manifest: Manifest, decoders: set[str], mixers: Iterable[str] = ()) -> None:
    """Compile or load every kernel that nodes with these decoders will call.

    `mixers` names the schemes by which the nodes mix, which need not be the manifest's.
    """
    manifest.field.load_kernels()
    scheme = scheme_of(manifest, "")
    scheme.warm_up(decoders)
    for name in mixers:
        if SCHEMES[name].warm_up not in (Scheme.warm_up, type(scheme).warm_up):
            SCHEMES[name](manifest, "").warm_up(decoders)
