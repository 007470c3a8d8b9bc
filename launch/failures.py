"""Explains any exception: whose fault it is, and in what words to tell the user.

The exception may be a reader's, the broker's, the system's or a plug-in's. Each becomes one of the
errors of `launch.errors`, unless it is a bug in gfmesh, which keeps its traceback.
"""

import errno

from broker.errors import AccessError, BrokerError, SettingsError, too_many_files
from launch.errors import Error, LoadError, PluginError, RunError, ScenarioError, printable
from launch.plugins import blame
from nodes.errors import SignalError


def explain(error: BaseException) -> Error | None:
    """The error as one of ours, or None if it is a fault of ours that nothing explains."""
    bad_input = isinstance(error, ScenarioError | SignalError | SettingsError | AccessError)
    named = isinstance(error, PluginError | LoadError)
    if not named and (culprit := blame(error)):
        if bad_input:
            return ScenarioError(printable(culprit))
        return PluginError(printable(culprit)).caused_by(error)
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


def as_ours(error: Exception) -> Exception:
    """What a child process sends to its parent, which cannot see the frames of the traceback."""
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    if not isinstance(error, PluginError) and (culprit := blame(error)):
        return PluginError(culprit).caused_by(error)
    if explain(error) is None:
        return RunError(f"{type(error).__name__}: {error}").caused_by(error)
    return error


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
