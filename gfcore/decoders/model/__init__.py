"""The model decoder: bit-exact recovery below full rank. See docs/model-decoder.md."""

from gfcore.decoders.model.decoder import ModelDecoder
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.warming import warm_up

__all__ = ["ModelDecoder", "Search", "warm_up"]
