"""The launcher's errors, by whose fault they are, and the wording that their messages share.

Each message is complete: only a crash adds a traceback. Every layer of `launch` may import this
module, so it imports none of them. `launch.failures` turns other exceptions into these.
"""

import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, Self


class Error(Exception):
    """Any failure that gfmesh can explain."""

    #: The command's exit status.
    status = 1
    #: If a plug-in, a node or the process that starts nodes crashed: its traceback, as text.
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

    #: From Python: a `gfmesh.Result` with what was decoded before the failure, or None.
    result: Any = None


class PluginError(RunError):
    """A plug-in raised an exception."""


def printable(text: str) -> str:
    """Names from users' files may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return ` (did you mean "..."?)`, or nothing if no known word is close."""
    by_case = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(word.casefold(), by_case, n=1, cutoff=cutoff)
    return f' (did you mean "{one_line(by_case[close[0]])}"?)' if close else ""


def one_line(text: object, limit: int = 200) -> str:
    """Text from a file or a library, made safe and short enough to stand in a message."""
    head = str(text)[: 4 * limit]
    line = " ".join("".join(c if c.isprintable() else " " for c in head).split())
    return line if len(line) <= limit else line[:limit] + "..."


def listing(names: Iterable[object], limit: int = 6) -> str:
    """The first few distinct names, and how many more there are."""
    distinct = list(dict.fromkeys(one_line(name, 80) for name in names))
    more = f" and {len(distinct) - limit} more" if len(distinct) > limit else ""
    return ", ".join(distinct[:limit]) + more
