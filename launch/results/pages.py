"""Filling HTML templates. Every value is escaped, so names from users' files stay text."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias

from jinja2 import Environment, FileSystemBytecodeCache, FileSystemLoader, StrictUndefined, Template

# Not found by import: beside a user's own launch.py, this package goes by another name.
_ROOT = Path(__file__).parents[2]

Filters: TypeAlias = Mapping[str, Callable[..., Any]]


def render_page(package: str, template: str, filters: Filters, **values: object) -> str:
    """Fill a template that lies in the folder of `package`."""
    return _template(package, template, tuple(filters.items())).render(**values)


# A live run renews its page every few seconds.
@lru_cache(maxsize=4)
def _template(package: str, name: str, filters: tuple[tuple[str, Any], ...]) -> Template:
    folder = _ROOT.joinpath(*package.split("."))
    # Compiling takes as long as scoring ten thousand windows, so it is kept beside Python's own.
    cache = folder / "__pycache__"
    with suppress(OSError):
        cache.mkdir(exist_ok=True)
    environment = Environment(
        loader=FileSystemLoader(folder),
        bytecode_cache=FileSystemBytecodeCache(str(cache)) if os.access(cache, os.W_OK) else None,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= filters
    return environment.get_template(name)
