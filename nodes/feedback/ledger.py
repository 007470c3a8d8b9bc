"""A sender's account of one hearer: what it last said it wants, and what is on its way to it.

A row whose leading column leads none of the hearer's rows is innovative for it, and so is almost
any mix of such a row. So the columns that a hearer lacks tell a sender both what to send and when
it has nothing to add. Once no hearer lacks a column that one of its senders has, every node holds
all that can reach it, on any graph.
"""

import math
from collections import Counter
from typing import NamedTuple

from broker.links import LinkSpec, busy_time
from broker.links.transmitter import Course
from nodes.outbox import Sent
from nodes.roles.alarms import Key
from nodes.specs import Hearer
from nodes.wire.messages import EVERYTHING, Report, Want

#: Reports in a row that show losses and no arrival. The link then counts as down, and each report
#: earns one packet of repair until something arrives.
_STALLED = 8
#: The share of the longest lag that is still allowed for after one more report.
_LAG_KEPT = 0.95


class Owed(NamedTuple):
    """What a hearer should get of one lane."""

    columns: int
    rows: int


class _Pending(NamedTuple):
    #: A report of this time or later would show it, had it arrived.
    overdue: float
    #: The columns of its lane, and its own; 0 for a mix, which fills whichever column comes first.
    lane: int
    column: int


class Ledger:
    def __init__(self, hearer: Hearer, clusters: int, margin: float, patience: float) -> None:
        """`margin` allows for real clocks. After `patience` with no report, it is out of touch."""
        self.nearer = hearer.nearer
        self.wait = hearer.forward.wait
        self._clusters, self._margin, self._patience = clusters, margin, patience
        self._forward = hearer.forward
        self._links = [Course(way.link, way.changes) for way in (hearer.forward, hearer.back)]
        self._report: Report | None = None
        self._time = -math.inf
        #: When its latest report came, and when the link to it is next idle.
        self.heard = self.free = -math.inf
        self._pending: dict[Key, list[_Pending]] = {}
        self._lossy: set[Key] = set()
        self._stalled = self._credit = 0
        #: The longest that the machine has held up its recent reports.
        self._lag = 0.0

    @property
    def base(self) -> int:
        return self._report.base if self._report else 0

    def in_touch(self, now: float) -> bool:
        return now - self.heard <= self._patience

    def delay(self, now: float) -> float:
        return _longest_delay(self._links[0].at(now))

    def round_trip(self, now: float) -> float:
        return sum(_longest_delay(course.at(now)) for course in self._links)

    def want(self, key: Key) -> Want:
        """A nearer hearer wants all that it has not spoken of; any other must ask."""
        report = self._report
        unstated = Want(EVERYTHING, report.opening if report else None) if self.nearer else Want()
        stated = report.want((key[0] - report.base) * self._clusters + key[1]) if report else None
        return unstated if stated is None else stated

    def on_report(self, report: Report, now: float, real_clock: bool) -> bool:
        """Take a report, unless a later one has come; and say whether it was taken.

        On a real clock the machine and the broker delay packets too. A row then counts as lost
        once a later one has arrived, or else when nothing arrives and twice that delay has passed.
        """
        time = min(report.time, now)
        if self._report and (time, report.sequence) <= (self._time, self._report.sequence):
            return False
        before = {key: self.want(key).columns for key in self._pending}
        self._report, self._time, self.heard, self._credit = report, time, now, 1
        unseens, arrived, lost = {}, [], 0
        for key, pending in self._pending.items():
            unseens[key] = _unseen(pending, before[key], self.want(key).columns)
            arrived += [one.overdue for one in set(pending) - set(unseens[key])]
        count = sum(len(self._pending[key]) - len(unseen) for key, unseen in unseens.items())
        if real_clock:
            lag = now - time - _longest_delay(self._links[1].at(now))
            self._lag = max(lag, _LAG_KEPT * self._lag)
            time = min(time, max(arrived)) if arrived else time - 2 * self._lag
        for key, unseen in unseens.items():
            waiting = [one for one in unseen if one.overdue > time]
            if len(waiting) < len(unseen):
                lost += 1
                self._lossy.add(key)
            if waiting:
                self._pending[key] = waiting
            else:
                del self._pending[key]
        self._stalled = 0 if count else self._stalled + bool(lost)
        return True

    def owed(self, key: Key, offered: int, lane: int) -> Owed:
        """What it lacks of the `offered` columns of a `lane`, less what is on its way."""
        columns, limit = self.want(key)
        columns &= offered & lane
        if not columns or (self._stalled >= _STALLED and self._credit <= 0 and key in self._lossy):
            return Owed(0, 0)
        pending = [one for one in self._pending.get(key, ()) if one.lane == lane]
        for one in pending:
            columns &= ~one.column
        rows = columns.bit_count() - sum(not one.column for one in pending)
        return Owed(columns, rows if limit is None else min(rows, limit - len(pending)))

    def on_row(self, key: Key, lane: int, column: int) -> None:
        """Note a row of the packet that is being put together. `on_sent` gives it its time."""
        columns = self.want(key).columns
        if columns & (column or lane):
            self._pending.setdefault(key, []).append(_Pending(math.inf, lane, column))

    def on_sent(self, key: Key, sent: Sent) -> None:
        start, link = max(self.free, sent.time), self._links[0].at(sent.time)
        self.free = start
        if link.rate is not None and not link.cut:
            busy = busy_time(self._forward.link, self._forward.changes, sent.size, start)
            # What finds the queue full is dropped, and takes no time.
            if busy < math.inf and start - sent.time <= link.queue * busy:
                self.free += busy
        overdue = self.free + self.delay(self.free) + self._margin
        pending = self._pending.get(key, [])
        for index in reversed(range(len(pending))):
            if pending[index].overdue < math.inf:
                break
            pending[index] = pending[index]._replace(overdue=overdue)
        self._credit -= key in self._lossy

    def forget(self, key: Key) -> None:
        self._pending.pop(key, None)
        self._lossy.discard(key)


def _longest_delay(link: LinkSpec) -> float:
    return link.delay + link.jitter + (link.reorder_delay if link.reorder else 0.0)


def _unseen(pending: list[_Pending], before: int, after: int) -> list[_Pending]:
    """The rows that a change in the wanted columns does not account for."""
    filled = before & ~after
    for one in pending:
        filled &= ~one.column
    mixes: Counter[int] = Counter()
    unseen = []
    for one in pending:
        if not after & (one.column or one.lane):
            continue
        if not one.column and mixes[one.lane] < (filled & one.lane).bit_count():
            mixes[one.lane] += 1
        else:
            unseen.append(one)
    return unseen
