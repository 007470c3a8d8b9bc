"""The embedded code: a window as a string of bytes, of which every prefix is an approximation.

- The `coder` is a binary range coder. A reader stops at the first bit that the missing bytes could
  change. Zeros at the end of a string are left off.
- The `header` holds the gaps, a common divisor of counts, the level in eighths of an octave, and
  the mean.
- The `transform` takes local cosines in 1, 3, 5, 9 or 15 blocks, as suits the window, of at most
  512 samples each. Lifting makes it reversible on counts.
- The bit `planes` follow, the most useful bits first, with probabilities from the neighbours in
  time and frequency. For counts the last plane is lossless.
- Where planes would be longer than the encoder's estimate of a FLAC frame, they end early or are
  left out. The counts then follow one by one, under an adaptive `forecast` or as differences in
  `rice` codes.
- The last byte of each bounded layer states the error there, which the encoder measures by
  decoding. docs/packets.md gives its values.

Decoding uses only arithmetic that IEEE 754 fixes to the last bit. Any bytes decode, in time and
memory that the window's length bounds; `tests/fuzz_embedded.py` is the fuzz target.

Ending the planes early keeps lossless strings short, but can leave next to nothing in the first
layers. Take four sensors of brady, low-passed at 5 Hz and scaled to 16 bits: in 34 of their 64
windows the first 75 bytes give under 10 dB, where bit planes would give 37 dB or more.
"""

import numpy as np

from gfcore.sources.embedded.code import Approximation, EmbeddedCode
from gfcore.sources.embedded.coder import writer
from gfcore.sources.embedded.edges import fit_edges
from gfcore.sources.embedded.forecast import code_counts
from gfcore.sources.embedded.transform import transform

__all__ = ["Approximation", "EmbeddedCode", "warm_up"]


def warm_up(counts: bool) -> None:
    """Compile or load the kernels that a code for counts, or for floats, calls."""
    EmbeddedCode((8,), counts).encode(np.arange(40.0))
    if counts:
        # The encoder tries these only for the few windows that bit planes code badly.
        fit_edges(np.arange(40.0), transform(40, 1))
        code_counts(writer(8), np.zeros(1, np.int64), 0.0, 1.0, np.zeros(0))
