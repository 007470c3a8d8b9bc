"""From a Python caller's arguments to a `Request`, which holds only what TOML could."""

import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from launch.errors import ScenarioError
from launch.scenario import supplied
from launch.scenario.supplied import Supplied

PathLike: TypeAlias = str | os.PathLike[str]
#: A bundled scenario's name, a TOML file, or the same tables as a dict.
ScenarioLike: TypeAlias = PathLike | Mapping[str, Any] | None
#: Keys such as "network.loss", or nested tables, each with its value.
Overrides: TypeAlias = Mapping[str, Any] | None


class Inputs:
    """A scenario and its overrides as plain data, and the signals that they name."""

    def __init__(self, scenario: Any, overrides: Any, **source: Any) -> None:
        if not isinstance(overrides, Mapping | None):
            raise ScenarioError(
                f'overrides are a dict such as {{"network.loss": 0.2}}, not {overrides!r:.60}'
            )
        if unknown := sorted(set(source) - set(supplied.KEYS)):
            raise TypeError(f"unexpected keyword argument '{unknown[0]}'; keys go in the overrides")
        settings = dict(_dotted(overrides or {}))
        settings |= {f"source.{key}": value for key, value in source.items() if value is not None}
        written: dict[str, Any] = {}
        if isinstance(scenario, Mapping):
            written = dict(_dotted(scenario))
        elif supplied.is_data(scenario):
            written = {"source.waveforms": scenario}
        elif not isinstance(scenario, str | os.PathLike | None):
            raise ScenarioError(f"a scenario is a name, a path or a dict, not {scenario!r:.60}")
        self.held: list[Supplied] = []
        self._waveforms = (written | settings).get("source.waveforms")
        self.settings = {key: self._value(key, value) for key, value in settings.items()}
        self.scenario: str | dict[str, Any] | None = None
        if isinstance(scenario, str | os.PathLike):
            self.scenario = os.fspath(scenario)
        elif scenario is not None:
            self.scenario = {key: self._value(key, value) for key, value in written.items()}

    def axes(self, vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
        """A sweep's axes, each value once."""
        axes = {}
        for key, values in vary.items():
            listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
            items = [self._value(key, value) for value in values] if listed else []
            if not items:
                raise ScenarioError(f'vary "{key}" needs a list of values, not {values!r:.60}')
            axes[key] = list({repr(item): item for item in items}.values())
        return axes

    def _value(self, key: str, value: Any) -> Any:
        """One key's value as plain data. Signals are kept in `held`, and stand there by name."""
        table, _, name = key.partition(".")
        if table != "source" or name not in supplied.KEYS or not supplied.is_data(value):
            return plain(value)
        self.held.append(supplied.supply(name, value, self._waveforms))
        return self.held[-1].name


def plain(value: Any) -> Any:
    """NumPy's numbers, tuples, paths and ObsPy's times as the types that TOML has."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__name__ == "UTCDateTime":
        return value.datetime.replace(tzinfo=UTC)
    if not isinstance(value, str | int | float | date | None):
        hint = "; register it, and give its name" if callable(value) else ""
        raise ScenarioError(f"a key takes numbers, text, lists and dicts, not {value!r:.60}{hint}")
    return value


def as_path(path: PathLike | None) -> Path | None:
    """Absolute, so that a result still finds its folder after a change of directory."""
    return None if path is None else Path(path).expanduser().absolute()


def _dotted(data: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Open nested tables, so that {"network": {"loss": 0.2}} leaves its other keys alone."""
    for key, value in data.items():
        if not isinstance(key, str):
            raise ScenarioError(f'a key is text such as "network.loss", not {key!r}')
        dotted = prefix + key
        if not isinstance(value, Mapping) or dotted == "source.stations":
            yield dotted, value
        elif "." not in dotted or (value and all(str(name).isidentifier() for name in value)):
            yield from _dotted(value, f"{dotted}.")
        else:
            # Its keys are data, such as trace ids, whose dots part nothing.
            yield dotted, value
