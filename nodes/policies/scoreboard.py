"""The ARQ scoreboard: what a sender knows of one next hop, all of it from that hop's reports.

**What is needed.** A report is a NACK for each generation: the non-pivot columns of the next hop's
matrix, one for each missing equation. A row whose pivot is such a column is innovative there, and
so is almost any coded row that includes it. So a NACK tells a sender both what to send and when it
has nothing to add, on any graph. Rows in flight count against the NACK, so none is sent twice.

**What is lost.** A row is acknowledged when its column leaves the NACK. It is lost when a report
that was made long enough after its departure still asks for it, as under a time threshold in
RACK (RFC 8985).

**How long is enough.** Reports carry the time at which they were made, so the delay of the reverse
link is measured, with any lag of the machine in it. The forward delay is taken to be the same
until acknowledgements show otherwise. A row that one report lacks and the next one has took a time
between those two. It counts from the first attempt, as either attempt may be the one that arrived.

A row counts as lost when a report made long enough after its departure still asks for it. A forged
report can draw at most 64 rows for each column. It can cost backfill, but not a window that is
still on time.
"""

import math
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import NamedTuple

from nodes.generation import Delivery, Generation, SentRow
from nodes.specs import Neighbour
from nodes.wire.messages import EVERYTHING, Nack, Report

#: Reports in a row that show losses and no arrival. The link then counts as down, and each report
#: earns one packet of repair until something arrives.
_STALLED = 8
#: The reports over which delays are measured. More ride out jitter, and follow a change later.
_HISTORY = 16
#: The forward delay is corrected only on so many samples, as a few may all be of lost rows.
_LEAST_SAMPLES = 6
#: Seconds. Reports round their time down to this.
_TIME_STEP = 0.001
#: About how many messages a loss is averaged over.
_LOSS_MEMORY = 64
#: A place after that of any generation.
_END = 1 << 63


class Deficit(NamedTuple):
    """The rank deficit of a next hop in one lane: its missing columns, and the rows to send."""

    columns: int
    rows: int
    #: The rows that are on their way.
    in_flight: int = 0


class DelayEstimate:
    """The longest that a packet should take to a next hop, and a report from there."""

    def __init__(self, margin: float) -> None:
        self.forward = self.reverse = 0.0
        #: Added to the forward delay before a row counts as lost.
        self.margin = margin
        self._reverse: deque[float] = deque(maxlen=_HISTORY)
        #: The most and the least that the quickest row of each report can have taken.
        self._forward: deque[tuple[float, float]] = deque(maxlen=2 * _HISTORY)

    def update(self, reverse: float, forward: tuple[float, float] | None) -> None:
        self._reverse.append(reverse)
        if forward:
            self._forward.append(forward)
        self.forward = self.reverse = max(self._reverse)
        if len(self._forward) < _LEAST_SAMPLES:
            return
        samples = sorted(self._forward)
        (most, least), (usual, _) = samples[0], samples[len(samples) // 2]
        if least > self.reverse:
            self.forward = most
        elif usual < min(self._reverse):
            # Another sender's row can look like a very quick one of ours, hence the median. It
            # includes the wait for a report, and so needs no margin.
            self.forward = max(usual - self.margin - _TIME_STEP, 0.0)


class LossEstimate:
    """An average over about the last `_LOSS_MEMORY` messages."""

    def __init__(self) -> None:
        self._lost = self._all = 0.0

    def update(self, arrived: int, lost: int) -> None:
        kept = (1 - 1 / _LOSS_MEMORY) ** (arrived + lost)
        self._lost, self._all = kept * self._lost + lost, kept * self._all + arrived + lost

    @property
    def share(self) -> float:
        return self._lost / self._all if self._lost else 0.0

    @property
    def cautious(self) -> float:
        """The share, drawn towards one half while there are few samples."""
        return (self._lost + 2) / (self._all + 4)


class _Nacks:
    """A report as a step function of places, where a place is generation × clusters + cluster."""

    def __init__(self, report: Report | None, clusters: int, nearer: bool) -> None:
        base, runs = (report.base * clusters, report.runs) if report else (0, ())
        # A nearer hop wants all that it has not spoken of. Any other must ask.
        unstated = Nack(EVERYTHING, report.opening if report else None) if nearer else Nack()
        self.edges = list(accumulate((count for count, _ in runs), initial=base))
        self.values = [Nack(), *(nack for _, nack in runs), unstated]

    def at(self, place: int) -> Nack:
        return self.values[bisect_right(self.edges, place)]

    def differences(self, other: "_Nacks") -> Iterator[range]:
        edges = sorted({*self.edges, *other.edges})
        for start, stop in pairwise([*edges, _END]):
            if self.at(start) != other.at(start):
                yield range(start, stop)


class Scoreboard:
    def __init__(
        self, name: str, hop: Neighbour, clusters: int, margin: float, span: float
    ) -> None:
        """`margin` is added to the time that a row may take, and no row takes over `span`."""
        self.name, self.nearer, self.wait = name, hop.nearer, hop.wait
        self.delay = DelayEstimate(margin)
        #: No receiver beyond the hop wants a generation before this one.
        self.base = 0
        #: When its latest report came.
        self.heard = -math.inf
        #: The generations that the hop needs and that had to wait, as it was silent or stalled.
        self.deferred: dict[Generation, None] = {}
        self._clusters, self._span = clusters, span
        self._nacks = _Nacks(None, clusters, hop.nearer)
        #: The time and number of its latest report.
        self._latest = -math.inf, -1
        self._unacknowledged: dict[Generation, Delivery] = {}
        self._fruitless = self._credit = 0
        self._rows, self._reports = LossEstimate(), LossEstimate()

    @property
    def stalled(self) -> bool:
        return self._fruitless >= _STALLED

    @property
    def loss(self) -> float:
        """The share of its recent rows that were lost.

        Redundancy hides losses, so once there are any, they count as no fewer than the reports'.
        """
        return max(self._rows.share, self._reports.share) if self._rows.share else 0.0

    @property
    def round_success(self) -> float:
        """A cautious guess at the chance that a report and the repair for it both arrive."""
        return (1 - self._reports.cautious) * (1 - max(self._rows.cautious, self.loss))

    def nack(self, cluster: int, number: int) -> Nack:
        return self._nacks.at(number * self._clusters + cluster)

    def is_new(self, report: Report, now: float) -> bool:
        return (min(report.time, now), report.sequence) > self._latest

    def on_report(self, report: Report, now: float) -> tuple[list[range], list[Generation]]:
        """Return the places whose NACK a new report changes, and the generations with losses."""
        before, previous, time = self._nacks, self._latest[0], min(report.time, now)
        changed = self._replace(report)
        # A long gap in the numbers is an outage, and says little of the loss that follows it.
        self._reports.update(1, min(max(report.sequence - self._latest[1] - 1, 0), _STALLED))
        self.base, self.heard, self._latest = report.base, now, (time, report.sequence)
        self._credit, newest, arrived = 1, -math.inf, 0
        for generation, delivery in self._unacknowledged.items():
            place = generation.number * self._clusters + generation.cluster
            nacks = before.at(place).columns, self._nacks.at(place).columns
            delivery.in_flight, acknowledged = _sort_out(delivery.in_flight, *nacks)
            for row in acknowledged:
                earlier = (left for fills, left in delivery.losses.items() if fills & row.fills)
                arrived, attempt = arrived + 1, min([row.departure, *earlier])
                if attempt <= time and (attempt == row.departure or time - attempt <= self._span):
                    newest = max(newest, attempt)
        sample = (time - newest, previous - newest) if newest > -math.inf else None
        self.delay.update(now - time, sample)
        lossy, lost = self._take_losses(time - self.delay.forward - self.delay.margin)
        self._rows.update(arrived, lost)
        self._fruitless = 0 if arrived else self._fruitless + bool(lossy)
        return changed, lossy

    def withdraw(self) -> list[range]:
        """Forget what the hop asked for, and return the places whose NACK that changes."""
        return self._replace(None)

    def held_back(self, generation: Generation) -> bool:
        """Whether a repair must wait, because the link seems to be down."""
        delivery = generation.deliveries.get(self.name)
        repair = delivery is not None and bool(delivery.losses)
        return repair and self.stalled and self._credit <= 0

    def deficit(self, generation: Generation, columns: int, lane: int) -> Deficit:
        """What the hop lacks of these columns of a lane, less the rows that are on their way."""
        missing, limit = self.nack(generation.cluster, generation.number)
        if not (missing := missing & columns & lane):
            return Deficit(0, 0)
        delivery = generation.deliveries.get(self.name)
        in_flight = [row for row in delivery.in_flight if row.lane == lane] if delivery else []
        for row in in_flight:
            missing &= ~row.column
        rows = missing.bit_count() - sum(not row.column for row in in_flight)
        rows = rows if limit is None else min(rows, limit - len(in_flight))
        return Deficit(missing, rows, len(in_flight))

    def on_row(self, generation: Generation, row: SentRow) -> None:
        """Note a row that is about to be sent."""
        if self.nack(generation.cluster, generation.number).columns & row.fills:
            if (delivery := generation.deliveries.get(self.name)) is None:
                delivery = generation.deliveries[self.name] = Delivery()
            delivery.in_flight.append(row)
            self._unacknowledged[generation] = delivery
            self._credit -= bool(delivery.losses)

    def forget(self, generation: Generation) -> None:
        self._unacknowledged.pop(generation, None)
        self.deferred.pop(generation, None)

    def _replace(self, report: Report | None) -> list[range]:
        before, self._nacks = self._nacks, _Nacks(report, self._clusters, self.nearer)
        return list(before.differences(self._nacks))

    def _take_losses(self, sent_by: float) -> tuple[list[Generation], int]:
        """Give up the rows that left by a time. Return their generations, and their number."""
        lossy, count = [], 0
        for generation, delivery in list(self._unacknowledged.items()):
            if lost := [row for row in delivery.in_flight if row.departure <= sent_by]:
                for row in lost:
                    delivery.losses.setdefault(row.fills, row.departure)
                delivery.in_flight = [row for row in delivery.in_flight if row.departure > sent_by]
                lossy.append(generation)
                count += len(lost)
            if not delivery.in_flight:
                del self._unacknowledged[generation]
        return lossy, count


def _sort_out(rows: list[SentRow], before: int, after: int) -> tuple[list[SentRow], list[SentRow]]:
    """Split rows into those still in flight and those that a change in the NACK accounts for."""
    filled = before & ~after
    for row in rows:
        filled &= ~row.column
    coded: Counter[int] = Counter()
    in_flight, acknowledged = [], []
    for row in rows:
        if not after & row.fills:
            acknowledged.append(row)
        elif not row.column and coded[row.lane] < (filled & row.lane).bit_count():
            coded[row.lane] += 1
            acknowledged.append(row)
        else:
            in_flight.append(row)
    return in_flight, acknowledged
