"""The one error that readers raise, and the wording that their messages share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from errno import EACCES, ENOENT, ENOSPC

from nodes.errors import SignalError


class Detail(str):
    """Among a reader's notes, one that says only how a plain file was understood.

    `init` shows these, and a run does not.
    """

    __slots__ = ()


class LeftOut(str):
    """A note of the columns that were left out. It is never cut short, or merely counted."""

    __slots__ = ()


def left_out(kind: str, names: Iterable[object]) -> LeftOut:
    shown = ", ".join(one_line(name, 80) for name in names)
    return LeftOut(f"left out as {kind} (source.columns): {shown}")


@contextmanager
def blamed_on(place: object, advice: str = "") -> Iterator[None]:
    """Turn any failure into a `SignalError`: third-party parsers raise every kind there is."""
    try:
        yield
    except SignalError:
        raise
    except MemoryError as error:
        raise SignalError(f"{place}: does not fit in memory; use a shorter part of it") from error
    except Exception as error:
        cause = one_line(error) or type(error).__name__
        way_out = f"; {advice}" if advice else ""
        # A missing file or a full disk says nothing about the file's content.
        if isinstance(error, OSError) and error.errno in (EACCES, ENOENT, ENOSPC):
            way_out = ""
        raise SignalError(f"{place}: cannot be read ({cause}){way_out}") from error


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


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.5) -> str:
    """` (did you mean "D06"?)`, or nothing when no known name is close."""
    by_case = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold(), by_case, n=1, cutoff=cutoff)
    return f' (did you mean "{one_line(by_case[close[0]])}"?)' if close else ""
