"""A node's budget for each generation, and the mixes that it spends it on."""

import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gfcore.elimination import Basis
from nodes.buffer import Buffer
from nodes.outbox import Allowance, Outbox, Sent
from nodes.schemes import SCHEMES, Draw, make_scheme
from nodes.specs import MAX_BUDGET, NodeSpec, Turn
from nodes.wire.messages import CodedPacket, Row

#: How often a later turn is drawn again at most. In GF(2), 29% of draws or more will do.
_REDRAWS = 48


class Mixer:
    """Sends by the node's own scheme, which may differ from the one that made the payloads."""

    def __init__(self, spec: NodeSpec, outbox: Outbox) -> None:
        codec, send = outbox.codec, spec.send
        self.scheme = codec.scheme
        if type(codec.scheme) is not SCHEMES[send.scheme]:
            self.scheme = make_scheme(send.scheme, codec.manifest, codec.run, send.scheme_options)
        self.turns = spec.turns or (Turn(spec.wait, spec.reach),)
        self._spec, self._outbox = spec, outbox
        # The 32-bit words that NumPy would make of these numbers, which it is slow to do.
        high, low = divmod(spec.seed, 1 << 32)
        self._seed = [low, *[high][:high], zlib.crc32(spec.name.encode())]
        self._allowances: dict[int, dict[int, Allowance]] = {}
        #: With several turns: by generation and cluster, each lane's span of what it has mixed.
        self._told: dict[int, dict[int, list[Basis]]] = {}
        self._redraws = len(self.turns) > 1 and spec.send.redraw and not self.scheme.forwards

    def reach(self, cluster: int, generation: int) -> int:
        """The highest rank that this node can hold."""
        sources = self.scheme.manifest.sources(cluster, generation)
        return min(self._spec.reach.get(cluster, 0), sources)

    def forward(self, packet: CodedPacket, now: float) -> Sent | None:
        """Pass a packet's rows on as they are, if the budget allows."""
        cluster, generation = packet.cluster, packet.generation
        # A seed stands for coefficients only under the name of the sender that drew them.
        rows = tuple(row._replace(seed=None) for row in packet.rows)
        allowance = self._allowance(cluster, generation)
        return self._outbox.send(cluster, generation, rows, packet.notes, now, allowance)

    def mix(
        self,
        cluster: int,
        generation: int,
        buffer: Buffer,
        turn: int,
        now: float,
        done: Mapping[int, int] | None = None,
    ) -> Iterator[tuple[tuple[Row, ...], Sent]]:
        """Spend what the budget has by this turn, and yield what is sent.

        Each lane leaves out as many of its first rows as `done` says went by other means.
        """
        whole = self._allowance(cluster, generation)
        share, manifest = self._share(cluster, turn), self.scheme.manifest
        if manifest.live and now < manifest.due(generation) + self.turns[turn].wait:
            # The rest is for the stations that are yet to come.
            share *= min(buffer.rank / max(self.reach(cluster, generation), 1), 1.0)
        packets = round(whole.packets * share) - whole.sent
        if packets <= 0 or not buffer.packets:
            return
        spec, seed = self._spec, [*self._seed, cluster, generation, *[turn][:turn]]
        seed += [whole.sent] * manifest.live
        rng = np.random.Generator(np.random.PCG64(np.array(seed, np.uint32)))
        draw = Draw(spec.name, cluster, generation, packets, whole.sent, rng, spec.send)
        for number, rows in enumerate(self._draw(buffer, draw)[:packets]):
            if done and not (rows := tuple(r for r in rows if number >= done.get(r.lane, 0))):
                continue
            if whole.sent_bytes >= whole.bytes * share:
                return
            sent = self._outbox.send(cluster, generation, rows, buffer.notes, now, whole)
            if sent is None:
                return
            yield rows, sent

    def forget(self, generation: int) -> None:
        self._allowances.pop(generation, None)
        self._told.pop(generation, None)

    def _draw(self, buffer: Buffer, draw: Draw) -> list[tuple[Row, ...]]:
        """A turn's mixes, drawn again while they add less than they could to the earlier turns'."""
        if not self._redraws:
            return self.scheme.mix(buffer, draw)
        told = self._told.setdefault(draw.generation, {})
        before = told.get(draw.cluster) or [
            Basis(buffer.field, len(lane.members), 0) for lane in buffer.lanes
        ]
        for _ in range(_REDRAWS if draw.sent else 1):
            packets = self.scheme.mix(buffer, draw)
            told[draw.cluster] = spans = [span.copy() for span in before]
            rows = [row for rows in packets[: draw.packets] for row in rows]
            wasted = {r.lane for r in rows if not spans[r.lane].add(r.coefficients, r.body[:0])}
            if all(spans[lane].rank >= buffer.bases[lane].rank for lane in wasted):
                break
            # A scheme may seed its mixes by their number.
            draw = replace(draw, sent=draw.sent + draw.packets)
        return packets

    def _allowance(self, cluster: int, generation: int) -> Allowance:
        allowances = self._allowances.setdefault(generation, {})
        if cluster not in allowances:
            send, last = self._spec.send, self.turns[-1].packets
            packets = self.scheme.budget(send, self.reach(cluster, generation))
            if last is not None and send.budget_bytes is None:
                packets = max(packets * bool(self.scheme.forwards), self._planned(cluster))
            size = math.inf if send.budget_bytes is None else send.budget_bytes
            allowances[cluster] = Allowance(min(packets, MAX_BUDGET), size)
        return allowances[cluster]

    def _planned(self, cluster: int, turns: int | None = None) -> int:
        return sum((turn.packets or {}).get(cluster, 0) for turn in self.turns[:turns])

    def _share(self, cluster: int, turn: int) -> float:
        """How much of the budget may be spent by the end of a turn."""
        if self.turns[turn].packets is None:
            return 1.0
        return self._planned(cluster, turn + 1) / (self._planned(cluster) or 1)
