"""When a generation is due, released and dropped. Every such time in gfmesh is worked out here.

    opens          window's end       due            release          drop
      |-----------------|--------------|----------------|---------------|-->  signal time
                          `latency`        `timeout`        backfill

Sensors send a generation by the time that it is due. Only live sources have a latency, so a
recording's generation is due at its window's end. At the release time a receiver decodes what it
has. It takes further packets until the drop time, which without backfill is the same moment.
"""

from dataclasses import dataclass
from typing import Self

from nodes.specs import DecodeSpec
from nodes.wire.manifest import Manifest

#: Seconds that cover the rounding of signal times.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Deadlines:
    """The deadlines of one node, or of several receivers together. Times are signal seconds."""

    manifest: Manifest
    #: How long after it is due a generation is released, and how long after that same time it is
    #: dropped.
    timeout: float
    keep: float

    @classmethod
    def of(cls, manifest: Manifest, *receivers: DecodeSpec) -> Self:
        """Those of receivers: the earliest release of any, and the latest drop."""
        timeout = min(receiver.timeout for receiver in receivers)
        keep = max(receiver.timeout + receiver.backfill for receiver in receivers)
        return cls(manifest, timeout, keep)

    @property
    def lead(self) -> float:
        """How long before its window's end a generation opens.

        Hosts' clocks differ a little. Packets that come earlier are refused, which bounds memory.
        """
        return self.manifest.due(0) + self.timeout

    @property
    def lifetime(self) -> float:
        """How long after its window's end a generation is dropped."""
        return self.manifest.latency + self.keep

    @property
    def end(self) -> float:
        """When the last generation is dropped; infinite if the source has no end."""
        return self.manifest.duration + self.manifest.latency + self.keep

    def due(self, generation: int) -> float:
        return self.manifest.due(generation)

    def release(self, generation: int) -> float:
        return self.manifest.due(generation) + self.timeout

    def drop(self, generation: int) -> float:
        return self.manifest.due(generation) + self.keep

    def is_past(self, generation: int, time: float) -> bool:
        """Whether a release at `time` shows that a generation will be released no more."""
        return time > self.drop(generation) + _ROUNDING

    def count_past(self, time: float) -> int:
        """How many generations `is_past` holds for."""
        return self.count_dropped(time - _ROUNDING)

    def count_released(self, time: float) -> int:
        """How many generations have reached their release time by `time`."""
        return self.manifest.ended(time - self.manifest.latency - self.timeout)

    def count_dropped(self, time: float) -> int:
        """How many generations have reached their drop time by `time`."""
        return self.manifest.ended(time - self.manifest.latency - self.keep)
