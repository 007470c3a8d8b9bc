"""The receiving side of ARQ: when a node reports, and how its NACKs become a report.

A report states all that the node lacks, and replaces the reports before it, so a lost one costs
only time. The node reports on a fixed interval while anything is missing, backs off exponentially
while that brings nothing, and falls silent once it has twice said that nothing is missing. On a
radio that it shares with data, a report waits for the data unless it asks for something overdue.

NACKs are kept in run-length form, as they are sent, and only those that were marked as changed are
worked out again. So a report costs the same however many generations are open.

The interval between reports is a sixteenth of the timeout.
"""

import math
from bisect import bisect_right
from itertools import pairwise, takewhile
from typing import Protocol

from nodes.context import Context
from nodes.specs import FeedbackSpec
from nodes.timers import Phase, Timer
from nodes.transport import Departure, Kind
from nodes.wire.formats import MAX_RUNS
from nodes.wire.messages import Nack, Report

#: Reports that fit into one timeout. More repair sooner, and cost more bytes.
_INTERVALS = 16
#: Seconds. No node reports faster than this, however short the timeout.
_LEAST_INTERVAL = 0.005
#: Reports in a row that bring nothing, after which each waits twice as long as the last.
_PATIENCE = 8
#: After a long silence, the pause between reports grows to this share of the silence so far.
_IDLE_SHARE = 1 / 16
#: It never grows so far that fewer reports fit before a generation is dropped. A link that loses
#: most packets needs that many, and a dead sensor costs that many.
_LEAST_REPORTS = 512
#: How often a node says that it lacks nothing, since that may be lost too.
_ACKNOWLEDGEMENTS = 2
#: Reports take at most about one part in this many of a link's or a radio's time.
_AIR_SHARE = 8


def report_interval(feedback: FeedbackSpec) -> float:
    """The time between the reports of a node that lacks something."""
    return max(feedback.timeout / _INTERVALS, _LEAST_INTERVAL)


class Needs(Protocol):
    """What a reporter speaks for."""

    def nack(self, cluster: int, number: int, now: float) -> Nack: ...

    def before_report(self, now: float) -> tuple[int, int | None]:
        """Mark what time has changed, and return the report's `base` and `opening`."""

    def holds_back(self, first_lacking: float, now: float) -> bool:
        """Whether a report should wait, given the oldest generation that it asks for."""


class Runs:
    """NACKs by place, up to `end`, as runs of equal ones.

    >>> runs = Runs(0)
    >>> for _ in range(5):
    ...     runs.append(Nack(1))
    >>> runs.set(2, Nack())
    >>> [(count, nack.columns) for count, nack in runs.stated(1)]
    [(1, 1), (1, 0), (2, 1)]
    """

    def __init__(self, start: int) -> None:
        self.start = self.end = start
        self._starts: list[int] = []
        self._nacks: list[Nack] = []

    def append(self, nack: Nack) -> None:
        if not self._nacks or self._nacks[-1] != nack:
            self._starts.append(self.end)
            self._nacks.append(nack)
        self.end += 1

    def set(self, place: int, nack: Nack) -> None:
        starts, nacks = self._starts, self._nacks
        run = bisect_right(starts, place) - 1
        if (old := nacks[run]) == nack:
            return
        stop = starts[run + 1] if run + 1 < len(starts) else self.end
        pieces = [(starts[run], old)] * (starts[run] < place) + [(place, nack)]
        pieces += [(place + 1, old)] * (place + 1 < stop)
        starts[run : run + 1], nacks[run : run + 1] = zip(*pieces, strict=True)
        for index in (run + len(pieces), run):
            if 0 < index < len(nacks) and nacks[index] == nacks[index - 1]:
                del starts[index], nacks[index]

    def forget_before(self, place: int) -> None:
        self.start, self.end = max(self.start, place), max(self.end, place)
        over = len(self._starts) if place == self.end else bisect_right(self._starts, place) - 1
        del self._starts[: max(over, 0)], self._nacks[: max(over, 0)]

    def stated(self, first: int) -> tuple[tuple[int, Nack], ...]:
        """The lengths and NACKs of the runs from a place on, as many as a report holds.

        If there are too many, those in the middle are asked for once the others have come.
        """
        if first >= self.end:
            return ()
        starts, nacks = self._starts, self._nacks
        run = bisect_right(starts, first) - 1
        if len(starts) - run > MAX_RUNS:
            middle, newest = run + MAX_RUNS // 4, -(MAX_RUNS // 2)
            starts = starts[run : middle + 1] + starts[newest:]
            nacks, run = [*nacks[run:middle], Nack(), *nacks[newest:]], 0
        counts = (stop - start for start, stop in pairwise([first, *starts[run + 1 :], self.end]))
        return tuple(zip(counts, nacks[run:], strict=True))


class Reporter:
    def __init__(self, context: Context, needs: Needs, first: int) -> None:
        """It speaks of the generations from the number `first` on."""
        spec, since = context.spec, context.counters.incarnation.since
        assert spec.feedback is not None
        self._context, self._needs, self._manifest = context, needs, context.codec.manifest
        self._clusters, self._since = self._manifest.cluster_count, since
        #: The usual time between reports, and the least that the air allows.
        self._interval = self._spacing = report_interval(spec.feedback)
        self._longest_idle = spec.feedback.keep / _LEAST_REPORTS
        #: A node on no sender's shortest path asks only when the time for detours has come.
        self._on_path = any(sender.nearer for sender in spec.senders.values())
        self._wait = 0.0 if self._on_path else self._manifest.latency + spec.feedback.detour
        self._runs = Runs(first * self._clusters)
        self._changed: set[int] = set()
        #: How many generations have ended as of the last report, and the most that were heard of.
        self._ended = self._heard_of = 0
        self._latest = since - self._interval
        #: When a packet last came or a generation ended, and the reports since then.
        self._news, self._fruitless = since, 0
        self._acknowledgements = _ACKNOWLEDGEMENTS * self._on_path
        self._timer: Timer | None = None
        # The first report tells senders that there is a reverse link.
        if spec.senders:
            self._schedule(since)

    def mark(self, places: range) -> None:
        """Note that the NACKs at these places may have changed."""
        runs = self._runs
        self._changed.update(range(max(places.start, runs.start), min(places.stop, runs.end)))

    def on_packet(self, cluster: int, number: int, now: float) -> None:
        """Note a packet, even a redundant one: its sender has missed a report."""
        place = number * self._clusters + cluster
        self.mark(range(place, place + 1))
        if self._on_path or now >= self._manifest.window_end(number) + self._wait:
            self._heard_of = max(self._heard_of, number + 1)
            # Half an interval lets the rest of a burst arrive.
            self._report_by(max(now + self._interval / 2, self._latest + self._spacing))

    def hurry(self, now: float) -> None:
        """Report at once, or nearly: something new is needed."""
        self._report_by(max(now, self._latest + self._spacing - 3 * self._interval / 4))

    def forget_before(self, number: int) -> None:
        """No report will speak of earlier generations."""
        self._runs.forget_before(number * self._clusters)

    def _report_by(self, time: float) -> None:
        self._news, self._fruitless, self._acknowledgements = time, 0, _ACKNOWLEDGEMENTS
        time = max(time, self._since)
        if self._timer is None or time < self._timer.time:
            self._schedule(time)

    def _schedule(self, time: float) -> None:
        self._context.timers.cancel(self._timer)
        self._timer = self._context.timers.call_at(time, Phase.REPORT, self._report)

    def _report(self, now: float) -> None:
        if not self._context.transport.idle(Kind.REPORT, now):
            # A report is made when it can leave, so that it is fresh and measures the link's delay.
            self._timer = self._context.transport.when_idle(Kind.REPORT, self._report)
            return
        ended = self._manifest.ended(now - self._wait)
        if ended > self._ended:
            self._ended, self._news, self._fruitless = ended, now, 0
        base, opening = self._needs.before_report(now)
        self._update(max(ended, self._heard_of) * self._clusters, now)
        runs = self._runs.stated(base * self._clusters)
        complete = sum(count for count, _ in takewhile(lambda run: not run[1].columns, runs))
        lacking = any(nack.columns for _, nack in runs)
        first_lacking = base + complete // self._clusters if lacking else math.inf
        if self._needs.holds_back(first_lacking, now):
            self._schedule(now + self._interval)
            return
        speaks = lacking or self._acknowledgements or self._on_path
        self._fruitless += 1
        self._acknowledgements = (
            _ACKNOWLEDGEMENTS if lacking else max(self._acknowledgements - 1, 0)
        )
        self._schedule(now + max(self._pause(now, lacking), self._spacing))
        if speaks:
            self._latest = now
            report = Report(self._context.spec.name, 0, now, base, runs, opening)
            self._context.send_report(report, now, self._on_departure)

    def _update(self, end: int, now: float) -> None:
        runs, nack, clusters = self._runs, self._needs.nack, self._clusters
        for place in self._changed:
            if place >= runs.start:
                runs.set(place, nack(place % clusters, place // clusters, now))
        self._changed.clear()
        for place in range(runs.end, end):
            runs.append(nack(place % clusters, place // clusters, now))

    def _pause(self, now: float, lacking: bool) -> float:
        """The time until the next report, if no packet comes."""
        manifest, interval, pause = self._manifest, self._interval, math.inf
        if lacking:
            idle = min(_IDLE_SHARE * (now - self._news), self._longest_idle)
            longest = max(manifest.window_end(0), _PATIENCE * interval, idle)
            pause = min(interval * 2 ** min(max(self._fruitless - _PATIENCE, 0), 30), longest)
        elif self._acknowledgements:
            pause = interval
        if self._ended < manifest.generations:
            pause = min(pause, manifest.window_end(self._ended) + self._wait + interval / 2 - now)
        return pause

    def _on_departure(self, departure: Departure) -> None:
        self._spacing = max(self._interval, _AIR_SHARE * departure.busy)
        if self._timer and self._timer.time < self._latest + self._spacing - self._interval:
            self._schedule(max(self._latest + self._spacing, departure.time))
