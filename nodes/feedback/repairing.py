"""A relay with feedback: it keeps what it has sent, repairs losses, and asks for what it lacks."""

import heapq
import math
from collections.abc import Sequence
from functools import partial

from nodes.buffer import Buffer
from nodes.feedback.ledger import Ledger
from nodes.feedback.reporting import Reporter, tick
from nodes.feedback.serving import Server
from nodes.outbox import Outbox
from nodes.roles.alarms import Key
from nodes.roles.base import Releases
from nodes.roles.relay import Relay
from nodes.specs import NodeSpec
from nodes.tally import Tally
from nodes.wire.messages import EVERYTHING, CodedPacket, Fate, PacketError, Report, Want

#: Rounds of report and repair that must fit before a hearer's deadline, for it to be relied on.
_ROUNDS = 2
#: Windows and timeouts without a report, after which a hearer is out of touch.
_PATIENCE = 3


class RepairingRelay(Relay):
    """While its hearers report, it sends only what they lack. Otherwise it spends its budget as a
    relay without feedback does, so a way back that is cut costs nothing.

    It keeps a generation until no receiver wants it, `keep` has passed, or memory runs short.
    """

    def __init__(self, spec: NodeSpec, outbox: Outbox, tally: Tally) -> None:
        assert spec.feedback is not None
        self._feedback, self._tally, self._since = spec.feedback, tally, tally.life.since
        super().__init__(spec, outbox, self._since)
        manifest, self._tick = self._manifest, tick(spec.feedback)
        patience = _PATIENCE * max(manifest.window_end(0), spec.feedback.timeout)
        self._ledgers = {
            name: Ledger(hearer, manifest.cluster_count, self._tick / 4, patience)
            for name, hearer in spec.hearers.items()
        }
        self._nearer = [ledger for ledger in self._ledgers.values() if ledger.nearer]
        self._server = Server(spec, outbox, self._mixer.scheme, self._collector, self._ledgers)
        self._reporter = Reporter(spec, outbox, self._since)
        # A sensor that hears nobody has nothing to mix.
        self._mixes = bool(spec.hears) or self._mixer.scheme.medium.mixed_at_source
        #: The generations that it serves as reports ask.
        self._relied: set[Key] = set()
        #: When to see whether reports have gone on coming, since when, and for which turn.
        self._checks: list[tuple[float, float, Key, int]] = []

    @property
    def _keep(self) -> float:
        return max(self._feedback.keep, self._spec.wait)

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        cluster, generation = packet.cluster, packet.generation
        buffer = self._collector.get(cluster, generation)
        before = buffer.leading if buffer else 0
        fate, _ = super().on_packet(packet, now)
        upstream = packet.sender in self._feedback.upstream
        if fate is Fate.INNOVATIVE or (upstream and fate is Fate.REDUNDANT):
            self._reporter.on_packet(generation, now)
            buffer = self._collector.get(cluster, generation)
            if buffer and upstream:
                brought = buffer.leading & ~before | buffer.first_of(packet.rows)
                self._server.answer_for((generation, cluster), brought)
            had_turn = not self._before_turn(generation)
            if not had_turn and self._serves_at_once((generation, cluster), now):
                self._relied.add((generation, cluster))
            if buffer and (had_turn or self._forwards or (generation, cluster) in self._relied):
                self._server.offer((generation, cluster), now)
        self._server.serve_soon(now)
        return fate, ()

    def on_own(self, packets: Sequence[CodedPacket], repeats: int, now: float) -> None:
        for packet in packets:
            cluster, generation = packet.cluster, packet.generation
            self._collector.hold(packet)
            buffer = self._collector.get(cluster, generation)
            unasked = 0 if repeats == 1 and self._relies_on_reports(generation, now) else repeats
            for _ in range(unasked):
                sent = self._outbox.send(cluster, generation, packet.rows, packet.notes, now)
                if buffer and sent:
                    self._server.on_unasked((generation, cluster), buffer, packet.rows, sent)
            if buffer:
                key, own = (generation, cluster), buffer.first_of(packet.rows)
                self._server.answer_for(key, own)
                if repeats or generation < self._next[0]:
                    self._server.offer(key, now, own)
        self._server.serve(now)

    def on_report(self, report: Report, now: float) -> None:
        if report.time > now + self._feedback.timeout + 1:
            raise PacketError(Fate.FUTURE, "it is of a time to come")
        ledger = self._ledgers[report.sender]
        before = ledger.base
        if not ledger.on_report(report, now, real_clock=self._tally.lag > 0):
            return
        # Not before its timeout, so that a forged report cannot cost a window that is on time.
        past = self._manifest.ended(now - self._manifest.latency - self._feedback.timeout)
        while self._collector.oldest < min(self._base, past):
            self._close(self._collector.oldest)
        if ledger.base < before:
            self._reporter.hurry(now)
        self._server.look_at_all(now)
        self._server.serve(now)

    def on_time(self, now: float) -> Releases:
        super().on_time(now)
        while self._checks and self._checks[0][0] <= now:
            _, since, key, turn = heapq.heappop(self._checks)
            buffer = self._collector.get(key[1], key[0])
            silent = (ledger for ledger in self._nearer if ledger.heard < since)
            if buffer and any(ledger.want(key).columns & buffer.leading for ledger in silent):
                # The rows that went already count against the budget.
                self._spend_budget(key, buffer, turn, now, dict(self._server.rows[key]))
        while self._collector.next_deadline() <= now:
            self._expire(self._collector.oldest, now)
        self._server.serve(now)
        if self._reporter.deadline <= now:
            base = max(self._collector.oldest, min(self._base, self._manifest.generations))
            self._reporter.report(now, base, partial(self._want, now=now))
        return ()

    def next_deadline(self) -> float:
        return min(
            super().next_deadline(),
            self._checks[0][0] if self._checks else math.inf,
            self._collector.next_deadline(),
            self._server.next_deadline(),
            self._reporter.deadline,
        )

    @property
    def _base(self) -> int:
        return min((ledger.base for ledger in self._nearer), default=0)

    def _want(self, cluster: int, generation: int, now: float) -> Want:
        """What it lacks, of that which its hearers lack."""
        if cluster not in self._spec.reach or self._collector.closed(cluster, generation):
            return Want()
        buffer, demand = self._collector.get(cluster, generation), 0
        for ledger in self._ledgers.values():
            if ledger.nearer or ledger.in_touch(now):
                demand |= ledger.want((generation, cluster)).columns
        return Want(demand & (buffer.lacking if buffer else EVERYTHING))

    def _time_left(self, ledger: Ledger, generation: int, now: float) -> float:
        return self._manifest.due(generation) + ledger.wait - ledger.delay(now) - now

    def _relies_on_reports(self, generation: int, now: float) -> bool:
        return bool(self._nearer) and all(
            ledger.in_touch(now)
            and self._time_left(ledger, generation, now)
            >= _ROUNDS * (ledger.round_trip(now) + self._tick)
            for ledger in self._nearer
        )

    def _serves_at_once(self, key: Key, now: float) -> bool:
        """It waits for its turn only to mix well, for a hearer that may stop short of full rank."""
        rationed = any(ledger.want(key).limit is not None for ledger in self._nearer)
        return not rationed and self._relies_on_reports(key[0], now)

    def _mix(self, cluster: int, generation: int, buffer: Buffer, turn: int, now: float) -> None:
        key = generation, cluster
        if self._mixes and now >= self._since:
            if key in self._relied or self._relies_on_reports(generation, now):
                self._relied.add(key)
                left = min(self._time_left(ledger, generation, now) for ledger in self._nearer)
                heapq.heappush(self._checks, (now + max(3 * left / 4, 0.0), now, key, turn))
            else:
                self._spend_budget(key, buffer, turn, now)
        self._server.offer(key, now)

    def _spend_budget(
        self, key: Key, buffer: Buffer, turn: int, now: float, done: dict[int, int] | None = None
    ) -> None:
        for rows, sent in self._mixer.mix(key[1], key[0], buffer, turn, now, done):
            self._server.on_unasked(key, buffer, rows, sent)

    def _forward(self, packet: CodedPacket, now: float) -> None:
        key = packet.generation, packet.cluster
        timely = now < self._manifest.due(packet.generation) + self._spec.wait
        buffer = self._collector.get(packet.cluster, packet.generation)
        unasked = timely and not self._relies_on_reports(packet.generation, now)
        if buffer and unasked and (sent := self._mixer.forward(packet, now)):
            self._server.on_unasked(key, buffer, packet.rows, sent)

    def _after_last_turn(self, generation: int) -> None:
        """Stay within `keep_bytes`: last layers go before first ones, and old before new."""
        kept = [buffer for _, older, buffer in self._collector if older < generation]
        excess = sum(buffer.size for buffer in kept) - self._spec.send.keep_bytes
        while excess > 0:
            buffer = max(kept, key=lambda buffer: buffer.layers)
            excess -= buffer.size
            self._tally.dropped += buffer.drop_layer()
            excess += buffer.size

    def _expire(self, generation: int, now: float) -> None:
        for cluster in self._spec.reach:
            if buffer := self._collector.get(cluster, generation):
                wanted = 0
                for ledger in self._nearer:
                    if ledger.heard > -math.inf:
                        wanted |= ledger.want((generation, cluster)).columns
                self._tally.expired += (wanted & buffer.leading).bit_count()
        self._close(generation)

    def _close(self, generation: int) -> None:
        super()._close(generation)
        for cluster in self._spec.reach:
            self._server.forget((generation, cluster))
            self._relied.discard((generation, cluster))
