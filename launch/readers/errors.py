"""How readers word their refusals and their notes."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from errno import EACCES, ENOENT, ENOSPC

from launch.errors import one_line, suggestion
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


def loose_suggestion(name: str, known: Iterable[str]) -> str:
    """A `suggestion` for names such as station codes, which are too short to share many letters."""
    return suggestion(name, known, cutoff=0.5)
