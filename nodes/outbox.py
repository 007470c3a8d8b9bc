"""All that a node sends: numbered, encoded, passed through its radio, and counted."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from broker.links import Radio
from nodes.events import Feedback
from nodes.specs import NodeSpec
from nodes.tally import Tally
from nodes.wire.messages import CodedPacket, Report, Row
from nodes.wire.packet import PacketCodec


@dataclass(slots=True)
class Allowance:
    """What a node may send of one cluster's generation, and what it has sent."""

    packets: int
    bytes: float = math.inf
    sent: int = 0
    sent_bytes: int = 0


class Sent(NamedTuple):
    size: int
    #: When it will have left the node's radio.
    time: float


class Outbox:
    def __init__(self, spec: NodeSpec, codec: PacketCodec, tally: Tally, sequence: int) -> None:
        self.codec = codec
        self._name, self._tally, self._sequence = spec.name, tally, sequence
        self._reports = 0
        self._closed = False
        #: The latest time at which the node was called. A real timer fires after its own time.
        self.present = -math.inf
        self._radio = Radio(spec.radio) if spec.radio else None
        tally.radio = self._radio.counts if self._radio else None
        #: Each message that is yet to be taken, and when it leaves the radio.
        self.waiting: deque[tuple[float, bytes | Feedback]] = deque()

    @property
    def free(self) -> float:
        """When the radio is next idle."""
        return self._radio.free if self._radio else -math.inf

    def send(
        self,
        cluster: int,
        generation: int,
        rows: tuple[Row, ...],
        notes: Mapping[int, bytes],
        now: float,
        allowance: Allowance | None = None,
    ) -> Sent | None:
        """Send one packet, with the notes of the sources in it, if the allowance has room."""
        if notes:
            lanes = self.codec.scheme.lanes(cluster, generation)
            mixed = {lanes[r.lane].members[c] for r in rows for c in r.coefficients.nonzero()[0]}
            notes = {source: note for source, note in notes.items() if source in mixed}
        packet = CodedPacket(cluster, generation, self._name, self._sequence, rows, notes)
        data = self.codec.encode(packet)
        if allowance is not None:
            if allowance.sent >= allowance.packets or (
                allowance.sent_bytes + len(data) > allowance.bytes
            ):
                return None
            allowance.sent += 1
            allowance.sent_bytes += len(data)
        time = self._radio.send(len(data), now) if self._radio else now
        if time is not None:
            self._sequence += 1
            self.waiting.append((time, data))
        return Sent(len(data), max(now if time is None else time, self.present))

    def report(self, report: Report, now: float) -> int:
        """Send a report under the next number, and return its size."""
        data = self.codec.encode_report(replace(report, sequence=self._reports))
        time = self._radio.send(len(data), now) if self._radio else now
        if time is not None:
            self._reports += 1
            self.waiting.append((time, Feedback(data)))
        return len(data)

    def close(self) -> None:
        """Let nothing out from now on."""
        self._closed = True

    def next_deadline(self) -> float:
        return self.waiting[0][0] if self.waiting and not self._closed else math.inf

    def take(self, now: float) -> list[bytes | Feedback]:
        """What has left the radio by now, to be published."""
        waiting, tally, out = self.waiting, self._tally, []
        while waiting and waiting[0][0] <= now and not self._closed:
            message = waiting.popleft()[1]
            if isinstance(message, bytes):
                tally.sent += 1
                tally.sent_bytes += len(message)
            else:
                tally.reports += 1
                tally.report_bytes += len(message.data)
            out.append(message)
        return out
