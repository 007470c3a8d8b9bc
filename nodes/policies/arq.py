"""Sending with feedback: hop-by-hop hybrid ARQ, with coded or selective repeats.

A generation goes *on demand*, as the rows that next hops lack, if a few rounds of report and repair
can get through before their deadlines. It does so too if its budget would overload the link and
leave no time for backfill. Otherwise, as while a hop is silent, the node spends its budget as an
open-loop sender does, and repairs on top of that. So a reverse link that is cut costs nothing.

One rule sends redundancy ahead of reports. A generation's *last chance* comes when a loss could no
longer be reported and repaired in time: shortly before a next hop's deadline, or already at its
slot if it goes on demand without the rounds for that. From then until the deadline, the node keeps
as many coded rows in flight as the loss that it has seen calls for. Without backfill nothing can be
mended later, so it also spends the rest of its budget, and a next hop gets at least what it would
have had without feedback. Backfill mends for fewer bytes, so there only the first layer gets any.

Each next hop has a `Scoreboard`. A generation of which some hop needs rows waits in one priority
queue. Generations before their release time go first, and then first layers before later ones.
Among equals the earliest deadline goes first, as long as it can still be met; backfill goes newest
first. A generation is looked at only when it has grown, when a report has changed its NACK or shown
a loss, and once each at its last chance and its detour time. One packet is handed to the transport
at a time, so what is urgent never queues, and the slowest link to a hop that reports sets the pace.
If that pace would make another hop miss its deadline, the slow hop is left behind until its link
has caught up.

Where senders contend for a channel, one report sets them all repairing at once, and their repairs
cause further losses. So a sender *backs off*: before each repair it waits for a random time, which
grows with the number of its rivals and with the odds of a loss. Together they then offer less as
the channel gets worse. Sensors that are not staggered back off before their first packets too,
and their relay waits for its slot.

In a mesh a node passes on only the columns that were routed through it: its own, and those from
senders for which it is a step nearer to a receiver. If all passed on what they overheard, they
would flood the mesh. A column that is still needed at the detour time goes by every link.

A relay reports to its own senders the columns that a next hop still needs and the relay cannot
supply yet. It keeps a generation until no receiver needs it, until its drop time, or until memory
runs short.

Repairs are new coded packets under `dense`, and selective repeats under `uncoded` and `forward`.
Other schemes repeat a missing row if it serves all next hops, and otherwise code. The detour time
is after three timeouts, or halfway through a shorter backfill.
"""

import math
import random
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial, reduce
from heapq import heappop, heappush
from itertools import pairwise
from operator import and_, or_
from typing import NamedTuple

import numpy as np

from nodes.context import Context
from nodes.deadlines import Deadlines
from nodes.generation import Generation, Generations, Priority, SentRow
from nodes.pieces import Repeater
from nodes.policies.open_loop import OpenLoop
from nodes.policies.reporting import Reporter, report_interval
from nodes.policies.scoreboard import Deficit, Scoreboard
from nodes.specs import Role, Slot
from nodes.timers import Phase, Timer
from nodes.transport import Departure, Kind
from nodes.wire.formats import ROW_OVERHEAD
from nodes.wire.messages import (
    EVERYTHING,
    CodedPacket,
    Nack,
    PacketError,
    ReceiveStatus,
    Report,
    Row,
)

#: Rounds of report and repair that must get through before a next hop's deadline, to rely on it.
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
#: The last chance comes when this share is left of the time from a node's slot to the next hop's,
#: or on a slow link the time for this many packets.
_LAST_SHARE, _LAST_PACKETS = 0.25, 3
#: Redundancy is sized for at most this loss, beyond which it would crowd out newer generations.
#: Under backfill it only buys time, and among rivals it causes losses, so it is given fewer bytes.
_MOST_LOSS, _MOST_LOSS_IF_SPARING = 0.75, 0.25
#: At even odds of a loss, the longest backoff lets each rival send this many packets. More spares a
#: crowded channel, and delays repairs on one that is only noisy.
_BACKOFF_PACKETS = 4
#: The odds by which sensors that are not staggered spread their first packets.
_FIRST_ODDS = 0.5


class _Work(NamedTuple):
    """A lane of which a row is to be sent: its index, its set of columns, and who lacks what."""

    lane: int
    columns: int
    deficits: list[Deficit]
    unasked: bool


class Arq(OpenLoop):
    """The send policy of a node whose next hops report."""

    def __init__(self, context: Context, generations: Generations, own: Repeater) -> None:
        super().__init__(context, generations, own)
        spec, manifest = context.spec, context.codec.manifest
        assert spec.feedback is not None
        self._feedback, self._manifest, self._timers = spec.feedback, manifest, context.timers
        self._receivers = Deadlines(manifest, spec.feedback.timeout, spec.feedback.keep)
        self._backfills = spec.feedback.keep > spec.feedback.timeout
        self._interval = report_interval(spec.feedback)
        self._patience = _PATIENCE * max(manifest.window_end(0), spec.feedback.timeout)
        margin, span = self._interval / 4, spec.feedback.timeout
        self._hops = {
            name: Scoreboard(name, hop, manifest.cluster_count, margin, span)
            for name, hop in spec.next_hops.items()
        }
        self._nearer = [hop for hop in self._hops.values() if hop.nearer]
        #: The hops whose links are too slow to be waited for.
        self._behind: set[Scoreboard] = set()
        self._reporter = Reporter(context, self, generations.oldest)
        #: Under other schemes a packet is one equation, as ranks and budgets take it to be.
        self._shares_packets = context.codec.scheme.layered
        frame = min(context.transport.frame_size or PACKET_BYTES, PACKET_BYTES)
        self._room = frame - _HEADER_BYTES - len(spec.name.encode())
        self._coded_size = context.codec.scheme.packet_size(spec.name)
        #: The bytes of a full packet, which may hold the rows of all the node's sources.
        rows = max(spec.reach.values(), default=1) if self._shares_packets else 1
        self._packet_size = min(
            max(self._coded_size, min(rows * self._coded_size, frame)), PACKET_BYTES
        )
        self._repair_seed = [spec.seed, zlib.crc32(spec.name.encode())]
        contended = [hop for hop in spec.next_hops.values() if hop.nearer and hop.rivals]
        self._rivals = max((hop.rivals for hop in contended), default=0)
        #: Whether its rivals all have a window to send at the same moment as it has.
        self._crowded = bool(contended) and spec.role is Role.SENSOR and not spec.feedback.staggered
        #: Whether its senders are such a crowd. It then leaves them the air until its slot.
        self._amid_crowd = not spec.feedback.staggered and any(
            one.rivals for one in spec.senders.values()
        )
        #: The seconds on air of one full packet from each rival.
        rate = min((hop.forward.link.radio_rate or math.inf for hop in contended), default=math.inf)
        self._rivals_time = self._rivals * 8 * self._packet_size / rate
        self._random = random.Random(repr(self._repair_seed))
        #: When its next packet may go, once a backoff has been drawn for that.
        self._backoff_end: float | None = None
        #: A heap of priorities. An entry counts while it is still its generation's `priority`.
        self._queue: list[Priority] = []
        #: Its length when the entries of closed generations were last taken out.
        self._pruned_length = 0
        #: The seconds for which each row of its last packet kept the transport busy.
        self._row_time = 0.0
        #: Serves the queue once the transport is idle, or a burst has been gathered.
        self._resume: Timer | None = None
        #: The generations before these numbers have reached their last chance, and their detour.
        self._past_last_chance = self._detoured = generations.oldest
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

    def on_own(self, packet: CodedPacket, due: bool, past_slot: bool, now: float) -> None:
        if (generation := self._generations.open(*packet[:2])) is None:
            return
        buffer = generation.buffer
        buffer.add(packet)
        if due and (self._spec.repeats > 1 or not self._on_demand(generation, now)):
            for _ in range(self.own.copies):
                self._send_unasked(generation, packet.rows, partial(self.own.send, packet, now))
        own = buffer.first_of(packet.rows)
        generation.pivots = buffer.leading
        generation.routed |= own
        self._mark(generation.cluster, generation.number)
        if past_slot:
            self._keep(generation)
        if due or past_slot:
            self._offer(generation, now, own)
        self._serve(now)

    def on_packet(
        self,
        packet: CodedPacket,
        generation: Generation,
        status: ReceiveStatus,
        past_slot: bool,
        now: float,
    ) -> None:
        buffer, number = generation.buffer, generation.number
        forwards = self._scheme.forwards
        timely = status in forwards and now < self._manifest.due(number) + self._spec.wait
        if timely and not self._on_demand(generation, now):
            self._forward(packet, generation, now)
        upstream = self._spec.senders[packet.sender].nearer
        if status is not ReceiveStatus.INNOVATIVE and not upstream:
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
            waits = rationed or self._amid_crowd
            generation.on_demand = not waits and self._relies_on_reports(number, now)
        if past_slot or forwards or generation.on_demand:
            self._offer(generation, now)
        self._serve_soon(now)

    def on_closed_packet(self, packet: CodedPacket, now: float) -> None:
        if self._spec.senders[packet.sender].nearer:
            self._reporter.on_packet(packet.cluster, packet.generation, now)

    def on_slot(self, generation: Generation, slot: int, now: float, share: float = 1.0) -> None:
        generation.on_demand |= self._on_demand(generation, now)
        if generation.on_demand and not self._relies_on_reports(generation.number, now):
            self._past_last_chance = max(self._past_last_chance, generation.number + 1)
        if (
            self._codes
            and not generation.on_demand
            and now >= self._context.counters.incarnation.since
        ):
            super().on_slot(generation, slot, now, share)
        self._offer(generation, now)
        self._serve_soon(now)

    def after_last_slot(self, number: int) -> None:
        time = min((self._last_chance(hop, number) for hop in self._nearer), default=math.inf)
        self._timers.call_at(time, Phase.REPAIR, partial(self._on_last_chance, number))
        self._make_room()
        for generation in self._generations.numbered(number):
            self._keep(generation)

    def on_report(self, report: Report, now: float) -> None:
        if report.time > now + self._feedback.timeout + 1:
            raise PacketError(ReceiveStatus.FUTURE, "it is of a time to come")
        hop, generations = self._hops[report.sender], self._generations
        if not hop.is_new(report, now):
            return
        if report.base < hop.base and self._spec.senders:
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
        if (hop.stalled or hop in self._behind) and hop.deferred:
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
        first = self._first_in_queue()
        self._set_pace([first] if first and first.priority and first.priority.hopeless else [], now)
        self._serve(now)

    # What its reporter asks it.

    def nack(self, cluster: int, number: int, now: float) -> Nack:
        """The columns that a next hop still needs and this node cannot supply yet."""
        if cluster not in self._spec.reach or self._generations.closed(cluster, number):
            return Nack()
        needed = reduce(or_, (hop.nack(cluster, number).columns for hop in self._hops.values()), 0)
        generation = self._generations.get(cluster, number)
        return Nack(needed & generation.buffer.lacking if generation else needed)

    def before_report(self, now: float) -> tuple[int, None]:
        for hop in self._hops.values():
            if not hop.nearer and hop.heard > -math.inf and self._silent(hop, now):
                for places in hop.withdraw():
                    self._reporter.mark(places)
        return max(self._generations.oldest, min(self._base, self._manifest.generations)), None

    def holds_back(self, first_lacking: float, now: float) -> bool:
        """Whether a report should let data use the radio first, as it asks for nothing overdue."""
        first = self._first_in_queue()
        if first is None or first.priority is None or first.priority.late or first.priority.unasked:
            return False
        overdue = first_lacking < self._generations.deadlines.count_released(now)
        return not overdue and self._context.transport.idle(Kind.DATA, now)

    # Whether to rely on reports.

    def _silent(self, hop: Scoreboard, now: float) -> bool:
        return now - hop.heard > self._patience

    def _out_of_reach(self, hop: Scoreboard, now: float) -> bool:
        return hop in self._behind or self._silent(hop, now)

    def _set_pace(self, urgent: list[Generation], now: float) -> None:
        """Wait for no silent hop, and for no link that keeps an idle one from `urgent` rows."""
        transport = self._context.transport
        busy = {hop for hop in self._nearer if not transport.link_idle(hop.name, now)}
        starved = busy and any(
            hop.deficit(generation, generation.offered & generation.routed, lane).rows > 0
            for generation in urgent
            for hop in self._nearer
            if hop not in busy and not self._silent(hop, now)
            if self._time_left(hop, generation.number, now) > 0
            for lane in _lane_columns(generation)
        )
        self._behind = busy if starved else self._behind & busy
        if served := [hop.name for hop in self._nearer if not self._out_of_reach(hop, now)]:
            transport.pace_by(served)

    def _time_left(self, hop: Scoreboard, number: int, now: float) -> float:
        """For how long a packet can still leave and meet the hop's deadline."""
        return self._due(hop, number) + hop.wait - hop.delay.forward - now

    def _due(self, hop: Scoreboard, number: int) -> float:
        """From when a hop's wait counts. A relay waits longer for a last window that lags."""
        lag = self._spec.last_lag * (number == self._manifest.generations - 1)
        return self._manifest.due(number) + min(lag, max(self._feedback.timeout - hop.wait, 0.0))

    def _in_touch(self, now: float) -> bool:
        return bool(self._nearer) and not any(self._silent(hop, now) for hop in self._nearer)

    def _on_demand(self, generation: Generation, now: float) -> bool:
        """Whether to send at the link's pace, and not in an open-loop burst."""
        if self._relies_on_reports(generation.number, now):
            return True
        if self._crowded and self._in_touch(now):
            return True
        size = self._open_loop_rows(generation) * self._coded_size
        burst = min(size, self._budget(generation).bytes) * len(self._spec.reach)
        overloads = burst * self._context.transport.byte_time > self._manifest.window_end(0)
        return overloads and self._backfills and self._in_touch(now)

    def _relies_on_reports(self, number: int, now: float) -> bool:
        return self._in_touch(now) and all(
            self._time_left(hop, number, now) * hop.round_success >= _ROUNDS * self._round_trip(hop)
            for hop in self._nearer
        )

    def _round_trip(self, hop: Scoreboard) -> float:
        """The time from sending a row to knowing whether it arrived."""
        return self._packet_time + hop.delay.forward + hop.delay.reverse + self._interval

    @property
    def _packet_time(self) -> float:
        return self._packet_size * self._context.transport.byte_time

    # Redundancy that goes ahead of reports.

    def _last_chance(self, hop: Scoreboard, number: int) -> float:
        """From when a loss is not left to be reported, as its repair might come too late."""
        hold = max(hop.wait - self._spec.wait - hop.delay.forward, 0.0)
        left = min(max(_LAST_SHARE * hold, _LAST_PACKETS * self._packet_time), hold)
        return self._due(hop, number) + self._spec.wait + hold - left

    def _on_last_chance(self, number: int, now: float) -> None:
        self._past_last_chance = max(self._past_last_chance, number + 1)
        for generation in self._generations.numbered(number):
            self._look(generation, now)
        self._set_pace(self._generations.numbered(number), now)
        self._serve(now)

    def _redundancy(
        self, generation: Generation, hop: Scoreboard, index: int, lane: int
    ) -> Deficit:
        """The rows of a lane to send unasked at the last chance, if the hop may still lack any."""
        needed, limit = hop.nack(generation.cluster, generation.number)
        needed &= generation.offered & generation.buffer.leading & lane
        if not needed or (self._backfills and generation.buffer.lanes[index].layer > 0):
            return Deficit(0, 0)
        count = (needed & generation.routed).bit_count()
        in_flight = hop.deficit(generation, needed, lane).in_flight
        sparing = self._backfills or self._rivals
        loss = min(hop.loss, _MOST_LOSS_IF_SPARING if sparing else _MOST_LOSS)
        rows = _enough(count if limit is None else min(count, limit), loss) - in_flight
        if not self._backfills and generation.bytes_sent < self._budget(generation).bytes:
            unspent = self._open_loop_rows(generation) - generation.rows_sent[index]
            rows = max(rows, min(unspent, _enough(needed.bit_count(), _MOST_LOSS) - in_flight))
        return Deficit(needed, rows)

    def _open_loop_rows(self, generation: Generation) -> int:
        """The rows of each lane that the node would send without feedback."""
        packets = self._budget(generation).packets
        if ReceiveStatus.REDUNDANT in self._scheme.forwards:
            packets = min(packets, generation.buffer.packets)
        return packets * self._codes + self.own.copies * (self._spec.role is Role.SENSOR)

    # The queue.

    def _offer(self, generation: Generation, now: float, columns: int = EVERYTHING) -> None:
        """Let these columns of a generation be sent from now on."""
        generation.offered |= columns
        self._look(generation, now)

    def _look(self, generation: Generation, now: float) -> None:
        """Give a generation its place in the queue, or take it out if nothing is needed."""
        priority = None
        if work := next(self._work(generation, now), None):
            number, layer = generation.number, generation.buffer.lanes[work.lane].layer
            late = now >= self._receivers.release(number)
            hopeless = late or not self._can_finish(number, work.deficits, now)
            order = -number if hopeless else number
            priority = Priority(late, layer, work.unasked, hopeless, order, generation.cluster)
            if priority != generation.priority:
                heappush(self._queue, priority)
        generation.priority = priority

    def _can_finish(self, number: int, deficits: list[Deficit], now: float) -> bool:
        """Whether so many rows and their repairs can reach every nearer hop by its deadline."""
        sending = self._row_time * max(deficit.rows for deficit in deficits)
        return all(
            sending <= (1 - hop.loss) * (self._time_left(hop, number, now) - repair)
            for hop in self._nearer
            for repair in [self._round_trip(hop) * (hop.loss > 0)]
        )

    def _serve_soon(self, now: float) -> None:
        """Where rows can share a packet, wait a moment for the rest of a burst."""
        if not self._shares_packets:
            self._serve(now)
        elif self._queue and not (self._resume and self._resume.callback):
            self._resume = self._timers.call_at(now + _GATHER, Phase.REPAIR, self._serve)

    def _serve(self, now: float) -> None:
        transport = self._context.transport
        while (generation := self._first_in_queue()) and transport.idle(Kind.DATA, now):
            # Time may have moved it down the queue.
            self._look(generation, now)
            if generation is self._first_in_queue():
                if self._backs_off(generation, now):
                    return
                self._send_next(generation, now)
                self._look(generation, now)
        if generation:
            self._timers.cancel(self._resume)
            self._resume = transport.when_idle(Kind.DATA, self._serve)

    def _backs_off(self, generation: Generation, now: float) -> bool:
        """Whether a generation's next packet must wait. If so, the queue is served again then."""
        repair = any(delivery.losses for delivery in generation.deliveries.values())
        if not (self._rivals and (repair or self._crowded)):
            return False
        if self._backoff_end is None:
            loss = min(max(hop.loss for hop in self._nearer), _MOST_LOSS)
            odds = loss / (1 - loss) if repair else _FIRST_ODDS
            longest = min(_BACKOFF_PACKETS * self._rivals_time * odds, self._feedback.timeout)
            left = min(self._time_left(hop, generation.number, now) for hop in self._nearer)
            longest = min(longest, left / 2) if left > 0 else longest
            self._backoff_end = now + self._random.uniform(0, longest)
        if now >= self._backoff_end:
            self._backoff_end = None
            return False
        self._timers.cancel(self._resume)
        self._resume = self._timers.call_at(self._backoff_end, Phase.REPAIR, self._serve)
        return True

    def _first_in_queue(self) -> Generation | None:
        while self._queue:
            generation = self._generations.get(self._queue[0].cluster, self._queue[0].number)
            if generation and generation.priority == self._queue[0]:
                return generation
            heappop(self._queue)
        return None

    def _detour_time(self, number: int) -> float:
        return self._manifest.due(number) + self._feedback.detour

    def _work(self, generation: Generation, now: float) -> Iterator[_Work]:
        """What to put into a generation's next packet, for as long as rows are entered."""
        cluster, number = generation.cluster, generation.number
        detour = now >= self._detour_time(number)
        held = generation.offered & generation.buffer.leading
        columns = held if detour else held & generation.routed
        hops, pressed = [], []
        for hop in self._hops.values() if detour else self._nearer:
            if not hop.nack(cluster, number).columns & held:
                continue
            if waits := self._out_of_reach(hop, now) or hop.held_back(generation):
                hop.deferred[generation] = None
            else:
                hops.append(hop)
            urgent = number < self._past_last_chance and hop not in self._behind
            if urgent and (generation.on_demand or not waits):
                pressed += [hop] * (self._time_left(hop, number, now) > 0)
        if not hops and not pressed:
            return
        lanes = _lane_columns(generation)
        generation.rows_sent = generation.rows_sent or [0] * len(lanes)
        if sum(generation.rows_sent) >= _MOST_REPAIRS * lanes[-1].bit_length():
            return
        for index, lane in enumerate(lanes):
            sent = generation.rows_sent[index]
            while asked := _positive(hop.deficit(generation, columns, lane) for hop in hops):
                yield _Work(index, lane, asked, unasked=False)
            # A redundant row must not share the fate of those that it stands in for.
            if pressed and generation.rows_sent[index] == sent:
                more = _positive(self._redundancy(generation, h, index, lane) for h in pressed)
                yield from [_Work(index, lane, more, unasked=True)] * bool(more)

    # Packets.

    def _room_for(self, number: int, now: float) -> float:
        """The bytes of rows in a packet. Before a deadline, a packet leaves time for a few more."""
        left = min((self._time_left(hop, number, now) for hop in self._nearer), default=0.0)
        if left <= 0 or not (byte_time := self._context.transport.byte_time):
            return self._room
        return min(self._room, left / _LAST_PACKETS / byte_time)

    def _send_next(self, generation: Generation, now: float) -> None:
        """Put a packet together, enter its rows in the scoreboards, and send it."""
        rows: list[Row] = []
        entries, room = [], self._room_for(generation.number, now)
        for work in self._work(generation, now):
            row, column = self._repair(generation, work)
            if self._shares_packets:
                size = self._context.codec.body_size(row, generation.cluster, generation.number)
                room -= ROW_OVERHEAD + size + (0 if column else len(row.coefficients))
            if rows and room < 0:
                break
            rows.append(row)
            entries.append(self._enter(generation, work.lane, SentRow(work.columns, column)))
            if not self._shares_packets:
                break
        place, notes = (generation.cluster, generation.number), generation.buffer.notes
        departs = partial(self._on_departure, entries)
        generation.bytes_sent += self._context.send_packet(
            *place, tuple(rows), notes, now, math.inf, departs
        )

    def _repair(self, generation: Generation, work: _Work) -> tuple[Row, int]:
        """A row that all of the hops can use, if there is one; and its column, or 0 if coded."""
        scheme, basis = self._scheme, generation.buffer.bases[work.lane]
        pivots = [_lowest(work.columns) << pivot for pivot in basis.pivots.tolist()]
        needed = reduce(or_, (deficit.columns for deficit in work.deficits))
        common = reduce(and_, (deficit.columns for deficit in work.deficits))
        own_only = (generation.routed & work.columns).bit_count() == 1
        plain = common and (own_only or scheme.repairs_plainly) and not work.unasked
        if plain or basis.rank == 1 or not scheme.repairs_by_mixing:
            choice = [pivot for pivot in pivots if pivot & (common or work.deficits[0].columns)]
            column = choice[generation.rows_sent[work.lane] % len(choice) if work.unasked else 0]
            weights = np.array([pivot == column for pivot in pivots], basis.field.dtype)
        else:
            place = generation.number, generation.cluster, work.lane, sum(generation.rows_sent)
            rng = np.random.default_rng([*self._repair_seed, *place])
            column, weights = 0, basis.field.random(rng, (basis.rank,))
            if scheme.repairs_plainly:
                # Fewer rows make a shorter packet.
                weights[[not pivot & needed for pivot in pivots]] = 0
            if not weights.any():
                weights[pivots.index(_lowest(needed))] = 1
        coefficients, bodies = basis.combine(weights[None])
        return Row(work.lane, coefficients[0], bodies[0]), column

    def _send(
        self,
        generation: Generation,
        rows: tuple[Row, ...],
        notes: Mapping[int, bytes],
        now: float,
        room: float = math.inf,
    ) -> int:
        place = generation.cluster, generation.number
        send = partial(self._context.send_packet, *place, rows, notes, now, room)
        return self._send_unasked(generation, rows, send)

    def _send_unasked(
        self,
        generation: Generation,
        rows: tuple[Row, ...],
        send: Callable[[Callable[[Departure], None]], int],
    ) -> int:
        """Send rows that nobody asked for, and count them as in flight."""
        lanes, entries = _lane_columns(generation), []
        for row in rows:
            (used,) = row.coefficients.nonzero()
            column = _lowest(lanes[row.lane]) << int(used[0]) if len(used) == 1 else 0
            entries.append(SentRow(lanes[row.lane], column))
        if size := send(partial(self._on_departure, entries)):
            generation.bytes_sent += size
            for row, entry in zip(rows, entries, strict=True):
                self._enter(generation, row.lane, entry)
        return size

    def _on_departure(self, entries: list[SentRow], departure: Departure) -> None:
        for entry in entries:
            entry.departure = departure.time
        self._row_time = departure.busy / len(entries)

    def _enter(self, generation: Generation, index: int, entry: SentRow) -> SentRow:
        generation.rows_sent = generation.rows_sent or [0] * len(generation.buffer.lanes)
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
            self._context.counters.dropped += generation.buffer.drop_layer()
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
            self._context.counters.expired += needed.bit_count()
        self._close(number)
        self._set_drop_timer()

    def _close(self, number: int) -> None:
        for generation in self._generations.numbered(number):
            self._keep(generation, False)
            for hop in self._hops.values():
                hop.forget(generation)
        self._generations.close(number)
        oldest = self._generations.oldest
        self._reporter.forget_before(oldest)
        # On a link that never catches up, old entries never come to the top of the heap.
        if len(self._queue) > 2 * self._pruned_length:
            self._queue = sorted(entry for entry in self._queue if entry.number >= oldest)
            self._pruned_length = len(self._queue)


def _enough(rows: int, loss: float) -> int:
    """How many coded rows to send for so many to arrive, but for a chance of about 1 in 1,000.

    >>> _enough(1, 0.0), _enough(1, 0.5), _enough(30, 0.2)
    (1, 9, 47)
    """
    return round((rows + 3 * math.sqrt(rows * loss) + 3 * loss) / (1 - loss)) if rows else 0


def _positive(deficits: Iterable[Deficit]) -> list[Deficit]:
    return [deficit for deficit in deficits if deficit.rows > 0]


def _lane_columns(generation: Generation) -> list[int]:
    """Each lane's set of columns."""
    return [(1 << end) - (1 << start) for start, end in pairwise(generation.buffer.first_columns)]


def _lowest(columns: int) -> int:
    return columns & -columns
