"""Carries out an action in a fresh process of its own.

Runs and sweeps fork, raise limits and run an event loop. A notebook or a test suite has threads,
sockets and a loop of its own, which none of that may touch. The child winds up, keeping its
results, when it is told to or when its caller is gone.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Generic, TypeVar

from launch import shipping
from launch.actions import Progress, Watch
from launch.errors import RunError
from launch.failures import explain
from launch.interruption import deferred_interrupts
from launch.threads import ONE_THREAD

Answer = TypeVar("Answer")

#: Seconds between looks at the child.
_TICK = 0.02
# Our packages come first on the path only until they are imported; then it is the caller's.
_START = (
    "import importlib, sys; sys.path.insert(0, sys.argv[1]); "
    "importlib.import_module(sys.argv[2]).serve(int(sys.argv[3]))"
)


class Child(Generic[Answer]):
    """Starts `action(watch)` at once. `data` is kept alive there meanwhile."""

    def __init__(
        self,
        action: Callable[[Watch], Answer],
        plugins: shipping.Shipment,
        data: object,
        progress: Progress | None,
    ) -> None:
        self._progress = progress
        self._ending: tuple[str, Any] | None = None
        self._pipe, theirs = Pipe()
        # From a file, since a pipe would hold the caller up until the child has started.
        with theirs, tempfile.TemporaryFile() as request:
            pickle.dump(sys.path, request)
            pickle.dump((action, plugins, data, progress is not None), request)
            request.seek(0)
            arguments = Path(__file__).parents[2], __name__, str(theirs.fileno())
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *arguments],
                stdin=request,
                pass_fds=[theirs.fileno()],
                env=os.environ | ONE_THREAD,
                # The terminal's Ctrl-C is the caller's to handle.
                start_new_session=True,
            )

    @property
    def done(self) -> bool:
        """Pass on what it has said, and say whether it has ended."""
        ended = self._process.poll() is not None
        with suppress(EOFError, OSError):
            while self._pipe.poll():
                verb, details = self._pipe.recv()
                if verb in ("returned", "raised"):
                    self._ending = verb, details
                else:
                    getattr(self._progress, verb)(*details)
        if ended:
            self._pipe.close()
        return ended

    def wait(self) -> Answer:
        try:
            while not self.done:
                time.sleep(_TICK)
        finally:
            self.stop()
        return self._answer()

    async def ended(self) -> None:
        """Return once it has ended. If this is cancelled, it winds up first."""
        try:
            while not self.done:
                await asyncio.sleep(_TICK)
        finally:
            try:
                self._ask_to_stop()
                while not self.done:
                    await asyncio.sleep(_TICK)
            finally:
                self._kill()

    def stop(self) -> None:
        """Have it wind up, and return once it has. An interruption of that ends it at once."""
        try:
            self._ask_to_stop()
            while not self.done:
                time.sleep(_TICK)
        finally:
            self._kill()

    def _ask_to_stop(self) -> None:
        with suppress(OSError):
            self._pipe.send(None)

    def _kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._pipe.close()

    def _answer(self) -> Answer:
        if self._ending is None:
            raise RunError(f"gfmesh's own process ended with status {self._process.returncode}")
        verb, details = self._ending
        if verb == "raised":
            raise details
        answer: Answer = details
        return answer


class _Relayed:
    """Progress that goes to the caller, if the caller wants it."""

    def __init__(self, pipe: Connection, wanted: bool) -> None:
        self._pipe, self._wanted = pipe, wanted

    def say(self, text: str) -> None:
        self._send("say", text)

    def show(self, share: float, text: str) -> None:
        self._send("show", share, text)

    def signal(self, now: float, horizon: float, decoded: Any = None, sent: Any = None) -> None:
        self._send("signal", now, horizon, decoded, sent)

    def _send(self, verb: str, *details: object) -> None:
        if self._wanted:
            with suppress(OSError):
                self._pipe.send((verb, details))


def serve(descriptor: int) -> None:
    """The child's whole life."""
    started, pipe = time.monotonic(), Connection(descriptor)
    sys.path[:] = pickle.load(sys.stdin.buffer)
    ending: tuple[str, object]
    try:
        with deferred_interrupts() as signalled:
            action, plugins, _data, wanted = pickle.load(sys.stdin.buffer)
            shipping.unpack(plugins)
            watch = Watch(_Relayed(pipe, wanted), lambda: signalled() or pipe.poll(), started)
            ending = "returned", action(watch)
    except Exception as error:
        ending = "raised", explain(error) or RunError(traceback.format_exc())
    with suppress(OSError):
        pipe.send(ending)
