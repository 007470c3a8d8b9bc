"""Whether an STA/LTA trigger fires on the decoded traces when it does on the original.

The onsets are those of ObsPy's `classic_sta_lta` and `trigger_onset`, and a test holds them to it.
They are computed here since those take a whole trace at once, and seconds to import.

No onset counts while the long average spans a gap in the original.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gfcore.arrays import Floats

#: Samples in the short-term average by default, and how many times longer the long one is.
SHORT, LONGER = 50, 10
#: The most samples in the short one, since each sensor's averages are held in memory.
_LONGEST = 20_000
#: Samples that are gathered before they are searched, and that are searched at once.
_BLOCK = 1 << 17


@dataclass(frozen=True)
class Trigger:
    """ratio = mean(x², last `short` samples) / mean(x², last `long`), with x about its mean."""

    short: int = SHORT
    long: int = SHORT * LONGER
    on: float = 4.0
    off: float = 1.5

    @classmethod
    def of(cls, sta: float | None, lta: float | None, on: float, off: float, rate: float) -> Self:
        """From the averages' lengths in seconds. Either may be left to follow from the other."""
        short = round(min(sta * rate if sta else lta * rate / LONGER if lta else SHORT, _LONGEST))
        long = round(min(lta * rate if lta else max(short, 1) * LONGER, LONGER * _LONGEST))
        return cls(max(short, 1), max(long, short + 1, 2), on, off)

    def as_data(self, rate: float) -> dict[str, float]:
        return {"sta": self.short / rate, "lta": self.long / rate, "on": self.on, "off": self.off}

    def ratio(self, power: Floats) -> Floats:
        """(N, long − 1 + L) squares to (N, L) ratios: 0 while the long average spans a NaN."""
        gaps = np.isnan(power)
        broken = gaps.any()
        long, short = _running_sums(
            np.where(gaps, 0, power) if broken else power, self.long, self.short
        )
        usable = long > 0
        if broken:
            usable &= _running_sums(gaps, self.long)[0] == 0
        long[~usable] = np.inf
        short /= long
        short *= self.long / self.short
        return short


def _running_sums(values: Any, longest: int, *others: int) -> list[Floats]:
    """Sums over the last so many values, from the first place where the longest is whole."""
    sums = np.empty((len(values), values.shape[1] + 1))
    sums[:, 0] = 0
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return [sums[:, longest:] - sums[:, longest - n : -n] for n in (longest, *others)]


class Onsets:
    """Where the trigger fires on N traces that come a stretch at a time."""

    def __init__(self, trigger: Trigger, sources: int) -> None:
        #: By source: samples, counted from the first that was given.
        self.found: dict[int, deque[int]] = defaultdict(deque)
        #: The samples that have been searched.
        self.clock = 0
        self._trigger = trigger
        self._power = [np.full((sources, trigger.long - 1), np.nan)]
        self._waiting = 0
        self._firing = np.zeros(sources, bool)

    def add(self, samples: Floats) -> None:
        self._power.append(samples**2)
        self._waiting += samples.shape[1]
        if self._waiting * len(samples) >= _BLOCK:
            self.search()

    def search(self) -> None:
        trigger, power = self._trigger, np.hstack(self._power)
        rows = max(1, _BLOCK // power.shape[1])
        for top in range(0, len(power) if self._waiting else 0, rows):
            ratios = trigger.ratio(power[top : top + rows])
            active = self._firing[top : top + rows] | (ratios >= trigger.on).any(axis=1)
            for row in np.flatnonzero(active).tolist():
                self._follow(top + row, ratios[row])
        self._power = [power[:, self._waiting :].copy()]
        self.clock, self._waiting = self.clock + self._waiting, 0

    def _follow(self, source: int, ratio: Floats) -> None:
        high = ratio >= self._trigger.on
        decisive = np.flatnonzero(high | (ratio < self._trigger.off))
        firing = np.concatenate([[self._firing[source]], high[decisive]])
        self.found[source].extend((self.clock + decisive[firing[1:] & ~firing[:-1]]).tolist())
        self._firing[source] = firing[-1]


class Triggers:
    """Pairs each sensor's onsets in the original with those in the decoded trace.

    Two are the same if they lie within twice the short average of each other.
    """

    def __init__(self, trigger: Trigger, sources: int, rate: float) -> None:
        self._trigger, self._rate = trigger, rate
        self._true, self._decoded = Onsets(trigger, sources), Onsets(trigger, sources)
        self._found = self._missed = self._false = self._offsets = self._greatest = 0

    def add(self, original: Floats, decoded: Floats) -> None:
        """Take the next (N, L) samples about their means, NaN where the original has a gap."""
        searched = self._true.clock
        self._true.add(original)
        self._decoded.add(decoded)
        if self._true.clock > searched:
            self._pair(self._true.clock - 2 * self._trigger.short)

    def close(self) -> dict[str, Any]:
        """The totals, for summary.json."""
        self._true.search()
        self._decoded.search()
        self._pair(self._true.clock)
        found, seconds = self._found, 1 / self._rate
        return {
            "triggers_found": found,
            "triggers_missed": self._missed,
            "triggers_false": self._false,
            "trigger_time_error": round(self._offsets / found * seconds, 9) if found else None,
            "max_trigger_time_error": round(self._greatest * seconds, 9) if found else None,
        }

    def _pair(self, before: int) -> None:
        """Pair what can be paired. An onset `before` this sample will find no partner later."""
        for source in self._true.found.keys() | self._decoded.found.keys():
            true, decoded = self._true.found[source], self._decoded.found[source]
            while true or decoded:
                if true and decoded and abs(true[0] - decoded[0]) <= 2 * self._trigger.short:
                    offset = abs(true.popleft() - decoded.popleft())
                    self._found += 1
                    self._offsets += offset
                    self._greatest = max(self._greatest, offset)
                elif true and true[0] < (decoded[0] if decoded else before):
                    true.popleft()
                    self._missed += 1
                elif decoded and decoded[0] < (true[0] if true else before):
                    decoded.popleft()
                    self._false += 1
                else:
                    break
