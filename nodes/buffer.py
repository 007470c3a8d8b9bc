"""What a node holds of one cluster's generation."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Self

from gfcore.elimination import Basis
from gfcore.fields import Field
from nodes.wire.messages import CodedPacket, Lane, Row


class Buffer:
    """The span of the rows that have come, lane by lane, and their sources' notes."""

    def __init__(self, field: Field, lanes: Sequence[Lane]) -> None:
        self.field = field
        self.lanes = lanes
        self.bases = [Basis(field, len(lane.members), lane.width) for lane in lanes]
        self.notes: dict[int, bytes] = {}
        #: The packets that were innovative, and the rows that it holds of all lanes.
        self.packets = 0
        self.rows = 0
        self._columns = sum([basis.sources for basis in self.bases])
        #: The layers from this one on were dropped to save memory, and are not taken again.
        self.layers = lanes[-1].layer + 1
        self._leading: int | None = 0

    @property
    def basis(self) -> Basis:
        """The one basis of a scheme that has no layers."""
        (basis,) = self.bases
        return basis

    @property
    def rank(self) -> int:
        """The equations held of the layer that has fewest."""
        ranks = [0] * (self.lanes[-1].layer + 1)
        for lane, basis in zip(self.lanes, self.bases, strict=True):
            ranks[lane.layer] += basis.rank
        return min(ranks)

    @property
    def full(self) -> bool:
        return self.rows == self._columns

    @property
    def heard(self) -> tuple[bool, ...]:
        """For each source, whether it is in any row of the first layer."""
        if len(self.lanes) == 1:
            return tuple(self.basis.heard.tolist())
        heard = {
            source: mixed
            for lane, basis in zip(self.lanes, self.bases, strict=True)
            if lane.layer == 0
            for source, mixed in zip(lane.members, basis.heard.tolist(), strict=False)
        }
        return tuple(heard[source] for source in sorted(heard))

    def add(self, packet: CodedPacket) -> int:
        """Take in a packet, and return how many of its rows were innovative."""
        added = 0
        for number, coefficients, body, _ in packet.rows:
            lane = self.lanes[number]
            if lane.layer < self.layers and self.bases[number].add(coefficients, body):
                added += 1
                if packet.notes:
                    for column in coefficients.nonzero()[0].tolist():
                        if (source := lane.members[column]) in packet.notes:
                            self.notes.setdefault(source, packet.notes[source])
        if added:
            self.rows += added
            self.packets += 1
            self._leading = None
        return added

    @property
    def first_columns(self) -> list[int]:
        """Where each lane's columns begin in a set of columns, and where the last one's end."""
        return list(accumulate((len(lane.members) for lane in self.lanes), initial=0))

    @property
    def leading(self) -> int:
        """The set of columns that lead a reduced row."""
        if self._leading is None:
            self._leading = sum(
                1 << first + pivot
                for first, basis in zip(self.first_columns, self.bases, strict=False)
                for pivot in basis.pivots.tolist()
            )
        return self._leading

    def first_of(self, rows: Sequence[Row]) -> int:
        """The set of the first columns that these rows have anything in."""
        firsts, columns = self.first_columns, 0
        for row in rows:
            columns |= 1 << firsts[row.lane] + int((row.coefficients != 0).argmax())
        return columns

    @property
    def lacking(self) -> int:
        """The set of columns that lead no row, in the layers that it still takes."""
        columns = sum(len(lane.members) for lane in self.lanes if lane.layer < self.layers)
        return ((1 << columns) - 1) & ~self.leading

    @property
    def size(self) -> int:
        """The bytes of memory that it takes."""
        return sum(basis.size for basis in self.bases)

    def drop_layer(self) -> int:
        """Forget the last layer that it holds, and return how many rows that was."""
        self.layers -= 1
        dropped = 0
        for number, lane in enumerate(self.lanes):
            if lane.layer == self.layers:
                dropped += self.bases[number].rank
                self.bases[number] = Basis(self.field, 0, 0)
        self.rows -= dropped
        self._leading = None
        return dropped

    def copy(self) -> Self:
        """A buffer that later packets leave as it is."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), notes=dict(self.notes))
        other.bases = [basis.copy() for basis in self.bases]
        return other
