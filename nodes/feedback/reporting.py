"""When a hearer reports, and how what it wants becomes a report."""

import math
from collections.abc import Callable
from itertools import groupby

from broker.links import busy_time
from nodes.outbox import Outbox
from nodes.specs import FeedbackSpec, NodeSpec
from nodes.wire.format2 import MAX_RUNS
from nodes.wire.messages import Report, Want

#: Reports that fit into one timeout. More repair sooner, and cost more bytes.
_TICKS = 16
#: Seconds. No node reports faster than this, however short the timeout.
_LEAST_TICK = 0.005
#: Reports in a row that bring nothing, after which each waits twice as long as the last.
_PATIENCE = 8
#: How often it says that it wants nothing, since that may be lost too.
_ACKNOWLEDGEMENTS = 2
#: Reports take at most about one part in this many of a link's or a radio's time.
_AIR_SHARE = 8


def tick(feedback: FeedbackSpec) -> float:
    """The time between the reports of a hearer that lacks something."""
    return max(feedback.timeout / _TICKS, _LEAST_TICK)


class Reporter:
    """Reports every tick while something is wanted, and falls silent when nothing is."""

    def __init__(self, spec: NodeSpec, outbox: Outbox, since: float) -> None:
        assert spec.feedback is not None
        self._spec, self._outbox, self._manifest = spec, outbox, outbox.codec.manifest
        self._tick = self._spacing = tick(spec.feedback)
        self._prompt = bool(spec.feedback.upstream)
        #: How long after its window's end a generation that is lacking is asked for.
        self._wait = 0.0 if self._prompt else self._manifest.latency + spec.feedback.detour
        #: The first report tells senders that there is a way back.
        self.deadline = since if spec.hears else math.inf
        self._latest = since - self._tick
        self._since = since
        self._fruitless = 0
        self._acknowledgements = _ACKNOWLEDGEMENTS * self._prompt
        self._begun = self._newest = 0

    def on_packet(self, generation: int, now: float) -> None:
        """Note a packet, even one that told nothing: its sender has missed a report."""
        if self._prompt or now >= self._manifest.window_end(generation) + self._wait:
            self._newest = max(self._newest, generation + 1)
            # Half a tick lets the rest of a burst arrive.
            self._report_by(max(now + self._tick / 2, self._latest + self._spacing))

    def hurry(self, now: float) -> None:
        """Report at once, or nearly: something new is wanted."""
        self._report_by(max(now, self._latest + self._spacing - 3 * self._tick / 4))

    def report(
        self, now: float, base: int, want: Callable[[int, int], Want], opening: int | None = None
    ) -> None:
        """Say what `want(cluster, generation)` gives, from the generation `base` on."""
        manifest = self._manifest
        begun = manifest.ended(now - self._wait)
        if begun > self._begun:
            self._begun, self._fruitless = begun, 0
        clusters = range(manifest.cluster_count)
        wants = (want(c, g) for g in range(base, max(begun, self._newest)) for c in clusters)
        runs = _shortened([(sum(1 for _ in same), wanted) for wanted, same in groupby(wants)])
        lacking = any(wanted.columns for _, wanted in runs)
        if lacking or self._acknowledgements or self._prompt:
            report = Report(self._spec.name, 0, now, base, runs, opening)
            self._spacing = self._spacing_for(self._outbox.report(report, now), now)
            self._latest = now
        self._fruitless += 1
        self._acknowledgements = (
            _ACKNOWLEDGEMENTS if lacking else max(self._acknowledgements - 1, 0)
        )
        self.deadline = self._next(now, begun, lacking)

    def _report_by(self, time: float) -> None:
        self._fruitless, self._acknowledgements = 0, _ACKNOWLEDGEMENTS
        self.deadline = min(self.deadline, max(time, self._since))

    def _next(self, now: float, begun: int, lacking: bool) -> float:
        manifest, wait = self._manifest, math.inf
        if lacking:
            longest = max(manifest.window_end(0), _PATIENCE * self._tick)
            wait = min(self._tick * 2 ** min(max(self._fruitless - _PATIENCE, 0), 30), longest)
        elif self._acknowledgements:
            wait = self._tick
        if begun < manifest.generations:
            wait = min(wait, manifest.window_end(begun) + self._wait + self._tick / 2 - now)
        return now + max(wait, self._spacing)

    def _spacing_for(self, size: int, now: float) -> float:
        """A way back is taken to be as slow as the link that it answers."""
        busy = (busy_time(n.link, (), size, now) for n in self._spec.hears.values() if n.link.rate)
        radio = self._spec.radio
        own = busy_time(radio.link, (), size, now) if radio and radio.shared else 0.0
        return max(self._tick, *(_AIR_SHARE * t for t in (own, *busy) if t < math.inf), 0.0)


def _shortened(runs: list[tuple[int, Want]]) -> tuple[tuple[int, Want], ...]:
    """The oldest and newest runs. Those between are asked for once the others have come."""
    if len(runs) > MAX_RUNS:
        oldest, newest = MAX_RUNS // 4, MAX_RUNS // 2
        runs[oldest:-newest] = [(sum(count for count, _ in runs[oldest:-newest]), Want())]
    return tuple(runs)
