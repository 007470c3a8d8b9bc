"""What the parts of one node share: its settings, timers and counters, and its way out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from nodes.codec import PacketCodec
from nodes.counters import Counters
from nodes.specs import NodeSpec
from nodes.timers import Timers
from nodes.transport import Departure, Kind, Transport
from nodes.wire.messages import CodedPacket, PiecePacket, Report, Row


@dataclass
class Context:
    spec: NodeSpec
    codec: PacketCodec
    timers: Timers
    transport: Transport
    counters: Counters
    #: The numbers of its next packet and report. One that a full queue drops takes no number.
    sequence: int = 0
    report_sequence: int = 0

    def send_packet(
        self,
        cluster: int,
        generation: int,
        rows: tuple[Row, ...],
        notes: Mapping[int, bytes],
        now: float,
        room: float = math.inf,
        on_departure: Callable[[Departure], None] | None = None,
    ) -> int:
        """Send rows with their sources' side information, if that fits `room` bytes.

        Return the packet's size, or 0 if it does not fit.
        """
        if notes:
            lanes = self.codec.scheme.lanes(cluster, generation)
            mixed = {lanes[r.lane].members[c] for r in rows for c in r.coefficients.nonzero()[0]}
            notes = {source: note for source, note in notes.items() if source in mixed}
        packet = CodedPacket(cluster, generation, self.spec.name, self.sequence, rows, notes)
        data = self.codec.encode(packet)
        if len(data) > room:
            return 0
        self.sequence += self.transport.send(Kind.DATA, data, now, on_departure)
        return len(data)

    def send_pieces(
        self,
        round: int,
        position: int,
        blocks: Mapping[int, bytes],
        now: float,
        on_departure: Callable[[Departure], None] | None,
    ) -> int:
        """Send a packet of coded pieces, and return its size."""
        packet = PiecePacket(self.spec.name, self.sequence, round, position, blocks)
        data = self.codec.encode_pieces(packet)
        self.sequence += self.transport.send(Kind.DATA, data, now, on_departure)
        return len(data)

    def send_report(
        self, report: Report, now: float, on_departure: Callable[[Departure], None]
    ) -> None:
        data = self.codec.encode_report(replace(report, sequence=self.report_sequence))
        self.report_sequence += self.transport.send(Kind.REPORT, data, now, on_departure)
