"""The adaptive range: each sensor picks its own resolution as it goes.

docs/adaptive.md describes its use, and docs/packets.md its payload.

K equations over a field of order q carry K·log₂ q bits a column. They single out N symbols if all
of those lie within a few steps of the field's centre. Each sensor makes its symbols so by adaptive
DPCM, knowing nothing of the other sensors. This is the paper's choice of how many bits to discard,
made again for each block of 20 samples.

1. `prediction`. The sensor subtracts the window's median, and fits a linear predictor of up to 16
   lags by Burg's method.
2. `steps`. Each sample becomes one symbol: its prediction error, rounded to the block's step. Steps
   come in thirds of an octave, and give the least error within the sensor's `allowance`.
3. `coder`. The sensor codes the window with a bold predictor, with a safe one that amplifies less
   noise, and with none. It restores each coding and keeps the one with the least squared error. All
   three stay within the same load, and so decode from the same rank.
4. Each sensor sends its symbols in an order of its own, so that an onset does not load all sensors
   in one column.
5. The model decoder takes the solution of each column that lies nearest the centre. If the digest
   refuses the result, it tries up to 256 combinations of runners-up.

Symbols that are only nearly right restore to nothing. So where a decoder estimates, `receiver`
returns the sensor's latest recovered mean, plus what its recovered neighbours say.
"""

from gfcore.sources.adaptive.coder import AdaptiveRange, warm_up
from gfcore.sources.adaptive.receiver import AdaptiveDecoder, Restored

__all__ = ["AdaptiveDecoder", "AdaptiveRange", "Restored", "warm_up"]
