"""What every table of a scenario is made of. TOML has no null, so "none" stands for it."""

from collections.abc import Collection
from typing import Annotated, Any, Self, TypeAlias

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


def one_of(name: str, registry: Collection[str]) -> str:
    """The name, if a registry that plug-ins may add to has it now."""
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
        """These keys, with those of them that an entry writes laid over."""
        written = entry.model_fields_set & set(type(self).model_fields) if entry else ()
        return self.model_copy(update={name: getattr(entry, name) for name in written})


class Entry(Table):
    """An entry of a list, in which only the keys that are written count."""

    @model_serializer(mode="wrap")
    def _only_written(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        written = self.model_fields_set | {fields[name].alias for name in self.model_fields_set}
        return {name: value for name, value in serialise(self).items() if name in written}
