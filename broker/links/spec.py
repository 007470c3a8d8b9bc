"""The settings of a link. Each is defined here alone: a scenario's link keys are made from them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, TypeAlias

from broker.links import ieee802154


class Key(NamedTuple):
    """What a setting means, and the range in which a scenario may write it."""

    meaning: str
    least: float | None = None
    most: float | None = None


def _key(default: Any, meaning: str, least: float | None = None, most: float | None = None) -> Any:
    return field(default=default, metadata={"key": Key(meaning, least, most)})


def _share(meaning: str) -> Any:
    return _key(0.0, meaning, 0, 1)


def _seconds(default: float, meaning: str) -> Any:
    return _key(default, meaning, 0, 1e7)


@dataclass(frozen=True)
class LinkSpec:
    """One direction of a link. Times are seconds of signal time.

    A packet meets, in turn: the cut, the queue and rate limit, loss, corruption, delay with
    jitter, reordering and duplication. So a lost packet has used its share of the rate, as on air.
    """

    loss: float = _share(
        "The mean share of packets that are lost, or of frames if mtu is set. A trace replaces it."
    )
    burst: float | None = _key(
        None,
        "The mean length of a burst of losses (Gilbert-Elliott), if loss is set; by default "
        "losses are independent.",
        1,
    )
    burst_time: float | None = _key(
        None,
        "The mean length of a fade in seconds, in place of burst. Fades take the share loss of the "
        "time, whatever is sent.",
        1e-6,
        1e7,
    )
    #: A scenario names a file, and a spec holds what is in it (True = lost).
    trace: tuple[bool, ...] | None = _key(
        None,
        "A file of 0 and 1 (lost), replayed in a cycle in place of loss. Under the topology "
        '"k7", network.trace is the connectivity file.',
    )
    trace_column: str | int | None = _key(
        None,
        "The heading or number of the trace's column; by default each of a sender's next hops "
        "takes a column of its own.",
    )
    trace_offset: bool = _key(
        False, "Whether each link starts its trace at a seeded offset, so that links differ."
    )
    delay: float = _seconds(0.0, "The delay of each packet.")
    jitter: float = _seconds(0.0, "Delays are uniform in delay ± jitter; order is kept.")
    rate: float | None = _key(
        None, "The link's rate in bits a second; by default there is no limit.", 0
    )
    queue: int = _key(
        100, "How many packets may wait in the queue of a link that has a rate.", 0, 1_000_000
    )
    duplicate: float = _share("The share of packets delivered twice.")
    reorder: float = _share(
        "The share of packets that are held back, so that later ones overtake them."
    )
    reorder_delay: float = _seconds(0.1, "How long reorder holds a packet back.")
    corrupt: float = _share("The share of packets with one bit flipped.")
    cut: bool = _key(False, "Whether the link passes nothing.")
    mtu: int | None = _key(
        None,
        "The bytes in a frame. A longer packet is fragmented, and is lost if any of its frames is.",
        1,
    )
    frame_header: int = _key(
        0,
        "The bytes of each frame's header. They count under an mtu, a rate or bit errors.",
        0,
        65_535,
    )
    preamble: int = _key(
        0, "The bytes sent before each frame. They only take air time, under a rate.", 0, 65_535
    )
    bit_error_rate: float = _share(
        "The share of bits that are wrong. A frame with a wrong bit is lost."
    )
    duty_cycle: float = _key(
        1.0,
        "The share of the time that the sender may be on air, under rate or radio_rate.",
        1e-6,
        1,
    )
    radio_rate: float | None = _key(
        None,
        "The rate of the sender's one radio, in bits a second. All of its links share it.",
        1e-3,
    )
    loss_model: str | None = _key(None, 'A loss model by name: "802.15.4", or a plug-in\'s.')
    loss_options: Mapping[str, Any] = field(
        default_factory=dict,
        hash=False,
        metadata={"key": Key("The loss model's options, as a table.")},
    )
    distance: float | None = _key(
        None, "The link's length for a loss_model; by default from the nodes' positions.", 0, 1e10
    )
    mac: str | None = _key(
        None,
        'The medium access control on a shared channel: "csma", "tdma", or a plug-in\'s name. '
        "By default links share nothing.",
    )
    mac_options: Mapping[str, Any] = field(
        default_factory=dict, hash=False, metadata={"key": Key("The MAC's options, as a table.")}
    )
    channel: int = _key(
        11, "Links with a MAC share the air if their channel is the same.", 0, 65_535
    )
    #: For a named loss model's own draws. A `Link` sets it, alike for both directions.
    path_seed: int = 0
    #: Where in its trace a link starts. Under `trace_offset`, a `Link` draws it.
    trace_start: int = 0
    #: Whether the trace is one listener's column. All links of a sender then start at one offset.
    trace_shared: bool = False
    #: For the times of its fades. A `Link` sets it.
    fade_seed: int = 0

    def __post_init__(self) -> None:
        for name, least, most in _RANGES:
            value = getattr(self, name)
            if most == 1 and not least <= value <= 1:
                raise ValueError(f"{name} is a probability from {least:g} to 1, not {value}")
            if value is not None and not least <= value < math.inf:
                raise ValueError(f"{name} must be finite and {least:g} or more, not {value}")
        if self.trace is not None and not self.trace:
            raise ValueError("trace is empty; it needs at least one packet")
        if self.burst is not None and self.burst_time is not None:
            raise ValueError("burst counts packets and burst_time seconds; set only one of them")
        if self.burst is not None:
            _check_burst(self.loss, self.burst)
        if self.mtu is not None and self.mtu <= self.frame_header:
            raise ValueError(
                f"an mtu of {self.mtu} leaves no room beside a frame_header of {self.frame_header}"
            )

    @property
    def loses_by_keys(self) -> bool:
        """Whether `loss`, `burst` and `trace` mean what they say. A named model may differ."""
        return self.loss_model in (None, ieee802154.NAME)

    def with_loss(self, loss: float) -> "LinkSpec":
        """The same link at another loss. Its bursts grow if they could not hold that loss."""
        burst = self.burst and (max(self.burst, loss / (1 - loss)) if loss < 1 else self.burst)
        return replace(self, loss=loss, burst=burst)

    @property
    def contends(self) -> bool:
        """Whether its sender vies with others for the air. A plug-in MAC is taken to do so."""
        return self.mac not in (None, "tdma")

    def frames(self, size: int) -> int:
        """Into how many frames a packet of `size` bytes is cut."""
        return 1 if self.mtu is None else max(1, -(-size // (self.mtu - self.frame_header)))

    def air_bits(self, size: int) -> int:
        """The bits on air for a packet of `size` bytes.

        >>> LinkSpec(mtu=127, frame_header=11, preamble=6).air_bits(232) // 8
        266
        """
        return 8 * (size + self.frames(size) * (self.frame_header + self.preamble))


#: A link's later settings, each with the time at which it takes effect, in order.
Changes: TypeAlias = Sequence[tuple[float, LinkSpec]]

#: The settings that a scenario may write.
KEYS: dict[str, Key] = {f.name: f.metadata["key"] for f in fields(LinkSpec) if f.metadata}
_RANGES = [(name, key.least, key.most) for name, key in KEYS.items() if key.least is not None]


def _check_burst(loss: float, burst: float) -> None:
    # At least one packet gets through between two bursts. Total loss is one endless burst.
    most = burst / (burst + 1)
    if most + 1e-12 < loss < 1:
        raise ValueError(
            f"bursts of {burst:g} cannot lose {loss:g} of the packets: use a burst of at least "
            f"{math.ceil(100 * loss / (1 - loss) - 1e-9) / 100:g}, "
            f"or a loss of at most {math.floor(1000 * most) / 1000:g}"
        )
