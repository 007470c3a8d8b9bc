"""Network coding on arrays."""

from gfcore.fields import make_field

__all__ = ["make_field"]
