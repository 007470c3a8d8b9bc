"""Sensors, relays and receivers: when each of them acts on a generation.

A role sets timers and takes packets. What it then sends is up to its policies, which the node
chooses for it, so a role is the same under every scheme, with feedback or without, and for live
streams as for recordings.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from nodes.context import Context
from nodes.events import ReadyGeneration, Settled, Stage
from nodes.generation import Generation, Generations
from nodes.media import Signal
from nodes.policies.open_loop import OpenLoop
from nodes.policies.requests import NoRequests
from nodes.policies.stragglers import LEAST_QUIET, WaitForAll
from nodes.results import Result
from nodes.schemes import Payload, Scheme
from nodes.schemes.base import qualified
from nodes.timers import Phase, Timer, Timers
from nodes.wire.formats import unit
from nodes.wire.messages import CodedPacket, ReceiveStatus, Row
from nodes.wire.quality import Quality

# Python 3.11 is slow to look up a member of an enum, and every packet needs several.
_INNOVATIVE, _REDUNDANT = ReceiveStatus.INNOVATIVE, ReceiveStatus.REDUNDANT


class Relay:
    """Sends each generation in its transmission slots, or as soon as nothing more can reach it."""

    def __init__(
        self, context: Context, generations: Generations, policy: OpenLoop, stragglers: WaitForAll
    ) -> None:
        self.policy = policy
        self._spec, self._timers = context.spec, context.timers
        self._generations, self._stragglers = generations, stragglers
        self._due, self._count = generations.due, context.codec.manifest.generations
        self._slots, self._eager = policy.slots, policy.eager
        #: For each slot, the number of the next generation to have it, and the timer for that.
        self._next = [generations.oldest] * len(self._slots)
        self._slot_timers: list[Timer | None] = [None] * len(self._slots)
        #: By generation number, how many rows can still come. At 0, the slot has come early.
        self._awaited: dict[int, int] = {}
        for slot in range(len(self._slots)):
            self._set_slot_timer(slot)

    @property
    def finished(self) -> bool:
        """Whether every slot is over. Next hops may still ask for repairs."""
        return not self._next or self._next[-1] >= self._count

    def on_packet(self, packet: CodedPacket, now: float) -> ReceiveStatus:
        cluster, number = packet.cluster, packet.generation
        if cluster not in self._spec.reach:
            return _REDUNDANT
        generation = self._generations.admit(cluster, number, now)
        if not isinstance(generation, Generation):
            if generation is _REDUNDANT:
                self.policy.on_closed_packet(packet, now)
            return generation
        past_slot, rows = self._past_slot(number), generation.buffer.add(packet)
        status = _INNOVATIVE if rows else _REDUNDANT
        self.policy.on_packet(packet, generation, status, past_slot, now)
        if rows and self._eager and not past_slot:
            self._on_growth(generation, rows, now)
        return status

    def _past_slot(self, number: int) -> bool:
        """Whether a generation has had its first slot."""
        return not self._next or number < self._next[0] or self._awaited.get(number) == 0

    def _on_growth(self, generation: Generation, rows: int, now: float) -> None:
        """Bring the slot forward if all has come, or set the timer for going ahead without all."""
        number = generation.number
        if (awaited := self._awaited.get(number)) is None:
            awaited = sum(self.policy.most_rows(cluster, number) for cluster in self._spec.reach)
        self._awaited[number] = awaited = awaited - rows if awaited > rows else 0
        if not awaited:
            self._send(number, 0, now)
            self._set_slot_timer(0)
        if self._stragglers.goes_ahead:
            reach = self.policy.reach(generation.cluster, number)
            if (wait := self._stragglers.before_sending(generation, reach, now)) is not None:
                _set_quiet_timer(self._timers, generation, now + wait, self._go_ahead)

    def _go_ahead(self, generation: Generation, now: float) -> None:
        if not self._past_slot(generation.number):
            reach = self.policy.reach(generation.cluster, generation.number)
            # The rest of the budget is for the sources that are yet to come.
            share = min(generation.buffer.rank / max(reach, 1), 1.0)
            self.policy.on_slot(generation, 0, now, share)
            self._stragglers.on_sent(generation, reach, now)

    def _set_slot_timer(self, slot: int) -> None:
        while self._awaited.get(self._next[slot]) == 0:
            del self._awaited[self._next[slot]]
            self._next[slot] += 1
        self._timers.cancel(self._slot_timers[slot])
        if self._next[slot] < self._count:
            time = self._due(self._next[slot]) + self._slots[slot].wait
            callback = partial(self._on_slot, slot)
            self._slot_timers[slot] = self._timers.call_at(time, Phase.SLOT, callback, slot)

    def _on_slot(self, slot: int, now: float) -> None:
        number = self._next[slot]
        self._next[slot] += 1
        self._awaited.pop(number, None)
        self._send(number, slot, now)
        self._set_slot_timer(slot)

    def _send(self, number: int, slot: int, now: float) -> None:
        # All clusters leave together and in order, so that the same ones meet a link's losses
        # whichever came first.
        for generation in self._generations.numbered(number):
            if generation.cluster in self._spec.reach:
                self.policy.on_slot(generation, slot, now)
        if slot == len(self._slots) - 1:
            self.policy.after_last_slot(number)


class Sensor(Relay):
    """A relay with a signal of its own. It sends each window uncoded, when it is ready or due."""

    _sends_uncoded = True
    #: How many windows wait for the sensor's turn, under `sensor.stagger`.
    _staggered = 0

    def __init__(
        self,
        context: Context,
        generations: Generations,
        policy: OpenLoop,
        stragglers: WaitForAll,
        signal: Signal,
    ) -> None:
        super().__init__(context, generations, policy, stragglers)
        self._scheme, self._latency = context.codec.scheme, context.codec.manifest.latency
        self._signal, self._since = signal, context.counters.incarnation.since
        self._encode = self._scheme.encoder(self._spec.name)
        self._ready: Callable[[range], bool] | None = getattr(signal, "ready", None)
        self._quality: Callable[[range], Quality | None] | None = getattr(signal, "quality", None)
        #: The number of its next window, and of those that were not there when they were due.
        self._window = generations.oldest
        self._missed: list[int] = []
        self._set_window_timer()

    @property
    def finished(self) -> bool:
        pending = self._staggered or self.policy.own.pending
        return self._window >= self._count and not pending and super().finished

    def on_signal(self, now: float) -> None:
        """Send the windows that the signal has ready, ahead of their time or after it."""
        # Next hops refuse what comes much earlier than its window's end.
        earliest = now + 2 * self._latency
        while self._window_due <= earliest and self._has(self._window):
            self._timers.cancel(self._window_timer)
            self._take_next(now)
        missed, self._missed = self._missed, []
        for number in missed:
            self._take_missed(number, now)

    def _has(self, number: int) -> bool:
        return self._ready is None or self._ready(self._scheme.span(number))

    def _set_window_timer(self) -> None:
        self._window_due = self._due(self._window) if self._window < self._count else math.inf
        self._window_timer = self._timers.call_at(self._window_due, Phase.WINDOW, self._on_due)

    def _on_due(self, now: float) -> None:
        self._take_next(now)
        if self._ready:
            self.on_signal(now)

    def _take_next(self, now: float) -> None:
        number, due = self._window, self._window_due
        self._window += 1
        self._set_window_timer()
        if due < self._since or not self._has(number):
            self._take_missed(number, now)
        elif offset := self._spec.offset:
            self._staggered += 1
            self._timers.call_at(now + offset, Phase.WINDOW, partial(self._on_turn, number))
        else:
            self._take(number, self._sends_uncoded, now)

    def _on_turn(self, number: int, now: float) -> None:
        self._staggered -= 1
        self._take(number, self._sends_uncoded, now)

    def _take_missed(self, number: int, now: float) -> None:
        """A window that was late, or due before a restart, waits until it is asked for."""
        if self.policy.takes_late(number, now):
            if self._has(number):
                self._take(number, False, now)
            else:
                self._missed.append(number)

    def _take(self, number: int, due: bool, now: float) -> None:
        span, past_slot = self._scheme.span(number), self._past_slot(number)
        for payload in self._encode(self._signal(span), number):
            if self._quality and (quality := self._quality(span)):
                payload = qualified(self._scheme, payload, number, quality)
            packet = own_packet(self._scheme, self._spec.name, payload, number)
            self.policy.on_own(packet, due, past_slot, now)


def own_packet(scheme: Scheme, sensor: str, payload: Payload, number: int) -> CodedPacket:
    """A sensor's window of generation `number`, uncoded."""
    cluster, source, bodies, note = payload
    rows = []
    for index, (layer, members, _, _) in enumerate(scheme.lanes(cluster, number)):
        if source in members:
            column = unit(scheme.field, members.index(source), len(members))
            rows.append(Row(index, column, bodies[layer]))
    return CodedPacket(cluster, number, sensor, 0, tuple(rows), {source: note} if note else {})


class Camera(Sensor):
    """Codes each patch across a generation of frames, as in the paper's section VI.

    It sends only coded packets.
    """

    _sends_uncoded = False


class Receiver:
    """Collects packets, and releases each generation to be decoded.

    Every generation has exactly one final release, even if nothing of it arrived: at full rank, on
    word of a bit-exact decode, or at its drop time. Before that it has an interim release at its
    release time, and again whenever it has grown and then gone quiet. Clusters that are decoded
    together are released together.

    The releases and their order follow from the capture alone, which is what makes replay exact.
    """

    def __init__(
        self,
        context: Context,
        generations: Generations,
        requests: NoRequests,
        stragglers: WaitForAll,
        on_release: Callable[[ReadyGeneration], None],
    ) -> None:
        self._manifest, self._timers = context.codec.manifest, context.timers
        self._generations, self._deadlines = generations, generations.deadlines
        self._requests, self._stragglers, self._on_release = requests, stragglers, on_release
        self._max_rank = context.spec.decode.max_rank
        #: The number of the next generation to reach its release time.
        self._next = generations.oldest
        self._set_release_timer()
        self._set_drop_timer()

    @property
    def finished(self) -> bool:
        return self._generations.oldest >= self._manifest.generations

    def on_packet(self, packet: CodedPacket, now: float) -> ReceiveStatus:
        generation = self._generations.admit(packet.cluster, packet.generation, now)
        if not isinstance(generation, Generation):
            status = generation
        elif generation.buffer.packets != self._max_rank and generation.buffer.add(packet):
            status = _INNOVATIVE
            self._on_growth(generation, now)
        else:
            status = _REDUNDANT
        if status is _INNOVATIVE or status is _REDUNDANT:
            self._requests.on_packet(packet.cluster, packet.generation, now)
        return status

    def acts_on(self, ready: ReadyGeneration) -> bool:
        return ready.stage is not Stage.FINAL or self._requests.searches(min(ready.buffers))

    def on_decoded(
        self, ready: ReadyGeneration, results: Sequence[Result], now: float
    ) -> Settled | None:
        """Take what came of a release. What it returns is captured, and given to `on_settled`."""
        cluster, number = min(ready.buffers), ready.generation
        buffer = ready.buffers[cluster]
        if not results:
            generation = self._generations.get(cluster, number)
            if generation and ready.stage is Stage.TRIAL:
                self._requests.on_failed_trial(generation, buffer.rank, now)
            return None
        if buffer.full and self._requests.searches(cluster):
            # No trial succeeded, and the next generation should know.
            return Settled(now, cluster, number, buffer.rank)
        if ready.stage is not Stage.FINAL and results[0].final:
            return Settled(now, cluster, number, results[0].rank)
        return None

    def on_settled(self, settled: Settled) -> None:
        manifest, cluster, number = self._manifest, settled.cluster, settled.generation
        self._requests.on_settled(settled)
        known = cluster < manifest.cluster_count and number < manifest.generations
        if known and not self._generations.closed(cluster, number):
            self._release(manifest.decoded_with(cluster), number, settled.time, Stage.FINAL)

    def _on_growth(self, generation: Generation, now: float) -> None:
        number, clusters = generation.number, self._manifest.decoded_with(generation.cluster)
        first = generation if len(clusters) == 1 else self._generations.open(clusters[0], number)
        assert first is not None
        first.full_clusters += generation.buffer.full
        if first.full_clusters == len(clusters):
            self._release(clusters, number, now, Stage.FINAL)
            return
        if number < self._next:
            wait: float | None = max(self._deadlines.timeout, LEAST_QUIET)
        else:
            wait = self._stragglers.before_release(generation.buffer)
        if wait is not None:
            _set_quiet_timer(self._timers, first, now + wait, self._release_best)
        if self._requests.worth_trying(generation):
            self._release(clusters, number, now, Stage.TRIAL)

    def _set_release_timer(self) -> None:
        self._next = max(self._next, self._generations.oldest)
        if self._next < self._manifest.generations:
            time = self._deadlines.release(self._next)
            self._timers.call_at(time, Phase.RELEASE, self._on_release_time)

    def _set_drop_timer(self) -> None:
        if not self.finished:
            number = self._generations.oldest
            callback = partial(self._on_drop_time, number)
            self._timers.call_at(self._deadlines.drop(number), Phase.DROP, callback)

    def _on_release_time(self, now: float) -> None:
        for generation in self._still_open(self._next):
            self._release_best(generation, now)
        self._next += 1
        self._set_release_timer()

    def _on_drop_time(self, number: int, now: float) -> None:
        for generation in self._still_open(number):
            self._release(self._manifest.decoded_with(generation.cluster), number, now, Stage.FINAL)
        self._set_drop_timer()

    def _still_open(self, number: int) -> list[Generation]:
        """The first generation of each group of clusters that has not had its final release."""
        clusters = range(self._manifest.cluster_count if number >= self._generations.oldest else 0)
        firsts = dict.fromkeys(self._manifest.decoded_with(cluster)[0] for cluster in clusters)
        return [one for cluster in firsts if (one := self._generations.open(cluster, number))]

    def _release_best(self, first: Generation, now: float) -> None:
        """Release what has come. That is final if `max_rank` lets no more in."""
        clusters = self._manifest.decoded_with(first.cluster)
        group = self._group(clusters, first.number)
        capped = all(generation.buffer.packets == self._max_rank for generation in group)
        self._release(clusters, first.number, now, Stage.FINAL if capped else Stage.INTERIM)

    def _group(self, clusters: range, number: int) -> list[Generation]:
        return [one for cluster in clusters if (one := self._generations.open(cluster, number))]

    def _release(self, clusters: range, number: int, now: float, stage: Stage) -> None:
        group, final = self._group(clusters, number), stage is Stage.FINAL
        buffers = {one.cluster: one.buffer if final else one.buffer.copy() for one in group}
        if final:
            self._timers.cancel(group[0].quiet_timer)
            self._generations.close(number, clusters)
            self._requests.on_closed(clusters, number)
        self._on_release(ReadyGeneration(number, now, buffers, stage))


def _set_quiet_timer(
    timers: Timers,
    generation: Generation,
    time: float,
    callback: Callable[[Generation, float], None],
) -> None:
    timers.cancel(generation.quiet_timer)
    rank = generation.number, generation.cluster
    generation.quiet_timer = timers.call_at(time, Phase.QUIET, partial(callback, generation), *rank)
