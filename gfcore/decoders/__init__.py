"""Our decoders, by the names that scenarios use. The large ones are imported when first built."""

from functools import partial
from typing import TYPE_CHECKING

from gfcore.decoders import mle
from gfcore.decoders.base import Decoder, Sources
from gfcore.decoders.exact import ExactDecoder
from gfcore.decoders.registry import (
    DECODERS,
    DecoderKind,
    decoder_kind,
    decoder_names,
    make_decoder,
)
from gfcore.decoders.similarity import SimilarityDecoder
from gfcore.fields import Field

if TYPE_CHECKING:
    from gfcore.video import PatchGrid, VideoDecoder

__all__ = ["DECODERS", "DecoderKind", "decoder_kind", "decoder_names", "make_decoder"]


def _similarity_for_video(grid: "PatchGrid") -> "VideoDecoder":
    from gfcore.video.similarity import SimilarityVideoDecoder

    return SimilarityVideoDecoder(grid)


def _model(sources: Sources) -> Decoder:
    from gfcore.decoders.model import ModelDecoder

    return ModelDecoder(sources)


def _model_for_video(grid: "PatchGrid") -> "VideoDecoder":
    from gfcore.video.model import ModelVideoDecoder

    return ModelVideoDecoder(grid)


def _warm_up_model(field: Field) -> None:
    from gfcore.decoders.model import warm_up

    warm_up(field)


_ours = partial(DecoderKind, trusted=True)
DECODERS.update(
    exact=_ours(ExactDecoder),
    similarity=_ours(SimilarityDecoder, video=_similarity_for_video),
    mle=_ours(mle.MleDecoder, refuses=mle.refuses, warm_up=mle.warm_up),
    model=_ours(_model, video=_model_for_video, warm_up=_warm_up_model, rateless=True),
)
