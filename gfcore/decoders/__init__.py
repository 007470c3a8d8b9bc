"""The decoders of sensor arrays, by the names that scenarios use."""

from collections.abc import Callable

from gfcore.decoders.base import Decoder, Sources
from gfcore.decoders.exact import ExactDecoder
from gfcore.decoders.mle import MAX_CANDIDATES, MleDecoder
from gfcore.decoders.model import ModelDecoder
from gfcore.decoders.similarity import SimilarityDecoder

DECODERS: dict[str, Callable[[Sources], Decoder]] = {
    "exact": ExactDecoder,
    "similarity": SimilarityDecoder,
    "mle": MleDecoder,
    "model": ModelDecoder,
}


def make_decoder(name: str, sources: Sources, *, max_candidates: int = MAX_CANDIDATES) -> Decoder:
    """Build a decoder for one cluster. Only "mle" heeds `max_candidates`."""
    if name not in DECODERS:
        raise ValueError(f'no decoder "{name}": choose from {", ".join(DECODERS)}')
    return MleDecoder(sources, max_candidates) if name == "mle" else DECODERS[name](sources)
