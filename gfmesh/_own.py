"""Finds our own packages, even where a user's `nodes.py`, `broker.py` or `launch.py` hides them.

Those names then stay the user's. Ours are loaded as `gfmesh._own.nodes` and so on, and their import
statements are redirected there. Without a clash, nothing is renamed or redirected.
"""

import builtins
import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_INTERNAL = ("launch", "nodes", "broker")
_ROOT = Path(__file__).parents[1]
#: This makes the module a package, whose members are the folders beside `gfmesh`.
__path__ = [str(_ROOT)]


def load(name: str) -> ModuleType:
    """Import one of our modules."""
    if other := _stranger("gfcore"):
        raise ImportError(f"{other} hides the package gfcore, which gfmesh needs; rename it")
    renamed = f"{__name__}.launch" in sys.modules or any(map(_stranger, _INTERNAL))
    if renamed and name.partition(".")[0] in _INTERNAL:
        name = f"{__name__}.{name}"
    return importlib.import_module(name)


def _stranger(package: str) -> str | None:
    """What `import package` gives, if that is not ours."""
    if package in sys.modules:
        origin = getattr(sys.modules[package], "__file__", None)
    else:
        origin = getattr(importlib.util.find_spec(package), "origin", None)
    ours = origin and Path(origin).resolve() == (_ROOT / package / "__init__.py").resolve()
    return None if ours else origin or f'the module "{package}"'


def _redirected_import(
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    package = name.partition(".")[0]
    if level or package not in _INTERNAL:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{__name__}.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[f"{__name__}.{package}"]


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _redirected_import}
        super().exec_module(module)


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(f"{__name__}."):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec


# Always, since a worker may be sent objects by a process in which they are renamed.
sys.meta_path.insert(0, _Finder)
