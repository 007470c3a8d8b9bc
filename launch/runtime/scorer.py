"""A process that scores and writes a simulation's results while the simulation goes on."""

import signal
from collections.abc import Callable
from typing import Any, Self

from broker.processes import Ended, Parent, fork
from launch.errors import RunError
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.traffic import Traffic
from launch.sources import Original

#: Fewer windows than this are scored sooner than a second process pays for itself.
LEAST_WINDOWS = 2000
#: Seconds between looks at the pipe.
_POLL = 0.02


class BackgroundScorer:
    """It is forked, so only a process with no other threads may make one."""

    def __init__(self, folder: RunFolder, description: Description, original: Original) -> None:
        name = "the process that writes the results"
        self._child = fork(name, _score, folder, description, original)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._child.close()

    def finish(
        self, traffic: Traffic, compare: bool, interrupted: Callable[[], bool]
    ) -> dict[str, Any]:
        """As `Outputs.finish`."""
        self._child.send((traffic, compare))
        while not self._child.poll(_POLL):
            if interrupted():
                # Anything more in its pipe tells it to cut the comparison short.
                self._child.send(None)
                break
        try:
            return dict(self._child.receive())
        except Ended as ended:
            raise RunError(
                f"{ended}. The capture is kept, and gfmesh replay can make the outputs from that"
            ) from None


def _score(parent: Parent, folder: RunFolder, description: Description, original: Original) -> None:
    # This may be sent to the whole process group, and the simulation then needs its outputs.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Imported here, where it holds nothing up.
    from launch.results.outputs import Outputs

    outputs = Outputs(folder, description, original)
    while not parent.poll(_POLL):
        outputs.update()
    traffic, compare = parent.receive()
    parent.send(outputs.finish(traffic, compare, parent.poll))
