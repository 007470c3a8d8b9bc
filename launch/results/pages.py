"""Filling HTML templates. Every value is escaped, so names from users' files stay text."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from jinja2 import Environment, PackageLoader, StrictUndefined

Filters: TypeAlias = Mapping[str, Callable[..., Any]]


def render_page(package: str, template: str, filters: Filters, **values: object) -> str:
    """Fill a template that lies in the folder of `package`."""
    environment = Environment(
        loader=PackageLoader(package, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= filters
    return environment.get_template(template).render(**values)
