"""Carries plug-ins to a process that was not forked from this one: a run's own, or Dask's."""

import pickle
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import cloudpickle

from launch.errors import ScenarioError
from launch.plugins import Plugin, install

#: Each plug-in's name in messages, and its pickle.
Shipment = list[tuple[str, bytes]]

_OURS = Path(__file__).parents[1]


def pack(needed: Iterable[Plugin], optional: Iterable[Plugin] = ()) -> Shipment:
    """Pickle plug-ins. An optional one that cannot be pickled is left behind."""
    needed, shipment = list(needed), []
    for plugin in [*needed, *(other for other in optional if other not in needed)]:
        try:
            with _by_value(list(_loose_modules(plugin))):
                shipment.append((str(plugin), cloudpickle.dumps(plugin)))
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


def _loose_modules(plugin: Plugin) -> Iterator[ModuleType]:
    """Its module and those beside it, unless installed: the other process could not import them."""
    home = sys.modules.get(getattr(plugin.thing, "__module__", ""))
    if not (file := getattr(home, "__file__", None)):
        return
    folder = Path(file).parent
    installed = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    packaged = "site-packages" in folder.parts or any(map(folder.is_relative_to, installed))
    if packaged or any(
        folder.is_relative_to(_OURS / p) for p in ("gfcore", "nodes", "broker", "launch")
    ):
        return
    for name, module in list(sys.modules.items()):
        other = isinstance(module, ModuleType) and vars(module).get("__file__")
        if (
            other
            and name == module.__name__
            and other.endswith(".py")
            and Path(other).parent == folder
        ):
            yield module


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
