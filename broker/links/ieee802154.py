"""IEEE 802.15.4 at 2.4 GHz (O-QPSK): from a link's length to its bit error rate.

With s = 10^(SNR / 10), the bit error rate is (1/30) · Σ (−1)^k · C(16, k) · exp(20 · s · (1/k − 1))
over k = 2 to 16.

    SNR    Frames of 127 bytes lost, here and in ns-3 3.37  Default distance, unshadowed
    −1 dB  0.689011                                         106 m
    0 dB   0.151364                                         98 m
    +1 dB  0.013033                                         91 m
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import Self, cast

NAME = "802.15.4"
BITS_PER_SYMBOL = 4
#: In symbols: aUnitBackoffPeriod, a clear channel assessment, aTurnaroundTime, and the gaps after
#: a short frame and a long one (SIFS and LIFS).
BACKOFF_PERIOD, CCA_TIME, TURNAROUND, SHORT_GAP, LONG_GAP = 20, 8, 12, 12, 40
#: The default of macMinBE.
MIN_BE = 3
#: In bytes: an acknowledgement, aMaxSIFSFrameSize and aMaxPHYPacketSize.
ACK_BYTES, SHORT_FRAME, LONGEST_FRAME = 5, 18, 127

_TERMS = [((-1) ** k * math.comb(16, k), 1 / k - 1) for k in range(2, 17)]

#: The header is the least that a data frame with short addresses has, its checksum included.
#: The preamble includes the delimiter and the length byte.
LINK_KEYS = {"radio_rate": 250_000.0, "mtu": 127, "frame_header": 11, "preamble": 6}


@dataclass(frozen=True)
class Propagation:
    """Log-distance path loss with log-normal shadowing. At a distance d of 1 m or more,

    SNR = power − reference_loss − 10·exponent·log10(d) − X − noise,  X ~ N(0, shadowing²).
    """

    #: dBm, the gains of both antennas included.
    power: float = 0.0
    exponent: float = 3.0
    #: dB at 1 m; this is free space.
    reference_loss: float = 40.2
    #: dB. X is drawn once for a pair of nodes, as obstacles stay where they are.
    shadowing: float = 4.0
    #: dBm at the next hop, its own noise included.
    noise: float = -100.0

    @classmethod
    def of(cls, options: Mapping[str, float]) -> Self:
        """The channel that a link's `loss_options` describe."""
        known = [option.name for option in fields(cls)]
        for name, value in options.items():
            if name not in known:
                raise ValueError(f'its options are {", ".join(known)}, not "{name}"')
            checked(name, value, 0 if name in ("exponent", "shadowing") else -1000, 1000)
        return cls(**options)

    def snr(self, distance: float, path_seed: int) -> float:
        """In dB, for the path whose shadowing is drawn from the 64 bits of `path_seed`."""
        shadow = self.shadowing * NormalDist().inv_cdf(((path_seed >> 16) + 0.5) / 2**48)
        path_loss = self.reference_loss + 10 * self.exponent * math.log10(max(distance, 1.0))
        return self.power - path_loss - shadow - self.noise


def mean_access(min_be: int = MIN_BE) -> float:
    """The symbols that a frame takes besides its own under CSMA/CA on an idle channel, on average.

    >>> mean_access(), mean_access(0)
    (130.0, 60.0)
    """
    return ((1 << min_be) - 1) / 2 * BACKOFF_PERIOD + CCA_TIME + TURNAROUND + LONG_GAP


def ack_wait(preamble: int) -> int:
    """macAckWaitDuration in symbols, for an acknowledgement with a preamble of so many bytes.

    >>> ack_wait(6)
    54
    """
    return BACKOFF_PERIOD + TURNAROUND + 8 * (preamble + ACK_BYTES) // BITS_PER_SYMBOL


def checked(name: str, value: object, least: int, most: int, integer: bool = False) -> None:
    """Refuse an option that is not a number in its range."""
    number = isinstance(value, int) or (isinstance(value, float) and not integer)
    if not number or isinstance(value, bool) or not least <= cast(float, value) <= most:
        kind = "an integer" if integer else "a number"
        raise ValueError(f"{name} is {kind} from {least} to {most}, not {value!r}")


def bit_error_rate(snr: float) -> float:
    """(1/30)·Σ (−1)^k·C(16, k)·exp(20·s·(1/k − 1)) over k = 2..16, for s = 10^(snr/10).

    >>> round(1 - (1 - bit_error_rate(0.0)) ** (8 * 127), 6)
    0.151364
    """
    # No bit is wrong far below this, and the power would overflow far above it.
    s = 10 ** (min(snr, 100.0) / 10)
    terms = [weight * math.exp(20 * s * factor) for weight, factor in _TERMS]
    return min(max(math.fsum(terms) / 30, 0.0), 0.5)
