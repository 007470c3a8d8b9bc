"""A receiver's decoders on every core.

Each group of clusters that is decoded together has a decoder of its own, which learns from one
generation for the next. A group therefore stays with one process, which takes its releases in
order. The results are those of a single process, and the driver commits them in the order of
release, so replay and restarts cannot tell the difference.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

from broker.processes import Child, Ended, Parent, fork
from gfcore.jit import KernelEvent, watch_kernels
from launch.errors import RunError
from launch.failures import as_ours
from nodes.decoding import Decoding
from nodes.driver import Submit
from nodes.events import ReadyGeneration
from nodes.results import Result
from nodes.wire.manifest import Manifest

#: One loop cannot feed more, and a container may see many cores that it has no share of.
_MOST_PROCESSES = 8


@contextmanager
def open_decoders(
    decoding: Decoding, manifest: Manifest, on_kernel: Callable[[KernelEvent], None]
) -> Iterator[Submit]:
    """This forks, so the process must have no other thread yet."""
    firsts = {manifest.decoded_with(cluster)[0] for cluster in range(manifest.cluster_count)}
    size = min(len(firsts), _cores(), _MOST_PROCESSES)
    if size == 1:
        yield lambda ready: partial(decoding.decode, ready)
        return

    def call(child: Child, ready: ReadyGeneration) -> list[Result]:
        child.send(ready)
        try:
            while isinstance(answer := child.receive(), KernelEvent):
                on_kernel(answer)
        except Ended:
            raise RunError(f"{child.name} failed: {child.cause_of_death()}") from None
        return list(answer)

    with ExitStack() as stack:
        # A packet has a deadline and a decode has none, so the nodes come first. But a live clock
        # stops for decoders that are far behind, so there they must not starve.
        serve = partial(fork, "a decoder", _serve, decoding, 5 if manifest.live else 19)
        children = [stack.enter_context(serve()) for _ in range(size)]
        threads = [ThreadPoolExecutor(1) for _ in children]
        places = {first: place % size for place, first in enumerate(sorted(firsts))}

        def submit(ready: ReadyGeneration) -> Callable[[], list[Result]]:
            place = places[min(ready.buffers)]
            return threads[place].submit(call, children[place], ready).result

        yield submit


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(receiver: Parent, decoding: Decoding, niceness: int) -> None:
    os.nice(niceness)
    with watch_kernels(receiver.send):
        while True:
            ready = receiver.receive()
            try:
                receiver.send(decoding.decode(ready))
            except Exception as error:
                # Only here can a plug-in be blamed, as that takes the frames of the traceback.
                raise as_ours(error) from None
