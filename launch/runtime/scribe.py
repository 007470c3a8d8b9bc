"""A process that scores and writes a simulation's results while the simulation goes on."""

import os
import signal
import sys
import traceback
from collections.abc import Callable
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn, Self

from launch.errors import RunError
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.traffic import Traffic
from launch.sources import Original

#: Fewer windows than this are scored sooner than a second process pays for itself.
LEAST_WINDOWS = 2000
#: Seconds between looks at the pipe.
_POLL = 0.02


class Scribe:
    """It is forked, so only a process with no other threads may enter it. It ends with that one."""

    def __init__(self, folder: RunFolder, description: Description, original: Original) -> None:
        self._run = folder, description, original

    def __enter__(self) -> Self:
        self._pipe, theirs = Pipe()
        sys.stdout.flush()
        self._pid = os.fork()
        if self._pid == 0:
            self._pipe.close()
            self._serve(theirs)
        theirs.close()
        return self

    def __exit__(self, *details: object) -> None:
        os.kill(self._pid, signal.SIGKILL)
        self._pipe.close()
        os.waitpid(self._pid, 0)

    def finish(
        self, traffic: Traffic, compare: bool, interrupted: Callable[[], bool]
    ) -> dict[str, Any]:
        """As `Outputs.finish`."""
        try:
            # If it has failed, its error is waiting already.
            if not self._pipe.poll():
                self._pipe.send((traffic, compare))
            while not self._pipe.poll(_POLL):
                if interrupted():
                    # Anything more in its pipe tells it to cut the comparison short.
                    self._pipe.send(None)
                    break
            answer: dict[str, Any] | Exception = self._pipe.recv()
        except (EOFError, ConnectionError):
            answer = RunError(
                "the process that writes the results has ended. The capture is kept, and gfmesh "
                "replay can make the outputs from that"
            )
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _serve(self, pipe: Connection) -> NoReturn:
        try:
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)
            # Imported here, where it holds nothing up.
            from launch.results.outputs import Outputs

            outputs = Outputs(*self._run)
            while not pipe.poll(_POLL):
                outputs.update()
            traffic, compare = pipe.recv()
            pipe.send(outputs.finish(traffic, compare, pipe.poll))
        except (RunError, MemoryError) as error:
            pipe.send(error)
        except (EOFError, ConnectionError):
            pass
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
