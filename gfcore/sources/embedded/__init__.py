"""The embedded code: a window as bytes of which every prefix is an approximation.

A string is a `header` and the bit `planes` of a `transform`, through one range `coder`. For counts
the last plane is lossless, or else they follow in turn, by `forecast` or in `rice` codes. The last
byte of each layer states the error there.
"""

import numpy as np

from gfcore.sources.embedded.code import Approximation, EmbeddedCode

__all__ = ["Approximation", "EmbeddedCode", "warm_up"]


def warm_up(counts: bool) -> None:
    """Compile or load the kernels that a code for counts, or for floats, calls."""
    # A ramp is what bit planes do worst, so that counts take every way.
    EmbeddedCode((8,), counts).encode(np.arange(40.0))
