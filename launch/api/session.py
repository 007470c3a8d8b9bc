"""How a call from Python carries out its action: with plug-ins, in silence, with our own errors.

Theory of operation
-------------------
`simulate` and `replay` work in the caller's thread. Runs and sweeps fork, raise limits and run an
event loop. A notebook or a test suite has threads, sockets and a loop of its own, which none of
that may touch, so those actions are a `SpawnedAction`: they run in a fresh process.

That process sends calls for the caller's display, and at last the action's result or its error.
Any message from the caller, or the caller's death, makes it wind up as Ctrl-C would, and keep its
results.
"""

import os
import re
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from broker.processes import Ended, Parent, spawn
from launch import plugins
from launch.api.results import Place, Result
from launch.errors import Error, RunError
from launch.failures import explain
from launch.interruption import deferred_interrupts
from launch.runtime.observer import NoDisplay, Observer, Outcome, ProgressDisplay
from launch.threads import ONE_THREAD

Answer = TypeVar("Answer")

#: Seconds between looks at a spawned action.
_TICK = 0.02
#: Messages are written for the command line. These are its words in Python.
_WORDS = {
    "add --resume": "use gfmesh run --resume",
    "add --overwrite": "add overwrite=True",
    "--out": "out",
    "--broker": "broker",
    "--scheduler": "scheduler",
    "--ca-file": "ca_file",
    "--insecure": "insecure=True",
    "--credentials": "credentials",
    "--plugin": "gfmesh.load_plugin",
    "--set": "overrides",
}


class NodeCrashError(Exception):
    """Stands for an exception in a node's process, so that Python prints that traceback too."""


@dataclass(frozen=True)
class Ending:
    """An `Outcome`, in types that the caller can read without importing the runtime."""

    summary: dict[str, Any] | None
    failure: Exception | None
    interrupted: bool

    @classmethod
    def of(cls, action: Callable[[Observer], Outcome], observer: Observer) -> "Ending":
        outcome = action(observer)
        failure = outcome.failure and (explain(outcome.failure) or outcome.failure)
        return cls(outcome.summary, failure, isinstance(outcome.failure, InterruptedError))

    def result(self, place: Place, held: Sequence[object], verbose: bool) -> Result:
        result = None if self.summary is None else Result(place, self.summary, held)
        if result and verbose:
            print(result)
        if isinstance(self.failure, RunError):
            self.failure.result = result
        if self.failure or result is None:
            raise self.failure or RunError("the run ended before it began")
        return result


@contextmanager
def our_errors() -> Iterator[None]:
    """Raise whatever can be explained as a `gfmesh.Error`."""
    try:
        yield
    except Exception as error:
        if (ours := explain(error)) is None:
            raise
        flags = "|".join(_WORDS)
        ours.args = (re.sub(rf"(?<!\S)({flags})\b", lambda flag: _WORDS[flag[0]], str(ours)),)
        if isinstance(ours, RunError) and isinstance(error, RunError):
            ours.result = error.result
        if ours.node_traceback and not plugins.blame(error):
            raise ours from NodeCrashError(f"\n{ours.node_traceback.rstrip()}")
        # Any other cause is worth a traceback only if it is the user's own code.
        culprit = error.__cause__ if isinstance(error, Error) else error
        raise ours from (culprit if plugins.blame(error) else None)


def load_plugins() -> None:
    for failure in plugins.load_installed():
        warnings.warn(failure, stacklevel=2)


def meter(verbose: bool) -> AbstractContextManager[ProgressDisplay | None]:
    if not verbose:
        return nullcontext()
    from launch.console import Meter

    return Meter()


def call_here(action: Callable[[Observer], Answer], verbose: bool) -> Answer:
    """Carry an action out in the caller's thread, where Ctrl-C raises as it always does."""
    load_plugins()
    with meter(verbose) as progress:
        return action(Observer(progress or NoDisplay(), lambda: False, time.monotonic()))


class SpawnedAction(Generic[Answer]):
    """Starts `action` in a process of its own, with every plug-in that can be sent there.

    `held` is kept alive there meanwhile.
    """

    def __init__(
        self,
        action: Callable[[Observer], Answer],
        scenario: object,
        held: object,
        progress: ProgressDisplay | None,
    ) -> None:
        from launch.shipping import pack

        load_plugins()
        shipment = pack(plugins.named_in(scenario), plugins.registered())
        self._progress = progress
        self._answers: list[Answer] = []
        self._error: Exception | None = None
        self._child = spawn(
            *("gfmesh's own process", _carry_out),
            *(action, shipment, held, progress is not None, time.monotonic()),
            env=os.environ | ONE_THREAD,
        )

    @property
    def done(self) -> bool:
        """Pass on what it has said, and say whether it has ended."""
        ended = self._child.exit_code is not None
        while self._child.poll():
            try:
                message = self._child.receive()
            except Ended:
                break
            except Exception as error:
                self._error = error
                continue
            if isinstance(message, _DisplayCall):
                getattr(self._progress, message.method)(*message.arguments)
            else:
                self._answers.append(message)
        if ended:
            self._child.close()
        return ended

    def wait(self) -> Answer:
        try:
            while not self.done:
                time.sleep(_TICK)
        finally:
            self.stop()
        if not self._answers:
            cause = self._child.cause_of_death()
            raise self._error or RunError(f"{self._child.name} failed: {cause}")
        return self._answers[0]

    async def ended(self) -> None:
        """Return once it has ended. If this is cancelled, it winds up first."""
        # Only a caller with an event loop pays for this import.
        import asyncio

        try:
            while not self.done:
                await asyncio.sleep(_TICK)
        finally:
            with self._child:
                self._child.send(None)
                while not self.done:
                    await asyncio.sleep(_TICK)

    def stop(self) -> None:
        """Have it wind up, and return once it has. An interruption of that ends it at once."""
        with self._child:
            self._child.send(None)
            while not self.done:
                time.sleep(_TICK)


class _DisplayCall(NamedTuple):
    method: str
    arguments: tuple[object, ...]


class _CallersDisplay:
    """Progress is dropped while the caller does not read, as waiting would stall the run."""

    def __init__(self, caller: Parent) -> None:
        self._caller = caller

    def say(self, text: str) -> None:
        self._caller.send(_DisplayCall("say", (text,)))

    def show(self, share: float, text: str) -> None:
        if self._caller.has_room():
            self._caller.send(_DisplayCall("show", (share, text)))

    def signal(self, now: float, horizon: float, decoded: Any = None, sent: Any = None) -> None:
        if self._caller.has_room():
            self._caller.send(_DisplayCall("signal", (now, horizon, decoded, sent)))


def _carry_out(
    caller: Parent,
    action: Callable[[Observer], object],
    shipment: Any,
    held: object,
    verbose: bool,
    started: float,
) -> None:
    """The life of a spawned action."""
    from launch.shipping import unpack

    try:
        with deferred_interrupts() as signalled:

            def interrupted() -> bool:
                return signalled() or caller.poll() or not caller.alive

            unpack(shipment)
            progress = _CallersDisplay(caller) if verbose else NoDisplay()
            answer = action(Observer(progress, interrupted, started))
    except Exception as error:
        # Only here can a plug-in be blamed, as that takes the frames of the traceback.
        raise explain(error) or RunError(traceback.format_exc()) from None
    caller.send(answer)
