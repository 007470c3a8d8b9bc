"""Errors by whose fault they are. Each message is complete: only a crash adds a traceback."""

import errno
import traceback
from collections.abc import Iterable
from typing import TYPE_CHECKING, Self

from broker.errors import AccessError, BrokerError, SettingsError, too_many_files
from launch.readers.errors import suggestion as closest
from nodes.errors import SignalError

if TYPE_CHECKING:
    from launch.api.results import Result


class Error(Exception):
    """Any failure that gfmesh can explain."""

    #: The command's exit status.
    status = 1
    #: If a node crashed, or the process that starts nodes: its traceback, as Python prints it.
    node_traceback: str | None = None

    def caused_by(self, crash: BaseException) -> Self:
        """Keep a traceback as text, which unlike `__cause__` reaches another process."""
        self.node_traceback = printable("".join(traceback.format_exception(crash)))
        return self

    def reworded(self, message: str) -> Self:
        error = type(self)(message)
        error.node_traceback = self.node_traceback
        return error


class ScenarioError(Error, ValueError):
    """Bad input: a scenario, a file, an option or a folder."""

    status = 2


class LoadError(ScenarioError):
    """A plug-in's file or package could not be loaded."""


class RunError(Error, RuntimeError):
    """The input was fine, but the run failed."""

    #: From Python: what was decoded before the failure, if the run got that far.
    result: "Result | None" = None


class PluginError(RunError):
    """A plug-in raised an exception."""


def explain(error: BaseException) -> Error | None:
    """The error as one of ours, or None if it is a fault of ours that nothing explains."""
    # Plug-ins raise these errors, so they cannot be imported first.
    from launch.plugins import blame

    bad_input = isinstance(error, ScenarioError | SignalError | SettingsError | AccessError)
    named = isinstance(error, PluginError | LoadError)
    if not named and (culprit := blame(error)):
        return (ScenarioError if bad_input else PluginError)(printable(culprit))
    # Readers blame a file for any failure to open it.
    for each in (error, error.__cause__):
        if isinstance(each, OSError) and each.errno in (errno.EMFILE, errno.ENFILE):
            return RunError(too_many_files(each))
    if isinstance(error, Error):
        return error.reworded(printable(str(error)))
    if bad_input:
        return ScenarioError(printable(str(error)))
    cause = _cause(error)
    return None if cause is None else RunError(printable(cause))


def describe(error: Exception) -> tuple[str, int] | None:
    """The message and exit status of an error, or None if it is a fault of ours."""
    ours = explain(error)
    return None if ours is None else (str(ours), ours.status)


def _cause(error: BaseException) -> str | None:
    if isinstance(error, InterruptedError):
        return "interrupted"
    if isinstance(error, BrokerError):
        return str(error)
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}"
    if isinstance(error, MemoryError):
        return "out of memory; use a shorter stretch (source.start, source.end) or fewer sensors"
    return None


def printable(text: str) -> str:
    """Names from users' files may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ` (did you mean "..."?)`, or nothing if no known word is close."""
    # Stricter than for station codes, which are too short to share many letters.
    return closest(word, known, cutoff=0.6)
