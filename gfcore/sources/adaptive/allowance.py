"""How large a sensor's symbols may be, if K equations are to single them out.

The receiver takes the solution nearest the centre. For random rows over a field of order q, the
expected number of solutions that lie nearer than the true symbols e is at most

    Π_i √(π/λ)·exp(λ·e_i²) / q^K,    for any λ > 0 (Chernoff's bound).

Each sensor sends its symbols in an order of its own, so over a window each factor is replaced by
its mean. A sensor's *load* is log₂ of that mean. If every load stays a margin below (K/N)·log₂ q,
rivals are rare whatever the signals are, and no sensor needs to know of another.

The margin is 16.5 / N bits, or 0.021·N if that is more. Full rank needs no margin, and uses the
whole field. At 10 bits and a share of 2/3:

    sensors     4     5     6     9    16    30    64
    rank        3     3     4     6    10    20    42
    load      3.4   2.7   3.9   4.8   5.2   6.0   5.2
"""

import math
from dataclasses import dataclass
from typing import Self

from gfcore.fields import Field

#: The most that the mean of exp(λ·e²) may be. Gaussian symbols have the least load at √2; more
#: lets loud stretches borrow more from quiet ones, and costs steady signals.
MEAN_COST = math.sqrt(2)
#: The margins of all sensors add up to this many bits. One more halves the rivals of a column, and
#: costs 6 / N dB.
_TOTAL_MARGIN = 16.5
#: A search grows exponentially with N, unless each margin is also at least N times this.
_SEARCH_MARGIN = 0.021
#: Below this load nearly all samples round to their forecast.
_LEAST_LOAD = 1.4


@dataclass(frozen=True)
class Allowance:
    """What each of a cluster's sensors may send."""

    #: Windows return from this many dense equations.
    rank: int
    #: In bits a symbol.
    load: float
    #: Symbols lie in −centre..centre − 1, and are sent with `centre` added.
    centre: int

    @classmethod
    def of(cls, field: Field, rank_share: float, sources: int) -> Self:
        """Allow for `rank_share` of full rank, or for the least rank above it that can be served.

        >>> from gfcore import make_field
        >>> [Allowance.of(make_field("prime", bits), 0.5, 30).rank for bits in (10, 3, 1)]
        [15, 18, 30]
        """
        if not 0 < rank_share <= 1:
            raise ValueError(f"rank_share must be above 0 and at most 1, not {rank_share}")
        if sources < 1:
            raise ValueError(f"a cluster needs at least one source, not {sources}")
        centre = 1 << field.bits - 1
        margin = max(_TOTAL_MARGIN / sources, _SEARCH_MARGIN * sources)
        # A share of 0.666 means two thirds.
        for rank in range(max(int((rank_share + 0.001) * sources), 1), sources):
            load = rank / sources * math.log2(field.order) - margin
            if load >= _LEAST_LOAD:
                return cls(rank, load, centre)
        # Full rank needs no search, so only the field's size limits the symbols.
        return cls(sources, field.bits + 1.0, centre)

    @property
    def tilt(self) -> float:
        """λ."""
        return float(math.pi * (MEAN_COST / 2**self.load) ** 2)

    @property
    def spread(self) -> float:
        """The deviation of Gaussian symbols that use the whole allowance."""
        return math.sqrt((1 - MEAN_COST**-2) / (2 * self.tilt))

    @property
    def usable_spread(self) -> float:
        """`spread`, or less where the field could not hold three such deviations."""
        return min(self.spread, self.centre / 3)

    @property
    def base(self) -> int:
        """Side information is spelled in digits of this base, which cost what samples do."""
        return min(max(round(3.9 * self.spread), 3), 2 * self.centre)
