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

The rank needed is (`rank_share` + 0.001)·N rounded down, so 0.666 means two thirds. It is raised
where it would leave a sensor under 1.4 bits a symbol: at 10 bits, three sensors or fewer need full
rank. Sources that share rows need `rank_share` of their own number.

These properties and limits follow:

- It never clips, at any offset, drift or dynamic range.
- Prediction never makes a window worse, because the sensor also codes without it and sends the
  better result.
- No sample of a bit-exact window is further from the input than `error_bound` in `windows.csv`,
  which is half the largest step. Integers come back unchanged where the step is under 1.
- Side information travels in the payload. With 30 sensors at 10 bits and shares of 2/3, 1/2 and
  2/5, a window of 300 samples takes 321, 329 and 338 symbols. A window of 100 takes 116, 122 and
  129.
- Correlation between sensors is not used. Regression on two neighbours would shrink a sensor's
  prediction errors by only 0.15 bit on brady, and by under 0.1 on the other four recordings.
- One sample far from its prediction, as at an abrupt cut, coarsens the step of its whole block,
  most of all at low shares. An offset of a million times the noise costs about 1 dB.
"""

from gfcore.sources.adaptive.coder import AdaptiveRange, warm_up
from gfcore.sources.adaptive.receiver import AdaptiveDecoder, Restored

__all__ = ["AdaptiveDecoder", "AdaptiveRange", "Restored", "warm_up"]
