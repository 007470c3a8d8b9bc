"""Making a node's packets: sequence numbers, mixing, and the budget of a generation."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Symbols
from gfcore.rlnc import Mixing, recode
from nodes.roles.collector import Buffer
from nodes.specs import NodeSpec, Scheme
from nodes.wire.packet import CodedPacket, PacketCodec

#: The most packets that one node sends for one cluster's generation.
MAX_BUDGET = 4096

_MIXING = {Scheme.SPARSE: Mixing.SPARSE, Scheme.SYSTEMATIC: Mixing.SYSTEMATIC}


@dataclass
class Allowance:
    """What a node may still send of one cluster's generation."""

    packets: int
    bytes: int | None


class Mixer:
    """Numbers a node's packets, and draws their coefficients.

    The draw is seeded by node, cluster and generation, so it does not depend on timing.
    """

    def __init__(self, spec: NodeSpec, codec: PacketCodec, sequence: int = 0) -> None:
        self._spec = spec
        self._codec = codec
        self._sequence = sequence

    def reach(self, cluster: int, generation: int) -> int:
        """The highest rank that this node can hold."""
        sources = self._codec.manifest.sources(cluster, generation)
        return min(self._spec.reach.get(cluster, 0), sources)

    def allowance(self, cluster: int, generation: int) -> Allowance:
        send = self._spec.send
        if send.budget is None and send.budget_bytes is not None:
            # No packet is shorter than 32 bytes, so the bytes run out first.
            return Allowance(min(send.budget_bytes // 32, MAX_BUDGET), send.budget_bytes)
        return Allowance(send.packets(self.reach(cluster, generation)), send.budget_bytes)

    def send(
        self,
        cluster: int,
        generation: int,
        rows: tuple[Symbols, Symbols],
        notes: Mapping[int, bytes],
        allowance: Allowance | None = None,
    ) -> list[CodedPacket]:
        """Wrap (M, N) coefficients and (M, width) bodies, for as long as the allowance lasts."""
        packets = []
        for coefficients, body in zip(*rows, strict=True):
            carried = {source: note for source, note in notes.items() if coefficients[source]}
            packet = CodedPacket(
                cluster, generation, self._spec.name, self._sequence, coefficients, body, carried
            )
            if allowance is not None:
                allowance.packets -= 1
                if allowance.bytes is not None:
                    allowance.bytes -= len(self._codec.encode(packet))
                if allowance.packets < 0 or (allowance.bytes or 0) < 0:
                    break
            packets.append(packet)
            self._sequence += 1
        return packets

    def mix(
        self, cluster: int, generation: int, buffer: Buffer, allowance: Allowance
    ) -> list[CodedPacket]:
        """Spend the allowance on what the buffer holds."""
        basis, send = buffer.basis, self._spec.send
        if basis.rank == 0 or allowance.packets <= 0:
            return []
        name = zlib.crc32(self._spec.name.encode())
        rng = np.random.default_rng([self._spec.seed, name, cluster, generation])
        if send.scheme is Scheme.UNCODED:
            turns = (rng.integers(basis.rank) + np.arange(allowance.packets)) % basis.rank
            rows = basis.combine(np.eye(basis.rank, dtype=basis.field.dtype)[turns])
        else:
            mixing = _MIXING.get(send.scheme, Mixing.DENSE)
            rows = recode(basis, rng, allowance.packets, mixing, send.density)
        return self.send(cluster, generation, rows, buffer.notes, allowance)
