"""What every call from Python has in common: plug-ins, silence, and errors of our own."""

import re
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from launch import plugins
from launch.actions import Progress, Watch
from launch.api.results import Place, Result
from launch.errors import Error, RunError
from launch.failures import explain

if TYPE_CHECKING:
    from launch.api.child import Child
    from launch.runtime.outcome import Outcome

Answer = TypeVar("Answer")

#: Messages are written for the command line. These are its words in Python.
_WORDS = {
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
    def of(cls, action: Callable[[Watch], "Outcome"], watch: Watch) -> "Ending":
        outcome = action(watch)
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


class _Silent:
    def say(self, text: str) -> None:
        pass

    def show(self, share: float, text: str) -> None:
        pass

    def signal(self, now: float, horizon: float, decoded: Any = None, sent: Any = None) -> None:
        pass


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
        if ours.node_traceback:
            raise ours from NodeCrashError(f"\n{ours.node_traceback.rstrip()}")
        # Any other cause is worth a traceback only if it is the user's own code.
        culprit = error.__cause__ if isinstance(error, Error) else error
        raise ours from (culprit if plugins.blame(error) else None)


def load_plugins() -> None:
    for failure in plugins.load_installed():
        warnings.warn(failure, stacklevel=2)


def meter(verbose: bool) -> AbstractContextManager[Progress | None]:
    if not verbose:
        return nullcontext()
    from launch.console import Meter

    return Meter()


def here(action: Callable[[Watch], Answer], verbose: bool) -> Answer:
    """Carry an action out in the caller's thread, where Ctrl-C raises as it always does."""
    load_plugins()
    with meter(verbose) as progress:
        return action(Watch(progress or _Silent(), lambda: False, time.monotonic()))


def apart(
    action: Callable[[Watch], Answer], scenario: object, held: object, progress: Progress | None
) -> "Child[Answer]":
    """Start an action in a process of its own, with every plug-in that can be sent there."""
    from launch.api.child import Child
    from launch.shipping import pack

    load_plugins()
    shipment = pack(plugins.named_in(scenario), plugins.registered())
    return Child(action, shipment, held, progress)
