"""What a sender sends next: first layers before later ones, and new windows before old."""

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import pairwise
from operator import and_

import numpy as np

from gfcore.elimination import Basis
from nodes.buffer import Buffer
from nodes.feedback.ledger import Ledger, Owed
from nodes.feedback.reporting import tick
from nodes.outbox import Outbox, Sent
from nodes.roles.alarms import Key
from nodes.roles.collector import Collector
from nodes.schemes import Scheme
from nodes.specs import NodeSpec
from nodes.wire.format2 import ROW_OVERHEAD
from nodes.wire.messages import EVERYTHING, Row

#: Rows of layers share a packet up to this size, which is that of a miniSEED record, or up
#: to one frame. Larger packets spend less on headers, and hold up a slow link for longer.
PACKET_BYTES = 512
_HEADER_BYTES = 24
#: Seconds for which a row waits for others to share its packet.
_GATHER = 0.005
#: The most rows sent for each column of a generation, whatever reports say. It is enough for a
#: link that loses nine packets in ten.
_MOST_REPAIRS = 64


class Server:
    """Sends what hearers in touch lack, no faster than their links and its own radio carry it."""

    def __init__(
        self,
        spec: NodeSpec,
        outbox: Outbox,
        scheme: Scheme,
        collector: Collector,
        ledgers: Mapping[str, Ledger],
    ) -> None:
        assert spec.feedback is not None
        self._outbox, self._scheme, self._collector = outbox, scheme, collector
        #: Under other schemes a packet is one equation, as ranks and budgets take it to be.
        self._shares_packets = outbox.codec.scheme.layered
        self._ledgers = list(ledgers.values())
        self._timeout, self._detour = spec.feedback.timeout, spec.feedback.detour
        # A link's queue is kept just short of empty, as real timers fire late.
        self._lead = tick(spec.feedback) / 4
        self._seed = [spec.seed, zlib.crc32(spec.name.encode())]
        links = (hearer.forward.link for hearer in spec.hearers.values())
        frame = min((k.mtu - k.frame_header for k in links if k.mtu), default=PACKET_BYTES)
        self._room = min(frame, PACKET_BYTES) - _HEADER_BYTES - len(spec.name.encode())
        #: The columns that may be sent of each generation.
        self._offers: dict[Key, int] = {}
        #: Those of them that go before the detour. The others were only overheard, and if every
        #: node passed those on, they would flood a mesh.
        self._duties: dict[Key, int] = {}
        #: The generations of which something is owed, each with the first such layer.
        self._queue: dict[Key, int] = {}
        #: The rows sent of each generation, by lane.
        self.rows: defaultdict[Key, Counter[int]] = defaultdict(Counter)
        self._free = -math.inf

    def answer_for(self, key: Key, columns: int) -> None:
        """Take on columns whose shortest way to a receiver leads through this node."""
        self._duties[key] = self._duties.get(key, 0) | columns

    def offer(self, key: Key, now: float, columns: int = EVERYTHING) -> None:
        """Let these columns of a generation be sent from now on."""
        self._offers[key] = self._offers.get(key, 0) | columns
        self.look(key, now)

    def look(self, key: Key, now: float) -> None:
        """See whether anything is owed of a generation that has grown, or been reported on."""
        owing = next(self._owing(key, now), None)
        if owing is None:
            self._queue.pop(key, None)
        else:
            self._queue[key] = self._outbox.codec.scheme.lanes(key[1], key[0])[owing[0]].layer

    def look_at_all(self, now: float) -> None:
        for key in self._offers:
            self.look(key, now)

    def serve_soon(self, now: float) -> None:
        """Where rows can share a packet, wait a moment for the rest of a burst."""
        if not self._shares_packets:
            self.serve(now)
        elif self._queue and self.next_deadline() <= now:
            self._free = now + self._lead + _GATHER

    def serve(self, now: float) -> None:
        late = self._scheme.manifest.ended(now - self._timeout - self._scheme.manifest.latency)
        while self.next_deadline() <= now:
            key = min(self._queue, key=lambda k: (k[0] < late, self._queue[k], -k[0], k[1]))
            buffer = self._collector.get(key[1], key[0])
            if buffer and (rows := self._next_packet(key, buffer, now)):
                sent = self._outbox.send(key[1], key[0], rows, buffer.notes, now)
                assert sent is not None
                self._after(key, sent, now)
            self.look(key, now)

    def next_deadline(self) -> float:
        return self._free - self._lead if self._queue else math.inf

    def on_unasked(self, key: Key, buffer: Buffer, rows: tuple[Row, ...], sent: Sent) -> None:
        """Count a packet that went without being asked for among what is on its way."""
        lanes = _lanes(buffer)
        for row in rows:
            (used,) = row.coefficients.nonzero()
            lane = lanes[row.lane]
            self._note(key, row.lane, lane, (lane & -lane) << int(used[0]) if len(used) == 1 else 0)
        self._after(key, sent, sent.time)

    def forget(self, key: Key) -> None:
        for table in (self._offers, self._duties, self._queue, self.rows):
            table.pop(key, None)
        for ledger in self._ledgers:
            ledger.forget(key)

    def _owing(self, key: Key, now: float) -> Iterator[tuple[int, int, list[Owed]]]:
        """Each lane's number and columns, and what hearers are owed of it, while any is."""
        buffer = self._collector.get(key[1], key[0])
        offered = self._offers.get(key, 0) & buffer.leading if buffer else 0
        late = now >= self._scheme.manifest.due(key[0]) + self._detour
        offered &= EVERYTHING if late else self._duties.get(key, 0)
        ledgers = [
            one
            for one in self._ledgers
            if (late or one.nearer) and one.in_touch(now) and one.want(key).columns & offered
        ]
        if not buffer or not ledgers:
            return
        if self.rows[key].total() >= _MOST_REPAIRS * buffer.first_columns[-1]:
            return
        for number, lane in enumerate(_lanes(buffer)):
            while debts := [d for one in ledgers if (d := one.owed(key, offered, lane)).rows > 0]:
                yield number, lane, debts

    def _next_packet(self, key: Key, buffer: Buffer, now: float) -> tuple[Row, ...]:
        rows: list[Row] = []
        room = self._room
        for number, lane, debts in self._owing(key, now):
            row, column = self._row(key, number, buffer.bases[number], lane, debts)
            if self._shares_packets:
                room -= ROW_OVERHEAD + self._outbox.codec.body_size(row, key[1], key[0])
                room -= 0 if column else len(row.coefficients)
            if rows and room < 0:
                break
            rows.append(row)
            self._note(key, number, lane, column)
            if not self._shares_packets:
                break
        return tuple(rows)

    def _row(
        self, key: Key, number: int, basis: Basis, lane: int, debts: list[Owed]
    ) -> tuple[Row, int]:
        """A row that every one of these hearers can use, if there is one; and its column, or 0."""
        scheme, field, first = self._scheme, basis.field, (lane & -lane).bit_length() - 1
        common = reduce(and_, (debt.columns for debt in debts))
        own_only = (self._duties.get(key, 0) & lane).bit_count() == 1 and common
        pivots = [1 << first + pivot for pivot in basis.pivots.tolist()]
        if (
            own_only
            or basis.rank == 1
            or not scheme.repairs_by_mixing
            or (scheme.repairs_plainly and common)
        ):
            columns = common or debts[0].columns
            column = columns & -columns
            weights = np.array([pivot == column for pivot in pivots], field.dtype)
        else:
            rng = np.random.default_rng([*self._seed, *key, number, self.rows[key].total()])
            column, weights = 0, field.random(rng, (basis.rank,))
            if scheme.repairs_plainly:
                # Fewer rows make a shorter packet.
                wanted = reduce(int.__or__, (debt.columns for debt in debts))
                weights[[not pivot & wanted for pivot in pivots]] = 0
            if not weights.any():
                weights[pivots.index(debts[0].columns & -debts[0].columns)] = 1
        coefficients, bodies = basis.combine(weights[None])
        return Row(number, coefficients[0], bodies[0]), column

    def _note(self, key: Key, number: int, lane: int, column: int) -> None:
        self.rows[key][number] += 1
        for ledger in self._ledgers:
            ledger.on_row(key, lane, column)

    def _after(self, key: Key, sent: Sent, now: float) -> None:
        for ledger in self._ledgers:
            ledger.on_sent(key, sent)
        # One broadcast fills every link, so the slowest sets the pace.
        links = (one.free for one in self._ledgers if one.nearer and one.in_touch(now))
        self._free = max(self._outbox.free if sent.time > now else now, *links, now)


def _lanes(buffer: Buffer) -> list[int]:
    """Each lane's set of columns."""
    return [(1 << end) - (1 << start) for start, end in pairwise(buffer.first_columns)]
