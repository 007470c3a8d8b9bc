"""What a scheme decides. The base class is dense RLNC of plain windows.

A scheme has hooks at three places. At a sensor, `encoder` turns a window into a `Payload`, with one
row for each layer of the lanes that `lay_out` defines. At any sender, `budget` says how many coded
packets to send, and `mix` makes them, by default from the coefficients of `weights`. At a receiver,
`decoder` turns the buffered equations into windows. A subclass overrides only what differs.
"""

import copy
import inspect
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import repeat
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from gfcore.arrays import Floats, Ints, Symbols
from gfcore.decoders.base import Equations
from gfcore.digest import Digest, digest_length
from gfcore.packing import packed_size
from gfcore.rlnc import Mixing, draw_coefficients, draw_independent
from nodes.buffer import Buffer
from nodes.media import Restored, medium_of
from nodes.media.base import Restorer
from nodes.specs import DecodeSpec, SendSpec
from nodes.wire.manifest import Manifest
from nodes.wire.messages import Lane, ReceiveStatus, Row


class Payload(NamedTuple):
    """What one source puts into a generation."""

    cluster: int
    source: int
    #: For each layer, the body of its row: as wide as its lane.
    bodies: tuple[Symbols, ...]
    #: The window's side information.
    note: bytes = b""


@dataclass(frozen=True)
class Draw:
    """One occasion on which a node makes coded packets from the rows that it holds."""

    sender: str
    cluster: int
    generation: int
    #: How many packets it may send, and how many of this generation it has sent before.
    packets: int
    sent: int
    #: Seeded by node, cluster, generation and slot, so that coefficients do not depend on timing.
    rng: np.random.Generator
    send: SendSpec


#: Decodes the buffers of the clusters that go together, given the generation's number.
Decode: TypeAlias = Callable[[Mapping[int, Buffer], int], list[Restored]]


class Scheme:
    """A scheme is immutable: what sensors and decoders learn is in the objects that it builds.

    Its options are the parameters that its `__init__` has after `manifest` and `run`.
    """

    #: How `weights` draws by default.
    mixing: ClassVar[Mixing] = Mixing.DENSE
    #: A relay at once passes on each packet whose receive status is one of these.
    forwards: ClassVar[frozenset[ReceiveStatus]] = frozenset()
    #: Under feedback, whether a repair is sent uncoded where one row serves all next hops, and
    #: whether it is a coded packet where no row does.
    repairs_plainly: ClassVar[bool] = False
    repairs_by_mixing: ClassVar[bool] = True
    #: Whether windows can be recovered below full rank, so that decoding early is worth trying.
    rateless: ClassVar[bool] = False
    #: Whether it codes samples itself, into the layers that the manifest lists.
    layered: ClassVar[bool] = False
    media: ClassVar[tuple[str, ...]] = ("waveforms", "video")

    def __init__(self, manifest: Manifest, run: str) -> None:
        self.manifest = manifest
        self.field = manifest.field
        self.medium = medium_of(manifest)
        #: The manifest's, cached because every node asks them for every packet.
        self.due = lru_cache(maxsize=64)(manifest.due)
        self.span = lru_cache(maxsize=64)(manifest.span)
        self._run = run.encode()
        self._lanes: dict[tuple[int, bool], tuple[Lane, ...]] = {}
        self._last = manifest.generations - 1

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        """The parameters that its options fill."""
        parameters = inspect.signature(cls).parameters.values()
        return [
            one
            for place, one in enumerate(parameters)
            if one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD)
            or (one.kind is one.POSITIONAL_OR_KEYWORD and place >= 2)
        ]

    @classmethod
    def own_options(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """A copy of those of a run's options that this scheme takes, in order of name."""
        parameters = cls.parameters() if options else []
        return {
            name: copy.deepcopy(options[name])
            for name in sorted(options)
            if any(one.name == name or one.kind is one.VAR_KEYWORD for one in parameters)
        }

    @classmethod
    def has_own_payload(cls) -> bool:
        """Whether only this scheme can make and read its packets. The manifest then names it."""
        hooks = ("lay_out", "width", "encoder", "transform", "decoder", "equations")
        return any(getattr(cls, hook) is not getattr(Scheme, hook) for hook in hooks)

    def lanes(self, cluster: int, generation: int) -> tuple[Lane, ...]:
        # Only the last generation can be short.
        key = cluster, generation == self._last
        if key not in self._lanes:
            self._lanes[key] = self.lay_out(cluster, generation)
        return self._lanes[key]

    def digest(self, cluster: int, generation: int, notes: Mapping[int, bytes]) -> Digest:
        """The hash of one generation's windows, bound to this run."""
        return Digest(struct.pack("<II", cluster, generation) + self._run, notes)

    # What a sensor sends.

    def lay_out(self, cluster: int, generation: int) -> tuple[Lane, ...]:
        """A generation's lanes, first layer first."""
        digest = digest_length(self.field)
        width = self.width(self.medium.symbols(cluster, generation)) + digest
        return (Lane(0, tuple(range(self.manifest.sources(cluster, generation))), width, digest),)

    def width(self, symbols: int) -> int:
        """How many symbols `transform` returns for a window of `symbols` symbols."""
        return symbols

    def transform(self, symbols: Symbols | Ints) -> Symbols | Ints:
        """What is hashed and coded in place of a window's symbols."""
        return symbols

    def encoder(self, sensor: str) -> Callable[[Floats, int], list[Payload]]:
        """A function from a sensor's samples and their generation to its payloads."""
        windows, field = self.medium.encoder(sensor), self.field

        def encode(samples: Floats, generation: int) -> list[Payload]:
            payloads = []
            for cluster, source, symbols, note in windows(samples, generation):
                sent = self.transform(symbols)
                digest = self.digest(cluster, generation, {source: note}).of(field, source, sent)
                body = np.concatenate((sent, digest), dtype=field.dtype, casting="unsafe")
                payloads.append(Payload(cluster, source, (body,), note))
            return payloads

        return encode

    # What a relay sends.

    def budget(self, send: SendSpec, rank: int) -> int:
        """How many packets of a generation a node sends, if its rank can reach `rank`."""
        if send.budget is None and send.budget_bytes is not None:
            # No packet is shorter than this, so the bytes run out first.
            return send.budget_bytes // 24
        return send.packets(rank)

    def packet_size(self, sender: str) -> int:
        """About the bytes of a coded packet of the largest cluster, without side information."""
        manifest = self.manifest
        widest = max(range(manifest.cluster_count), key=lambda c: manifest.sources(c, 0))
        lanes = self.lanes(widest, 0)
        rows = sum(packed_size(self.field, len(lane.members) + lane.width) + 6 for lane in lanes)
        return rows + len(sender.encode()) + 22 + (len(self._run) + 2) * (manifest.format == 1)

    def weights(self, rank: int, draw: Draw) -> Symbols:
        """(packets, rank): the coefficient of each reduced row in each coded packet."""
        pick = draw_independent if draw.send.redraw else draw_coefficients
        # Only a dense packet is sure to add to what was sent in an earlier slot.
        mixing = Mixing.DENSE if draw.sent else self.mixing
        return pick(self.field, draw.rng, draw.packets, rank, mixing, draw.send.density)

    def mix(self, buffer: Buffer, draw: Draw) -> list[tuple[Row, ...]]:
        """The rows of each coded packet: one for every lane in which the buffer has a row."""
        lanes = []
        for lane, basis in enumerate(buffer.bases):
            if basis.rank:
                weights = self.weights(basis.rank, draw)
                # Kernels trust weights to be field elements, and a subclass's may not be.
                if type(self).weights is not Scheme.weights:
                    weights = self.field.symbols(weights)
                lanes.append(list(map(Row, repeat(lane), *basis.combine(weights))))
        return list(zip(*lanes, strict=True))

    # How a receiver decodes.

    def equations(self, buffer: Buffer, cluster: int, generation: int) -> Equations:
        """The equations on the windows' own symbols: the inverse of `transform`."""
        return Equations.from_basis(buffer.basis, self.digest(cluster, generation, buffer.notes))

    def decoder(self, spec: DecodeSpec) -> Decode:
        """A decoder, which learns from one generation for the next and survives `deepcopy`."""
        return partial(self._decode, self.medium.restorer(spec))

    def _decode(
        self, restore: Restorer, buffers: Mapping[int, Buffer], generation: int
    ) -> list[Restored]:
        systems = {c: self.equations(buffer, c, generation) for c, buffer in buffers.items()}
        return restore(systems, generation)

    def warm_up(self, decoders: set[str]) -> None:
        """Compile or load the kernels that nodes with these decoders will call."""
        self.medium.warm_up(decoders)

    def __deepcopy__(self, memo: object) -> Self:
        return self
