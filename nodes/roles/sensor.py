"""Sensors: state machines that turn a signal into packets, window by window."""

import math
from collections.abc import Callable

from nodes.media import Signal
from nodes.outbox import Outbox
from nodes.roles.base import Machine, Releases
from nodes.roles.relay import Relay
from nodes.schemes import Payload
from nodes.specs import NodeSpec
from nodes.wire.fields import unit
from nodes.wire.messages import CodedPacket, Fate, Report, Row


class Sensor(Machine):
    """Sends its own window uncoded. With a relay in it, it then sends mixes of all that it holds.

    It begins with the first window that is due at or after `since`, or under feedback with the
    first that a receiver could still take.
    """

    def __init__(
        self,
        spec: NodeSpec,
        outbox: Outbox,
        signal: Signal,
        relay: Relay | None,
        since: float = 0.0,
    ) -> None:
        self._spec, self._outbox, self._signal, self._relay = spec, outbox, signal, relay
        self._scheme = outbox.codec.scheme
        self._manifest = manifest = outbox.codec.manifest
        self._encode = self._scheme.encoder(spec.name)
        self._ready: Callable[[range], bool] | None = getattr(signal, "ready", None)
        self._since, self._generations = since, manifest.generations
        #: Live windows that were not there when they were due.
        self._awaited: list[int] = []
        first = manifest.ended(math.nextafter(since - manifest.latency, -math.inf))
        self._move_to(min(first, relay.first) if relay and spec.feedback else first)

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        return self._relay.on_packet(packet, now) if self._relay else (Fate.FOREIGN, ())

    def on_report(self, report: Report, now: float) -> None:
        if self._relay:
            self._relay.on_report(report, now)

    def on_signal(self, now: float) -> None:
        manifest, feedback = self._manifest, self._spec.feedback
        # Hearers take nothing that comes much earlier than its window's end.
        while self._due - 2 * manifest.latency <= now and self._has(self._generation):
            self._send_next(now)
        awaited, self._awaited = self._awaited, []
        for generation in awaited:
            if feedback is None or now >= manifest.due(generation) + feedback.keep:
                continue
            if self._has(generation):
                self._send(generation, 0, now)
            else:
                self._awaited.append(generation)

    def on_time(self, now: float) -> Releases:
        while self._due <= now:
            self._send_next(now)
        if self._ready:
            self.on_signal(now)
        return self._relay.on_time(now) if self._relay else ()

    def next_deadline(self) -> float:
        return min(self._due, self._relay.next_deadline()) if self._relay else self._due

    @property
    def finished(self) -> bool:
        return self._due == math.inf and (self._relay is None or self._relay.finished)

    @property
    def _repeats(self) -> int:
        return self._spec.repeats

    def _move_to(self, generation: int) -> None:
        self._generation = generation
        over = generation >= self._generations
        self._due = math.inf if over else self._scheme.due(generation)

    def _has(self, generation: int) -> bool:
        return self._ready is None or self._ready(self._manifest.span(generation))

    def _send_next(self, now: float) -> None:
        generation, missed = self._generation, self._due < self._since
        self._move_to(generation + 1)
        if self._has(generation):
            # A window of an earlier life waits until it is asked for.
            self._send(generation, 0 if missed else self._repeats, now)
        else:
            self._awaited.append(generation)

    def _send(self, generation: int, repeats: int, now: float) -> None:
        samples = self._signal(self._manifest.span(generation))
        packets = [self._packet(one, generation) for one in self._encode(samples, generation)]
        if self._relay:
            self._relay.on_own(packets, repeats, now)
            return
        for packet in packets * repeats:
            self._outbox.send(packet.cluster, generation, packet.rows, packet.notes, now)

    def _packet(self, payload: Payload, generation: int) -> CodedPacket:
        cluster, source, bodies, note = payload
        rows = tuple(
            Row(number, unit(self._scheme.field, column, len(lane.members)), bodies[lane.layer])
            for number, lane in enumerate(self._scheme.lanes(cluster, generation))
            if source in lane.members
            for column in [lane.members.index(source)]
        )
        notes = {source: note} if note else {}
        return CodedPacket(cluster, generation, self._spec.name, 0, rows, notes)


class Camera(Sensor):
    """Codes each patch across a window of frames, as in the paper's section VI: only mixes go."""

    @property
    def _repeats(self) -> int:
        return 0
