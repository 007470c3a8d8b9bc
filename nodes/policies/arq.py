"""Sending with feedback: hop-by-hop hybrid ARQ, with coded or selective repeats.

While its next hops report, a node sends only the rows that they lack. While one is silent, or too
far away for its reports to help before its deadline, the node spends its budget as an open-loop
sender does, and repairs on top of that. So a reverse link that is cut costs nothing.

Each next hop has a `Scoreboard`. A generation of which some hop needs rows waits in one priority
queue: generations before their release time go first, then first layers before later ones, then
new generations before old. A generation is looked at only when it has grown, when a report has
changed its NACK or shown a loss, and once when its time for detours comes. One packet is handed to
the transport at a time, so the slowest link sets the pace and what is urgent never queues.

In a mesh a node passes on only the columns that were routed through it: its own, and those from
senders for which it is a step nearer to a receiver. If all passed on what they overheard, they
would flood the mesh. A column that is still needed at the detour time goes by every link.

A relay reports to its own senders the columns that a next hop still needs and the relay cannot
supply yet. It keeps a generation until no receiver needs it, until its drop time, or until memory
runs short.
"""

import math
import zlib
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial, reduce
from heapq import heappop, heappush
from itertools import pairwise
from operator import and_, or_

import numpy as np

from nodes.context import Context
from nodes.deadlines import Deadlines
from nodes.generation import Generation, Generations, SentRow
from nodes.policies.open_loop import OpenLoop
from nodes.policies.reporting import Reporter, report_interval
from nodes.policies.scoreboard import Deficit, Scoreboard
from nodes.specs import Slot
from nodes.timers import Phase, Timer
from nodes.transport import Departure, Kind
from nodes.wire.format2 import ROW_OVERHEAD
from nodes.wire.messages import EVERYTHING, CodedPacket, Fate, PacketError, Report, Row, Want

#: Rounds of report and repair that must fit before a next hop's deadline, for it to be relied on.
_ROUNDS = 2
#: Windows and timeouts without a report, after which a next hop counts as silent.
_PATIENCE = 3
#: Rows of layers share a packet up to this size, which is that of a miniSEED record, or up
#: to one frame. Larger packets spend less on headers, and hold up a slow link for longer.
PACKET_BYTES = 512
_HEADER_BYTES = 24
#: Seconds for which a row waits for others to share its packet.
_GATHER = 0.005
#: The most rows sent for each column of a generation, whatever reports say. It is enough for a
#: link that loses nine packets in ten.
_MOST_REPAIRS = 64


class Arq(OpenLoop):
    """The send policy of a node whose next hops report."""

    def __init__(self, context: Context, generations: Generations) -> None:
        super().__init__(context, generations)
        spec, manifest = context.spec, context.codec.manifest
        assert spec.feedback is not None
        self._feedback, self._manifest, self._timers = spec.feedback, manifest, context.timers
        self._receivers = Deadlines(manifest, spec.feedback.timeout, spec.feedback.keep)
        self._interval = report_interval(spec.feedback)
        self._patience = _PATIENCE * max(manifest.window_end(0), spec.feedback.timeout)
        margin, span = self._interval / 4, spec.feedback.timeout
        self._hops = {
            name: Scoreboard(name, hop, manifest.cluster_count, margin, span)
            for name, hop in spec.next_hops.items()
        }
        self._nearer = [hop for hop in self._hops.values() if hop.nearer]
        self._reporter = Reporter(context, self, generations.oldest)
        #: Under other schemes a packet is one equation, as ranks and budgets take it to be.
        self._shares_packets = context.codec.scheme.layered
        frame = min(context.transport.frame_size or PACKET_BYTES, PACKET_BYTES)
        self._room = frame - _HEADER_BYTES - len(spec.name.encode())
        self._repair_seed = [spec.seed, zlib.crc32(spec.name.encode())]
        #: A heap of priorities. An entry counts while it is still its generation's `priority`.
        self._queue: list[tuple[bool, int, int, int]] = []
        #: Serves the queue once the transport is idle, or a burst has been gathered.
        self._resume: Timer | None = None
        #: The generations before this number have reached their detour time.
        self._detoured = generations.oldest
        #: The generations that are kept only for repairs, as (−layers, number, cluster) in order,
        #: and the memory that they take.
        self._kept: list[tuple[int, int, int]] = []
        self._kept_bytes = 0
        self._set_drop_timer()

    # What the role tells it.

    @property
    def slots(self) -> tuple[Slot, ...]:
        return self._slots

    def takes_late(self, number: int, now: float) -> bool:
        return now < self._receivers.drop(number)

    def on_own(self, packet: CodedPacket, repeats: int, past_slot: bool, now: float) -> None:
        if (generation := self._generations.open(*packet[:2])) is None:
            return
        buffer = generation.buffer
        buffer.add(packet)
        if repeats > 1 or not self._relies_on_reports(generation.number, now):
            for _ in range(repeats):
                self._send(generation, packet.rows, packet.notes, now)
        own = buffer.first_of(packet.rows)
        generation.pivots = buffer.leading
        generation.routed |= own
        self._mark(generation.cluster, generation.number)
        if past_slot:
            self._keep(generation)
        if repeats or past_slot:
            self._offer(generation, now, own)
        self._serve(now)

    def on_packet(
        self, packet: CodedPacket, generation: Generation, fate: Fate, past_slot: bool, now: float
    ) -> None:
        buffer, number = generation.buffer, generation.number
        forwards = self._scheme.forwards
        timely = fate in forwards and now < self._manifest.due(number) + self._spec.wait
        if timely and not self._relies_on_reports(number, now):
            self._forward(packet, generation, now)
        upstream = self._spec.senders[packet.sender].nearer
        if fate is not Fate.INNOVATIVE and not upstream:
            return
        self._reporter.on_packet(generation.cluster, number, now)
        if upstream:
            generation.routed |= buffer.leading & ~generation.pivots | buffer.first_of(packet.rows)
        generation.pivots = buffer.leading
        if past_slot:
            self._keep(generation)
        elif not generation.on_demand:
            # Waiting for the slot only serves to mix well, for a hop that may stop below full rank.
            rationed = any(
                hop.nack(generation.cluster, number).limit is not None for hop in self._nearer
            )
            generation.on_demand = not rationed and self._relies_on_reports(number, now)
        if past_slot or forwards or generation.on_demand:
            self._offer(generation, now)
        self._serve_soon(now)

    def on_closed_packet(self, packet: CodedPacket, now: float) -> None:
        if self._spec.senders[packet.sender].nearer:
            self._reporter.on_packet(packet.cluster, packet.generation, now)

    def on_slot(self, generation: Generation, slot: int, now: float, share: float = 1.0) -> None:
        if self._codes and now >= self._context.tally.life.since:
            if generation.on_demand or self._relies_on_reports(generation.number, now):
                generation.on_demand = True
                left = min(self._time_left(hop, generation.number, now) for hop in self._nearer)
                check = partial(self._check_reports, generation, slot, share, now)
                self._timers.call_at(now + max(3 * left / 4, 0.0), Phase.REPAIR, check)
            else:
                self._spend(generation, slot, now, share)
        self._offer(generation, now)
        self._serve_soon(now)

    def after_last_slot(self, number: int) -> None:
        self._make_room()
        for generation in self._generations.numbered(number):
            self._keep(generation)

    def on_report(self, report: Report, now: float) -> None:
        if report.time > now + self._feedback.timeout + 1:
            raise PacketError(Fate.FUTURE, "it is of a time to come")
        hop, generations = self._hops[report.sender], self._generations
        if not hop.is_new(report, now):
            return
        if report.base < hop.base:
            self._reporter.hurry(now)
        changed, lossy = hop.on_report(report, now)
        # Not before its release time, so that a forged report cannot cost a window that is on time.
        done = self._base
        while generations.oldest < done and self._receivers.release(generations.oldest) <= now:
            self._close(generations.oldest)
        stale = dict.fromkeys(lossy)
        for places in changed:
            self._reporter.mark(places)
            stale |= dict.fromkeys(generations.within(places))
        if hop.stalled and hop.deferred:
            # One generation is enough to probe a link that is down.
            stale[hop.deferred.popitem()[0]] = None
        elif hop.deferred:
            stale, hop.deferred = stale | hop.deferred, {}
        while self._detour_time(self._detoured) <= now and self._detoured <= generations.newest:
            stale |= dict.fromkeys(generations.numbered(self._detoured))
            self._detoured += 1
        for generation in stale:
            if generation.number >= generations.oldest:
                self._look(generation, now)
        self._serve(now)

    # What its reporter asks it.

    def nack(self, cluster: int, number: int, now: float) -> Want:
        """The columns that a next hop still needs and this node cannot supply yet."""
        if cluster not in self._spec.reach or self._generations.closed(cluster, number):
            return Want()
        needed = reduce(or_, (hop.nack(cluster, number).columns for hop in self._hops.values()), 0)
        generation = self._generations.get(cluster, number)
        return Want(needed & generation.buffer.lacking if generation else needed)

    def before_report(self, now: float) -> tuple[int, None]:
        for hop in self._hops.values():
            if not hop.nearer and hop.heard > -math.inf and self._silent(hop, now):
                for places in hop.withdraw():
                    self._reporter.mark(places)
        return max(self._generations.oldest, min(self._base, self._manifest.generations)), None

    # Whether to rely on reports.

    def _silent(self, hop: Scoreboard, now: float) -> bool:
        return now - hop.heard > self._patience

    def _time_left(self, hop: Scoreboard, number: int, now: float) -> float:
        """For how long a packet can still leave and meet the hop's deadline."""
        return self._manifest.due(number) + hop.wait - hop.delay.forward - now

    def _relies_on_reports(self, number: int, now: float) -> bool:
        return bool(self._nearer) and all(
            not self._silent(hop, now)
            and self._time_left(hop, number, now)
            >= _ROUNDS * (hop.delay.forward + hop.delay.reverse + self._interval)
            for hop in self._nearer
        )

    def _check_reports(
        self, generation: Generation, slot: int, share: float, since: float, now: float
    ) -> None:
        """Spend the budget after all, if a hop that needs more is silent `since` the slot."""
        cluster, number = generation.cluster, generation.number
        silent = (hop for hop in self._nearer if hop.heard < since)
        needed = any(hop.nack(cluster, number).columns & generation.pivots for hop in silent)
        if needed and not self._generations.closed(cluster, number):
            # The rows that went already count against the budget.
            self._spend(generation, slot, now, share, dict(generation.rows_sent or {}))

    # The queue.

    def _offer(self, generation: Generation, now: float, columns: int = EVERYTHING) -> None:
        """Let these columns of a generation be sent from now on."""
        generation.offered |= columns
        self._look(generation, now)

    def _look(self, generation: Generation, now: float) -> None:
        """Give a generation its place in the queue, or take it out if nothing is needed."""
        priority = None
        if deficit := next(self._deficits(generation, now), None):
            late = now >= self._receivers.release(generation.number)
            layer = generation.buffer.lanes[deficit[0]].layer
            priority = late, layer, -generation.number, generation.cluster
            if priority != generation.priority:
                heappush(self._queue, priority)
        generation.priority = priority

    def _serve_soon(self, now: float) -> None:
        """Where rows can share a packet, wait a moment for the rest of a burst."""
        if not self._shares_packets:
            self._serve(now)
        elif self._queue and not (self._resume and self._resume.callback):
            self._resume = self._timers.call_at(now + _GATHER, Phase.REPAIR, self._serve)

    def _serve(self, now: float) -> None:
        queue, transport = self._queue, self._context.transport
        while queue and transport.idle(Kind.DATA, now):
            late, _, newness, cluster = priority = heappop(queue)
            generation = self._generations.get(cluster, -newness)
            if generation is None or generation.priority != priority:
                continue
            generation.priority = None
            # A generation that has become late since it was queued gets a new place first.
            in_place = late or now < self._receivers.release(generation.number)
            if in_place and (rows := self._next_packet(generation, now)):
                self._transmit(generation, *rows, generation.buffer.notes, now)
            self._look(generation, now)
        if queue:
            self._timers.cancel(self._resume)
            self._resume = transport.when_idle(Kind.DATA, self._serve)

    def _detour_time(self, number: int) -> float:
        return self._manifest.due(number) + self._feedback.detour

    def _deficits(
        self, generation: Generation, now: float
    ) -> Iterator[tuple[int, int, list[Deficit]]]:
        """Each lane's index and columns, with the next hops' deficits, while it has any."""
        detour = now >= self._detour_time(generation.number)
        columns = generation.offered & generation.buffer.leading
        columns &= EVERYTHING if detour else generation.routed
        hops = []
        for hop in self._hops.values() if detour else self._nearer:
            if hop.nack(generation.cluster, generation.number).columns & columns:
                if self._silent(hop, now) or hop.held_back(generation):
                    hop.deferred[generation] = None
                else:
                    hops.append(hop)
        if not hops:
            return
        lanes = _lane_columns(generation)
        if generation.rows_sent and (
            generation.rows_sent.total() >= _MOST_REPAIRS * lanes[-1].bit_length()
        ):
            return
        for index, lane in enumerate(lanes):
            while deficits := [
                deficit
                for hop in hops
                if (deficit := hop.deficit(generation, columns, lane)).rows > 0
            ]:
                yield index, lane, deficits

    # Packets.

    def _next_packet(
        self, generation: Generation, now: float
    ) -> tuple[tuple[Row, ...], list[SentRow]] | None:
        """Choose the rows of a packet, and enter them in the scoreboards."""
        rows: list[Row] = []
        entries, room = [], self._room
        for index, lane, deficits in self._deficits(generation, now):
            row, column = self._repair(generation, index, lane, deficits)
            if self._shares_packets:
                size = self._context.codec.body_size(row, generation.cluster, generation.number)
                room -= ROW_OVERHEAD + size + (0 if column else len(row.coefficients))
            if rows and room < 0:
                break
            rows.append(row)
            entries.append(self._enter(generation, index, SentRow(lane, column)))
            if not self._shares_packets:
                break
        return (tuple(rows), entries) if rows else None

    def _repair(
        self, generation: Generation, index: int, lane: int, deficits: list[Deficit]
    ) -> tuple[Row, int]:
        """A row that all of these hops can use, if there is one; and its column, or 0 if coded."""
        scheme, basis = self._scheme, generation.buffer.bases[index]
        common = reduce(and_, (deficit.columns for deficit in deficits))
        own_only = (generation.routed & lane).bit_count() == 1 and common
        pivots = [_lowest(lane) << pivot for pivot in basis.pivots.tolist()]
        plain = not scheme.repairs_by_mixing or (scheme.repairs_plainly and common)
        if own_only or basis.rank == 1 or plain:
            column = _lowest(common or deficits[0].columns)
            weights = np.array([pivot == column for pivot in pivots], basis.field.dtype)
        else:
            sent = generation.rows_sent.total() if generation.rows_sent else 0
            place = generation.number, generation.cluster, index, sent
            rng = np.random.default_rng([*self._repair_seed, *place])
            column, weights = 0, basis.field.random(rng, (basis.rank,))
            if scheme.repairs_plainly:
                # Fewer rows make a shorter packet.
                needed = reduce(or_, (deficit.columns for deficit in deficits))
                weights[[not pivot & needed for pivot in pivots]] = 0
            if not weights.any():
                weights[pivots.index(_lowest(deficits[0].columns))] = 1
        coefficients, bodies = basis.combine(weights[None])
        return Row(index, coefficients[0], bodies[0]), column

    def _send(
        self,
        generation: Generation,
        rows: tuple[Row, ...],
        notes: Mapping[int, bytes],
        now: float,
        room: float = math.inf,
    ) -> int:
        """Send a packet that nobody asked for, and count its rows as in flight."""
        lanes, entries = _lane_columns(generation), []
        for row in rows:
            (used,) = row.coefficients.nonzero()
            column = _lowest(lanes[row.lane]) << int(used[0]) if len(used) == 1 else 0
            entries.append(SentRow(lanes[row.lane], column))
        if size := self._transmit(generation, rows, entries, notes, now, room):
            for row, entry in zip(rows, entries, strict=True):
                self._enter(generation, row.lane, entry)
        return size

    def _transmit(
        self,
        generation: Generation,
        rows: tuple[Row, ...],
        entries: Iterable[SentRow],
        notes: Mapping[int, bytes],
        now: float,
        room: float = math.inf,
    ) -> int:
        def on_departure(departure: Departure) -> None:
            for entry in entries:
                entry.departure = departure.time

        cluster, number = generation.cluster, generation.number
        return self._context.send_packet(cluster, number, rows, notes, now, room, on_departure)

    def _enter(self, generation: Generation, index: int, entry: SentRow) -> SentRow:
        generation.rows_sent = generation.rows_sent or Counter()
        generation.rows_sent[index] += 1
        for hop in self._hops.values():
            hop.on_row(generation, entry)
        return entry

    # Memory.

    @property
    def _base(self) -> int:
        """No receiver wants a generation before this number."""
        return min((hop.base for hop in self._nearer), default=0)

    def _mark(self, cluster: int, number: int) -> None:
        place = number * self._manifest.cluster_count + cluster
        self._reporter.mark(range(place, place + 1))

    def _keep(self, generation: Generation, kept: bool = True) -> None:
        """Count a generation against `keep_bytes`, or stop doing so."""
        key = -generation.buffer.layers, generation.number, generation.cluster
        index = bisect_left(self._kept, key)
        if (self._kept[index : index + 1] == [key]) != kept:
            self._kept[index : index + (not kept)] = [key] * kept
            self._kept_bytes += generation.buffer.size * (1 if kept else -1)

    def _make_room(self) -> None:
        """Stay within `keep_bytes`: last layers go before first ones, and old before new."""
        while self._kept_bytes > self._spec.send.keep_bytes:
            _, number, cluster = self._kept[0]
            generation = self._generations.get(cluster, number)
            assert generation is not None
            self._keep(generation, False)
            self._context.tally.dropped += generation.buffer.drop_layer()
            self._keep(generation)
            self._mark(cluster, number)

    def _set_drop_timer(self) -> None:
        generations = self._generations
        if generations.oldest < self._manifest.generations:
            time = generations.deadlines.drop(generations.oldest)
            self._timers.call_at(time, Phase.DROP, partial(self._expire, generations.oldest))

    def _expire(self, number: int, now: float) -> None:
        """Drop the generations of a number, and count the rows that a hop had still asked for."""
        reporting = [hop for hop in self._nearer if hop.heard > -math.inf]
        for generation in self._generations.numbered(number):
            nacks = (hop.nack(generation.cluster, number).columns for hop in reporting)
            needed = reduce(or_, nacks, 0) & generation.buffer.leading
            self._context.tally.expired += needed.bit_count()
        self._close(number)
        self._set_drop_timer()

    def _close(self, number: int) -> None:
        for generation in self._generations.numbered(number):
            self._keep(generation, False)
            for hop in self._hops.values():
                hop.forget(generation)
        self._generations.close(number)
        self._reporter.forget_before(self._generations.oldest)


def _lane_columns(generation: Generation) -> list[int]:
    """Each lane's set of columns."""
    return [(1 << end) - (1 << start) for start, end in pairwise(generation.buffer.first_columns)]


def _lowest(columns: int) -> int:
    return columns & -columns
