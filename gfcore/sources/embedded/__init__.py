"""The embedded code: a window as bytes of which every prefix is an approximation.

A string is a `header` and the bit `planes` of a `transform`, through one range `coder`. For counts
the last plane is lossless, or else they follow in turn, by `forecast` or in `rice` codes. The last
byte of each layer states the error there.
"""

import numpy as np

from gfcore.sources.embedded.code import Approximation, EmbeddedCode
from gfcore.sources.embedded.coder import writer
from gfcore.sources.embedded.forecast import code_counts

__all__ = ["Approximation", "EmbeddedCode", "warm_up"]


def warm_up(counts: bool) -> None:
    """Compile or load the kernels that a code for counts, or for floats, calls."""
    EmbeddedCode((8,), counts).encode(np.arange(40.0))
    if counts:
        # The encoder tries this only for the few windows that bit planes code badly.
        code_counts(writer(8), np.zeros(1, np.int64), 0.0, 1.0, np.zeros(0))
