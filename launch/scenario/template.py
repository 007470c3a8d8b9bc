"""A first scenario file, commented from the schema so that the two cannot disagree."""

import json
import textwrap
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from typing import Any

from pydantic import BaseModel

from launch.scenario.schema import Scenario

#: The keys that a new user meets, by table. The value shown is the default, or else this example.
_SHOWN: dict[str, dict[str, object]] = {
    "": {"seed": None, "speed": 10},
    "source": {"stations": "stations.csv", "channel": "*Z", "start": 0, "end": 60},
    "coding": {"field": None, "bits": 10, "discard_bits": None, "range": "adaptive", "window": 300},
    "network": {"feedback": None, "topology": None, "loss": None, "burst": 3, "delay": None},
    "relay": {"redundancy": None},
    "receiver": {"decoder": None, "timeout": None, "max_rank": 20},
}
_FOR_VIDEO: dict[str, dict[str, object]] = {
    "source": {"frames": 24},
    "coding": {"field": None, "bits": 8, "discard_bits": None, "window": 3, "patch": None},
    "receiver": {"decoder": None, "timeout": None, "max_rank": 2},
}
#: Under `auto`, the keys that are its to choose, or that only the paper's kind of scheme uses. They
#: are commented out, so that none looks like the user's choice.
_LEFT_TO_AUTO = {"field", "discard_bits", "redundancy", "decoder"}
_BESIDE_AUTO = (
    "# If your links work both ways, also set feedback = true below: lost packets are then resent."
)


def render(chosen: Mapping[str, Any], heading: list[str]) -> str:
    """TOML in which the `chosen` keys are set, and the commonest others are commented out."""
    lines = [f"# {line}" for text in heading for line in textwrap.wrap(text, 98)]
    shown = _SHOWN | (_FOR_VIDEO if "video" in chosen.get("source", {}) else {})
    tables = {name: values for name, values in chosen.items() if isinstance(values, dict)}
    tables[""] = {name: value for name, value in chosen.items() if name not in tables}
    left_out = _LEFT_TO_AUTO if chosen.get("auto") else set()
    # The network comes first, so that feedback stands beside auto.
    for table in dict.fromkeys(["", "network", *shown, *tables]):
        model = Scenario.model_fields[table].annotation if table else Scenario
        assert isinstance(model, type) and issubclass(model, BaseModel)
        lines += ["", f"[{table}]"] if table else [""]
        lines += _keys(model, tables.get(table, {}), shown.get(table, {}), left_out)
    return "\n".join(lines) + "\n"


def _keys(
    model: type[BaseModel],
    chosen: Mapping[str, object],
    examples: Mapping[str, object],
    left_out: Collection[str],
) -> Iterator[str]:
    for name in {**chosen, **examples}:
        field = model.model_fields[name]
        yield from (f"# {line}" for line in textwrap.wrap(field.description or "", 98))
        yield from [_BESIDE_AUTO] * (name == "auto")
        value = chosen.get(name, field.default)
        if name in chosen or (value is not None and name not in left_out):
            yield f"{name} = {as_toml(value)}"
        else:
            yield f"#{name} = {as_toml(examples[name] if value is None else value)}"


def as_tables(keys: Mapping[str, object]) -> str:
    """Dotted keys as TOML, each under the heading of its table."""
    tables: dict[str, list[str]] = {"": []}
    for dotted, value in keys.items():
        table, _, name = dotted.rpartition(".")
        tables.setdefault(table, [f"[{table}]"]).append(f"{name} = {as_toml(value)}")
    return "\n".join(line for lines in tables.values() for line in lines)


def as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    if isinstance(value, date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
