"""Carries plug-ins to a process that was not forked from this one: a run's own, or Dask's."""

import io
import marshal
import pickle
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from launch.errors import ScenarioError
from launch.plugins import Plugin, install

#: Each plug-in's name in messages, and its pickle.
Shipment = list[tuple[str, bytes]]

#: Code that every process has.
_SHARED = [
    Path(sysconfig.get_path("stdlib")),
    *(Path(__file__).parents[1] / name for name in ("gfcore", "broker", "nodes", "launch")),
]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps the names of source files, which cloudpickle drops, for messages about failures."""

    @classmethod
    def dumps(cls, plugin: Plugin) -> bytes:
        cls(file := io.BytesIO()).dump(plugin)
        return file.getvalue()

    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, CodeType):
            return marshal.loads, (marshal.dumps(thing),)
        return super().reducer_override(thing)


def pack(needed: Iterable[Plugin], optional: Iterable[Plugin] = ()) -> Shipment:
    """Pickle plug-ins. An optional one that cannot be pickled is left behind."""
    needed, shipment = list(needed), []
    for plugin in [*needed, *(other for other in optional if other not in needed)]:
        try:
            with _by_value(_loose_modules(plugin)):
                shipment.append((str(plugin), _Pickler.dumps(plugin)))
        except Exception as error:
            if plugin in needed:
                raise ScenarioError(
                    f"{plugin} cannot be sent to another process ({error}); make such objects "
                    "inside its methods, or install it as a package"
                ) from None
    return shipment


def unpack(shipment: Shipment) -> None:
    for name, data in shipment:
        try:
            plugin = pickle.loads(data)
        except Exception as error:
            raise ScenarioError(
                f"{name} cannot be loaded where it is to run ({type(error).__name__}: {error}); "
                "install what it imports there"
            ) from None
        install(plugin)


def _loose_modules(plugin: Plugin) -> list[ModuleType]:
    """Its module and those beside it, unless installed: the other process could not import them."""
    folder = _folder(sys.modules.get(getattr(plugin.thing, "__module__", "")))
    if folder is None or {"site-packages", "dist-packages"} & set(folder.parts):
        return []
    if any(map(folder.is_relative_to, _SHARED)):
        return []
    modules = list(sys.modules.items())
    return [m for name, m in modules if _folder(m) == folder and name == m.__name__]


def _folder(module: object) -> Path | None:
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return Path(file).parent if isinstance(file, str) and file.endswith(".py") else None


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    fresh = [m for m in modules if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in fresh:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in fresh:
            cloudpickle.unregister_pickle_by_value(module)
