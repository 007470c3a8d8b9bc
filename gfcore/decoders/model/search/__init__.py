"""The solutions of a sample's equations that lie nearest to a forecast, in either kind of field."""

from gfcore.decoders.model.search.shortlist import Effort
from gfcore.decoders.model.search.solutions import Search

__all__ = ["Effort", "Search"]
