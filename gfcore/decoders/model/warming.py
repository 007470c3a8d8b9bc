"""Compiles the decoder's kernels ahead of their first use."""

import numpy as np

from gfcore.decoders.model.cold_start.carries import find_smooth_start
from gfcore.decoders.model.prediction.predictor import Predictor
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.stream import Stream
from gfcore.decoders.model.tracking.beam import track
from gfcore.fields import Field


def warm_up(field: Field) -> None:
    """Compile, or load from the cache, every kernel that the model decoder uses in `field`."""
    positions = np.eye(2)
    stream = Stream(np.zeros((8, 0)), np.zeros((8, 2)), np.zeros(2), positions, top=1.0)
    search = Search(field, np.ones((1, 2), field.dtype))
    # So vague a forecast leaves the sample in doubt, which reaches the most code.
    track(stream[:1], Predictor(positions, 1e20 * np.eye(2)), search)
    find_smooth_start(stream, search, len(stream))
