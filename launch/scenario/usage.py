"""Which of a scenario's keys are used, found by watching which of them are read.

A key that differs from its default, and that nothing reads while a run is prepared, can have no
effect. So code should read a key only on the path that uses it, and then needs to say no more.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from pydantic import BaseModel

#: By a table's class and key: True if it was read, and False if its value was then set aside.
_USED: ContextVar[dict[tuple[type, str], bool] | None] = ContextVar("used", default=None)


class Watched(BaseModel):
    """A table of which a scenario has one, so that its class stands for it and for its copies."""

    # With this in sight, a type checker would allow any attribute.
    if not TYPE_CHECKING:

        def __getattribute__(self, name):
            if (used := _USED.get()) is not None:
                used.setdefault((type(self), name), True)
            return super().__getattribute__(name)


@contextmanager
def watching() -> Iterator[None]:
    """Record what is read of `Watched` tables. It also serves as a decorator."""
    token = _USED.set({})
    try:
        yield
    finally:
        _USED.reset(token)


def set_aside(table: Watched, *keys: str) -> None:
    """Say that these keys had to be read, but that their values are not used."""
    if (used := _USED.get()) is not None:
        used.update({(type(table), key): False for key in keys})


def unread_notes(place: str, table: Watched, but: Collection[str] = ()) -> list[str]:
    """A note for each key of a table that has not been read, `but` those that are read later."""
    used = _USED.get() or {}
    unread = (key for key in changed(table) if not used.get((type(table), key)))
    return [no_effect(place, table, key) for key in unread if key not in but]


def changed(table: BaseModel) -> dict[str, object]:
    """The keys that differ from their defaults, without reading them.

    Which keys were written says less: `init` writes defaults, and a stored scenario has every key.
    """
    fields = type(table).model_fields
    return {key: value for key, value in vars(table).items() if value != fields[key].default}


def no_effect(place: str, table: BaseModel, key: str) -> str:
    """The note. A key's description says when it applies, so it gives the cause and the way out."""
    meaning = type(table).model_fields[key].description
    return f"{place}.{key} does nothing in this scenario, and is ignored. Its meaning: {meaning}"
