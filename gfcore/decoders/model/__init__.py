"""The model decoder: bit-exact recovery below full rank. See docs/decoders.md for its use.

K equations over GF(q) carry K·log₂ q bits a sample. If that exceeds the sensors' entropy after
prediction by a margin, only one solution looks like the signal. These steps search for it:

1. `splitting`. Sources that share rows form a block, and each block is recovered and verified
   alone. A sensor that is in no equation therefore costs no other sensor anything.
2. `prediction`. Each source is regressed on its last 24 samples, and on the past and present of its
   nearest neighbours. A fast filter follows sudden arrivals. The errors are taken as heavy-tailed,
   and their sizes are tracked.
3. `search`. In a prime field, a sample's solutions are a shifted lattice. Its basis is LLL-reduced
   under the forecast's covariance, and a Schnorr-Euchner search finds the nearest points. In a
   binary field, ordered-statistics decoding fixes the reliable Gray-code bits and flips the
   weakest. Sets of up to 256 solutions are listed whole.
4. `tracking`. Each answer feeds the next forecast, forwards from the previous window or backwards
   from the next. While a sample is in doubt, up to 24 hypotheses are followed side by side.
5. `cold_start`. If no adjacent window is known, tracking starts at the quietest sample. Prime
   fields also try differences of order 1 to 3, and then find the integration constants from the
   sensors' means or from the previous generation's equations. Binary fields of up to 12 bits also
   try XORs of successive samples.
6. `block`. If the digest refuses the answer, the block is tracked again from its surest part, and
   then from other cold starts.
7. `estimation`. If that fails too, the status is `estimated`. Stretches that were decoded with
   confidence are kept. The rest comes from recovered neighbours, as far as that works on known
   samples, and otherwise it is the sensor's mean.

Work is counted in search nodes, and is limited in proportion to a window's length. At full rank
nothing is searched or learnt, and the windows are only stored. Under the adaptive range the symbols
need no forecast, so `memoryless` uses only the split and the search.

The decoder needs no loss-free start, and the same packets always give the same answer. Its weak
cases are these:

- A prime field needs about one bit a sample above the entropy of the hardest generation, and a
  binary field up to two and a half. Below that, recovery falls to nothing within three or four
  ranks. Full-scale noise is never recovered.
- The first generation needs a wider margin than later ones, most of all in a binary field.
- More bits, or a gain for each sensor, raise the entropy more than the capacity.
- Rows that combine only two or three sources leave too little margin, so let relays combine many.
- A signal that drifts far from its mean may lose its first window, several in a binary field, or
  all if it is also rough. `gfcore.decode` assumes mid-range means; build the decoder from `Sources`
  to give the true ones.
- The search in a binary field cannot use the correlation of sensors that are each loud and rough.
- Elimination spreads an altered payload to all sources that share its rows, which are then
  `estimated`.
"""

from gfcore.decoders.model.decoder import ModelDecoder
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.warming import warm_up

__all__ = ["ModelDecoder", "Search", "warm_up"]
