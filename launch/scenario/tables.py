"""What every table of a scenario is made of, and how its unused keys are found.

A `Table` is frozen and strict, and refuses unknown keys. TOML has no null, so the text "none"
stands for it. An `Entry` is a table in a list, in which only the keys that are written count.

A key that differs from its default, and that nothing reads while a run is prepared, can have no
effect. A `Watched` table records which of its keys are read, and `unread_notes` reports the rest.
Code therefore needs only to read a key on the path that uses it, and nowhere else.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from launch.errors import suggestion
from nodes.specs import MAX_BUDGET

Share: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Seconds: TypeAlias = Annotated[float, Field(ge=0, le=1e7)]
Positive: TypeAlias = Annotated[float, Field(gt=0, le=1e9)]
Metres: TypeAlias = Annotated[float, Field(ge=-1e9, le=1e9)]
Budget: TypeAlias = Annotated[int, Field(ge=0, le=MAX_BUDGET)]
Bytes: TypeAlias = Annotated[int, Field(ge=0, le=1 << 30)]
Redundancy: TypeAlias = Annotated[float, Field(ge=0, le=50)]
Pair: TypeAlias = Annotated[list[float], Field(min_length=2, max_length=2)]
#: Short enough to be a file name in any script.
Name: TypeAlias = Annotated[str, Field(min_length=1, max_length=50)]
Names: TypeAlias = str | list[str]
#: What a scenario passes on to a scheme, a loss model or a topology, whose own code checks it.
Options: TypeAlias = dict[str, JsonValue]

#: By a table's class and key: True if it was read, and False if its value was then set aside.
_USED: ContextVar[dict[tuple[type, str], bool] | None] = ContextVar("used", default=None)


def one_of(name: str, registry: Collection[str]) -> str:
    """Return the name if the registry has it now. Plug-ins may add to a registry at any time."""
    if name not in registry:
        raise ValueError(f"must be one of {', '.join(registry)}{suggestion(name, registry)}")
    return name


def key(default: Any, description: str, **checks: Any) -> Any:
    return Field(default, description=description, **checks)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _none_is_null(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {name: None if value == "none" else value for name, value in data.items()}

    def under(self, entry: BaseModel | None) -> Self:
        """This table, with the keys that an entry writes in place of its own."""
        written = entry.model_fields_set & set(type(self).model_fields) if entry else ()
        return self.model_copy(update={name: getattr(entry, name) for name in written})


class Entry(Table):
    """An entry of a list, in which only the keys that are written count."""

    @model_serializer(mode="wrap")
    def _only_written(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        written = self.model_fields_set | {fields[name].alias for name in self.model_fields_set}
        return {name: value for name, value in serialise(self).items() if name in written}


class Watched(BaseModel):
    """A table whose reads are recorded. A scenario has one of each class, so the class names it."""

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
