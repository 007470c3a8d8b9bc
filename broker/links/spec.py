"""The settings of a link."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class LinkSpec:
    """One direction of a link. Times are seconds of signal time.

    A packet meets, in turn: the cut, the queue and rate limit, loss, corruption, delay with
    jitter, reordering and duplication. So a lost packet has used its share of the rate, as on air.
    """

    #: The mean share of packets lost.
    loss: float = 0.0
    #: The mean length of a run of losses (Gilbert-Elliott); None for independent losses.
    burst: float | None = None
    #: Losses to replay in a cycle (True = lost), in place of `loss` and `burst`.
    trace: tuple[bool, ...] | None = None
    delay: float = 0.0
    #: Each delay is uniform in `delay` ± `jitter`, and never negative. Jitter keeps order: a
    #: packet that would overtake waits for the one before it.
    jitter: float = 0.0
    #: Bits a second; None for no limit, and 0 passes nothing.
    rate: float | None = None
    #: How many packets may wait behind the one being sent, under a rate limit.
    queue: int = 100
    #: The share of packets delivered twice.
    duplicate: float = 0.0
    #: The share of packets held back by `reorder_delay`, which later ones may overtake.
    reorder: float = 0.0
    reorder_delay: float = 0.1
    #: The share of packets with one bit flipped.
    corrupt: float = 0.0
    cut: bool = False

    def __post_init__(self) -> None:
        for name in ("loss", "duplicate", "reorder", "corrupt"):
            if not 0 <= (value := getattr(self, name)) <= 1:
                raise ValueError(f"{name} is a probability from 0 to 1, not {value}")
        for name in ("delay", "jitter", "rate", "queue", "reorder_delay"):
            if (value := getattr(self, name)) is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and 0 or more, not {value}")
        if self.trace is not None and not self.trace:
            raise ValueError("trace is empty; it needs at least one packet")
        if self.burst is not None:
            _check_burst(self.loss, self.burst)


def _check_burst(loss: float, burst: float) -> None:
    if not 1 <= burst < math.inf:
        raise ValueError(f"burst is a mean length of at least 1 packet, not {burst}")
    # At least one packet gets through between two bursts. Total loss is one endless burst.
    most = burst / (burst + 1)
    if most + 1e-12 < loss < 1:
        raise ValueError(
            f"bursts of {burst:g} cannot lose {loss:g} of the packets: use a burst of at least "
            f"{math.ceil(100 * loss / (1 - loss) - 1e-9) / 100:g}, "
            f"or a loss of at most {math.floor(1000 * most) / 1000:g}"
        )
