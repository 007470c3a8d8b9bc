"""The process from which all nodes are forked.

It is itself forked from the launcher after the imports and before any recording is read. So nodes
start at once, share its memory and its compiled kernels, and never hold the original signal. It
ends them all when the launcher goes, however it goes.
"""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe, reduction
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn, Self, TypeAlias

from launch.compiling import announce_compiling
from launch.errors import RunError

#: How often it looks for the launcher while busy compiling, in seconds.
_WATCH_INTERVAL = 0.2

Main: TypeAlias = Callable[[Connection, Any], None]


class _Said(NamedTuple):
    """A line of progress, which comes ahead of the answer to a request."""

    text: str


class Zygote:
    """Forks children that run `main` on their end of a pipe, and on what was last shared.

    `say` is told how compiling gets on there, whenever `prepared` is polled.
    """

    def __init__(self, main: Main, say: Callable[[str], None]) -> None:
        self._main, self._say = main, say
        self._preparing = 0

    def __enter__(self) -> Self:
        self._pipe, theirs = Pipe()
        launcher = os.getpid()
        sys.stdout.flush()
        self._pid = os.fork()
        if self._pid == 0:
            self._pipe.close()
            _Parent(theirs, self._main, launcher).serve()
        theirs.close()
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def close(self) -> None:
        """End it, and with it all its children."""
        if not self._pipe.closed:
            os.kill(self._pid, signal.SIGTERM)
            self._pipe.close()
            os.waitpid(self._pid, 0)

    def prepare(self, function: Callable[..., None], *arguments: object) -> None:
        """Start a call there, whose effects all later children inherit. Then poll `prepared`."""
        self._pipe.send(("prepare", function, arguments))
        self._preparing += 1

    def share(self, value: object) -> None:
        """Hand all later children one copy of a value. Then poll `prepared`."""
        self._pipe.send(("share", value))
        self._preparing += 1

    def prepared(self) -> bool:
        while self._preparing and self._pipe.poll():
            if isinstance(answer := self._answer(), _Said):
                self._say(answer.text)
            else:
                self._preparing -= 1
        return not self._preparing

    def fork(self) -> tuple[int, Connection]:
        """Return a new child's process id, and the pipe to it."""
        ours, theirs = Pipe()
        with theirs:
            self._pipe.send(("fork",))
            reduction.send_handle(self._pipe, theirs.fileno(), self._pid)
            return self._answer(), ours

    def reap(self, pid: int) -> int:
        """The exit code of a child whose pipe has closed; minus the signal's number if killed."""
        self._pipe.send(("reap", pid))
        return int(self._answer())

    def _answer(self) -> Any:
        try:
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise RunError("the process that starts nodes has ended") from None
        if isinstance(answer, RunError):
            raise answer
        return answer


class _Parent:
    def __init__(self, pipe: Connection, main: Main, launcher: int) -> None:
        self._pipe, self._main, self._launcher = pipe, main, launcher
        self._children: set[int] = set()
        self._shared: object = None

    def serve(self) -> NoReturn:
        try:
            # A session of its own keeps the terminal's Ctrl-C for the launcher alone.
            os.setsid()
            signal.signal(signal.SIGTERM, lambda *_: self._end())
            signal.signal(signal.SIGALRM, self._watch)
            signal.setitimer(signal.ITIMER_REAL, _WATCH_INTERVAL, _WATCH_INTERVAL)
            while True:
                request = self._pipe.recv()
                try:
                    answer = self._carry_out(*request)
                except Exception as error:
                    answer = RunError(f"cannot start nodes: {error}").caused_by(error)
                self._pipe.send(answer)
        finally:
            self._end()

    def _carry_out(self, verb: str, *details: Any) -> object:
        if verb in ("prepare", "share"):
            if verb == "share":
                self._shared = details[0]
            else:
                with announce_compiling(lambda text: self._pipe.send(_Said(text))):
                    details[0](*details[1])
            # The collector would write to every object, and so copy every page into each child.
            gc.freeze()
            return None
        if verb == "reap":
            self._children.discard(details[0])
            return os.waitstatus_to_exitcode(os.waitpid(details[0], 0)[1])
        with Connection(reduction.recv_handle(self._pipe)) as pipe:
            pid = os.fork()
            if pid == 0:
                self._live(pipe)
        self._children.add(pid)
        return pid

    def _live(self, pipe: Connection) -> NoReturn:
        try:
            self._pipe.close()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self._main(pipe, self._shared)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)

    def _watch(self, *details: object) -> None:
        if os.getppid() != self._launcher:
            self._end()

    def _end(self) -> NoReturn:
        for pid in self._children:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        with suppress(ChildProcessError):
            for pid in self._children:
                os.waitpid(pid, 0)
        os._exit(0)
