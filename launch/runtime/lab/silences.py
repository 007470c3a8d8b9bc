"""Outages as a lab's host sees them: its own presence stops coming back, or another's stops.

This finds what no broken connection shows: a broker that hangs, and a cable cut at another host.
"""

import time
from collections import deque
from collections.abc import Callable

from launch.results.traffic import Outage
from nodes.clock import SignalClock

#: Wall-clock seconds of silence that count. The broker's are fewer, so that it is blamed first.
BROKER_SILENCE, HOST_SILENCE = 1.0, 2.0
#: How many of the latest outages are remembered.
_REMEMBERED = 1024


class Silences:
    """Speakers are hosts, by their first node, and None for the broker.

    Hosts leave when their part is done, so their silence counts only if it begins before `end`.
    """

    def __init__(self, clock: SignalClock, end: float, warn: Callable[[str], None]) -> None:
        self._clock, self._end, self._warn = clock, end, warn
        #: When each was last heard, on the wall clock and in signal time.
        self._heard: dict[str | None, tuple[float, float]] = {}
        self._silent: dict[str | None, float] = {}
        self._past: deque[Outage] = deque(maxlen=_REMEMBERED)
        self._looked = time.monotonic()

    def heard(self, speaker: str | None, leaving: bool = False) -> None:
        now = self._clock.now()
        self._heard[speaker] = time.monotonic(), now
        if leaving:
            del self._heard[speaker]
        if (since := self._silent.pop(speaker, None)) is not None:
            self._past.append(Outage(since=since, until=now, node=speaker))

    def look(self) -> None:
        """Call this many times a second."""
        moment = time.monotonic()
        # After a stall of our own, what was said meanwhile is still to be read.
        stalled, self._looked = moment - self._looked > BROKER_SILENCE / 2, moment
        for speaker, (heard, since) in self._heard.items():
            if speaker in self._silent:
                continue
            if stalled or None in self._silent:
                self._heard[speaker] = moment, self._clock.now()
            elif moment - heard > (HOST_SILENCE if speaker else BROKER_SILENCE):
                self._fall_silent(speaker, since)

    def outages(self) -> list[Outage]:
        lasting = dict(self._silent).items()
        return [*self._past, *(Outage(since=since, node=speaker) for speaker, since in lasting)]

    def _fall_silent(self, speaker: str | None, since: float) -> None:
        if speaker is None or since < self._end:
            self._silent[speaker] = since
            who = f'the host of "{speaker}"' if speaker else "the broker"
            self._warn(f"warning: nothing has come from {who} since {since:.1f} s of signal.")
