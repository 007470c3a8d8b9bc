"""The model decoder: bit-exact recovery below full rank. See docs/model-decoder.md for its use.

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
"""

from gfcore.decoders.model.decoder import ModelDecoder
from gfcore.decoders.model.search import Search
from gfcore.decoders.model.warming import warm_up

__all__ = ["ModelDecoder", "Search", "warm_up"]
