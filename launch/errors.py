"""Errors by whose fault they are. Each message is complete: the user sees nothing else."""

from collections.abc import Iterable

from broker.errors import AccessError, BrokerError, SettingsError
from nodes.signals.errors import SignalError
from nodes.signals.errors import suggestion as closest


class ScenarioError(ValueError):
    """Bad input: a scenario, an option or a folder. The exit status is 2."""


class RunError(RuntimeError):
    """The input was fine, but the run failed. The exit status is 1."""


def describe(error: Exception) -> tuple[str, int] | None:
    """The message and exit status of an error, or None if it is a fault of ours."""
    if isinstance(error, ScenarioError | SignalError | SettingsError | AccessError):
        return printable(str(error)), 2
    if isinstance(error, InterruptedError):
        return "interrupted", 1
    if isinstance(error, RunError | BrokerError):
        return printable(str(error)), 1
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return printable(f"{place}{error.strerror or error}"), 1
    if isinstance(error, MemoryError):
        return "out of memory; use a shorter stretch (source.start, source.end) or fewer sensors", 1
    return None


def printable(text: str) -> str:
    """Names from users' files may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return ` (did you mean "..."?)`, or nothing if no known word is close."""
    # Stricter than for station codes, which are too short to share many letters.
    return closest(word, known, cutoff=0.6)
