"""From a file name and `--set` options to a checked scenario whose paths are absolute."""

import copy
import glob
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from launch.errors import ScenarioError, suggestion
from launch.readers.access import read_text
from launch.scenario.bundled import BUNDLED, bundled_files
from launch.scenario.schema import ORIGINS, Scenario
from launch.scenario.supplied import PREFIX

MAX_SCENARIO_BYTES = 16 << 20
_PATH_KEYS = ("source.waveforms", "source.video", "source.stations", "network.trace")

Model = TypeVar("Model", bound=BaseModel)


def load_scenario(
    scenario: str | Mapping[str, Any] | None, settings: Mapping[str, Any] | None = None
) -> Scenario:
    """Check a TOML file, a bundled scenario (by default the demo) or a dict, under settings."""
    if isinstance(scenario, Mapping):
        data: dict[str, Any] = {}
        folder, place = Path.cwd(), "scenario"
        for dotted, value in scenario.items():
            assign(data, dotted, value)
    else:
        path = find_scenario(scenario)
        data, folder, place = _read_toml(path), path.absolute().parent, scenario or "demo"
    _drop_replaced_source(data, settings or {}, folder == BUNDLED.absolute())
    for dotted, value in (settings or {}).items():
        assign(data, dotted, _from_here(value) if dotted in _PATH_KEYS else value)
    return scenario_from(data, folder, place)


def find_scenario(name: str | None) -> Path:
    bundled = bundled_files()
    if name is None:
        return bundled["demo"]
    if Path(name).is_file():
        return Path(name)
    if name in bundled:
        return bundled[name]
    raise ScenarioError(f'no scenario file "{name}"; the bundled ones are {", ".join(bundled)}')


def _read_toml(path: Path) -> dict[str, Any]:
    if path.stat().st_size > MAX_SCENARIO_BYTES:
        raise ScenarioError(f"{path}: a scenario is a TOML file of at most 16 MiB")
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        hint = " (write a path with / or in single quotes)" if "\\" in str(error) else ""
        raise ScenarioError(f"{path}: not valid TOML: {error}{hint}") from None


def _drop_replaced_source(data: dict[str, Any], settings: Mapping[str, Any], bundled: bool) -> None:
    """Drop a scenario's source where the settings give one of another sort.

    Between files nothing is dropped: the keys that say how to read them may well be meant.
    """
    source = data.get("source")
    if not isinstance(source, dict):
        return
    if isinstance(source.get("synthetic"), str):
        source["synthetic"] = {"kind": source["synthetic"]}
    for dotted, value in settings.items():
        table, origin, *_ = (*dotted.split("."), "")
        if table != "source" or origin not in ORIGINS or value in (None, "none"):
            continue
        earlier = set(ORIGINS) & set(source)
        in_memory = isinstance(value, str) and value.startswith(PREFIX)
        if not in_memory and (earlier == {origin} or {origin, *earlier} <= {"waveforms", "video"}):
            continue
        # A synthetic source's other keys mean nothing to files, nor theirs to it.
        drop_all = earlier and (bundled or "synthetic" in {origin, *earlier})
        for name in list(source) if drop_all else earlier:
            del source[name]


def parse_settings(options: Sequence[str]) -> dict[str, Any]:
    """Read `KEY=VALUE` options. A value is TOML, or else plain text."""
    settings = {}
    for option in options:
        dotted, equals, text = option.partition("=")
        if not equals or not dotted.strip():
            raise ScenarioError(f'"{option}" is not KEY=VALUE, such as network.loss=0.2')
        settings[dotted.strip()] = parse_value(text)
    return settings


def parse_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def assign(data: dict[str, Any], dotted: str, value: Any) -> None:
    """Set `network.loss` or `network.links.0.loss` in a scenario's data."""
    *parents, last = dotted.split(".")
    table: Any = data
    try:
        for part in parents:
            if isinstance(table, dict) and table.get(part) is None:
                table[part] = {}
            table = table[int(part) if isinstance(table, list) else part]
        if value == "none" and parents == ["source"]:
            table.pop(last, None)
        else:
            table[int(last) if isinstance(table, list) else last] = copy.deepcopy(value)
    except (AttributeError, IndexError, TypeError, ValueError):
        raise ScenarioError(
            f"cannot set {dotted}: the scenario has no such table or entry"
        ) from None


def validated(model: type[Model], data: object, place: str) -> Model:
    """Validate, and turn the first fault into one message that names its key."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise ScenarioError(f"{place}: {_describe(model, error)}") from None


def _describe(model: type[BaseModel], error: ValidationError) -> str:
    faults = error.errors(include_url=False)
    fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
    dotted, table = _locate(model, fault["loc"])
    if fault["type"] == "extra_forbidden":
        word = str(fault["loc"][-1])
        hint = suggestion(word, _keys(table))
        homes = [home for home in _dotted_keys(model) if home.rpartition(".")[2] == word]
        # The same key in another table is the surest guess; a table of that name is not.
        if homes and ("." in homes[0] or not hint):
            hint = f' (did you mean "{homes[0]}"?)'
        return f'unknown key "{dotted}"{hint}'
    # A key that takes several types fails once for each of them.
    reasons = dict.fromkeys(
        "a table" if f["type"] == "model_type" else f["msg"].removeprefix("Input should be ")
        for f in faults
        if _locate(model, f["loc"])[0] == dotted
    )
    reason = " or ".join(reasons).replace("Value error, ", "")
    if not fault["msg"].startswith("Input should be "):
        shown = "" if isinstance(fault["input"], dict) else f" = {_shown(fault['input'])}"
        return f"{dotted}{shown}: {reason}" if dotted else reason
    return f"{dotted} must be {reason}, not {_shown(fault['input'])}"


def _shown(value: object) -> str:
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _keys(model: type[BaseModel]) -> dict[str, type[BaseModel] | None]:
    """A table's keys, each with the table that it holds, if it holds one or a list of them."""
    keys: dict[str, type[BaseModel] | None] = {}
    for name, field in model.model_fields.items():
        kinds = (field.annotation, *get_args(field.annotation))
        tables = (k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel))
        keys[field.alias or name] = next(tables, None)
    return keys


def _dotted_keys(model: type[BaseModel]) -> Iterator[str]:
    """The keys at the top and in the tables there."""
    for name, table in _keys(model).items():
        yield name
        yield from (f"{name}.{inner}" for inner in (_keys(table) if table else ()))


def _locate(model: type[BaseModel], path: tuple[int | str, ...]) -> tuple[str, type[BaseModel]]:
    """The dotted key at pydantic's path, without its names for types, and the table it is in."""
    parts = []
    for part in path:
        parts.append(str(part))
        if isinstance(part, str):
            inner = _keys(model).get(part)
            if inner is None:
                break
            model = inner
    return ".".join(parts), model


def _from_here(value: Any) -> Any:
    """On the command line a path is relative to the working folder, if it names anything there."""
    if isinstance(value, list):
        return [_from_here(item) for item in value]
    if isinstance(value, str) and value and "://" not in value:
        if Path(value).exists():
            return str(Path(value).absolute())
        if next(glob.iglob(value), None):  # noqa: PTH207 (Path.glob takes no absolute pattern)
            return str(Path(glob.escape(str(Path.cwd()))) / value)
    return value


def scenario_from(written: dict[str, Any], folder: Path, place: str) -> Scenario:
    """Check a scenario's data, whose paths are relative to `folder`. Errors begin with `place`."""
    scenario = validated(Scenario, written, place)
    source = scenario.source.resolved(folder)
    if all(getattr(source, origin) is None for origin in ORIGINS):
        stations = source.stations or "brady/stations.csv"
        demo = source.model_copy(update={"waveforms": "brady/brady.mseed", "stations": stations})
        source = demo.resolved(BUNDLED)
    data = scenario.model_copy(update={"source": source}).as_data()
    for table in (data["network"], *data["network"]["links"], *data["timeline"]):
        if table.get("trace") is not None:
            table["trace"] = str(folder / Path(table["trace"]).expanduser())
    return Scenario.model_validate(data)
