"""Sending without feedback: forward error correction by a fixed budget.

A sensor sends its own window as it is. In each of its transmission slots a node then sends coded
packets of all that it holds, and its slots share one budget for each generation. So a cycle in the
topology cannot multiply packets. Schemes that forward pass packets on as they come, from the same
budget.

Coefficients are seeded by node, cluster, generation and slot, so they do not depend on timing.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gfcore.elimination import Basis
from nodes.context import Context
from nodes.generation import Generation, Generations
from nodes.pieces import Repeater
from nodes.schemes import SCHEMES, Draw, make_scheme
from nodes.specs import MAX_BUDGET, Slot
from nodes.wire.messages import CodedPacket, ReceiveStatus, Report, Row

#: How often a later slot's packets are drawn again at most. In GF(2), 29% of draws or more will do.
_REDRAWS = 48


class Budget(NamedTuple):
    packets: int
    bytes: float


class OpenLoop:
    """The send policy of a node that hears nothing back."""

    def __init__(self, context: Context, generations: Generations, own: Repeater) -> None:
        self.own = own
        spec, codec = context.spec, context.codec
        self._context, self._spec, self._generations = context, spec, generations
        # A node may code by another scheme than the one that made the payloads.
        self._scheme, send = codec.scheme, spec.send
        if type(codec.scheme) is not SCHEMES[send.scheme]:
            self._scheme = make_scheme(send.scheme, codec.manifest, codec.run, send.scheme_options)
        #: A sensor that hears nobody has nothing to code, unless it holds a whole cluster.
        self._codes = bool(spec.senders) or self._scheme.medium.mixed_at_source
        self._slots = spec.slots or (Slot(spec.wait, spec.reach),)
        # The 32-bit words that NumPy would make of these numbers, which it is slow to do.
        high, low = divmod(spec.seed, 1 << 32)
        self._seed = [low, *[high][:high], zlib.crc32(spec.name.encode())]
        self._redraws = len(self._slots) > 1 and spec.send.redraw and not self._scheme.forwards
        #: By cluster and the rank that can reach the node.
        self._budgets: dict[tuple[int, int], Budget] = {}

    @property
    def slots(self) -> tuple[Slot, ...]:
        """The slots for which `on_slot` is to be called."""
        return self._slots if self._codes else ()

    @property
    def eager(self) -> bool:
        """Whether its slot may come early, once nothing more can reach the node."""
        passes_on_all = ReceiveStatus.REDUNDANT in self._scheme.forwards
        return self._spec.send.eager and len(self.slots) == 1 and not passes_on_all

    def reach(self, cluster: int, number: int) -> int:
        """The highest rank that the node can hold."""
        sources = self._scheme.manifest.sources(cluster, number)
        return min(self._spec.reach.get(cluster, 0), sources)

    def most_rows(self, cluster: int, number: int) -> int:
        """The most rows that the node can hold. A packet of several lanes brings several."""
        lanes = self._context.codec.scheme.lanes(cluster, number)
        if len(lanes) == 1:
            return self.reach(cluster, number)
        return sum(len(lane.members) for lane in lanes)

    def takes_late(self, number: int, now: float) -> bool:
        """Whether an own window that has missed its time is still of use."""
        return False

    def on_own(self, packet: CodedPacket, due: bool, past_slot: bool, now: float) -> None:
        """Take the node's own window, and send it if it is `due` to go uncoded."""
        for _ in range(self.own.copies * due):
            self.own.send(packet, now)
        if self._codes and (generation := self._generations.open(*packet[:2])):
            generation.buffer.add(packet)

    def on_packet(
        self,
        packet: CodedPacket,
        generation: Generation,
        status: ReceiveStatus,
        past_slot: bool,
        now: float,
    ) -> None:
        """Take note of a packet that the generation's buffer has been given."""
        if status in self._scheme.forwards:
            self._forward(packet, generation, now)

    def on_closed_packet(self, packet: CodedPacket, now: float) -> None:
        """Take note of a packet of a generation that is closed."""

    def on_report(self, report: Report, now: float) -> None:
        """Take a next hop's report."""

    def on_slot(self, generation: Generation, slot: int, now: float, share: float = 1.0) -> None:
        """Send coded packets, with a `share` of what the budget has by this slot."""
        cluster, buffer, spec = generation.cluster, generation.buffer, self._spec
        budget, share = self._budget(generation), share * self._share(cluster, slot)
        spent = generation.spent_packets
        packets = round(budget.packets * share) - spent
        if packets <= 0 or not buffer.packets:
            return
        seed = [*self._seed, cluster, generation.number, *[slot][:slot]]
        seed += [spent] * (generation.last_slot == slot)
        generation.last_slot = slot
        rng = np.random.Generator(np.random.PCG64(np.array(seed, np.uint32)))
        draw = Draw(spec.name, cluster, generation.number, packets, spent, rng, spec.send)
        for rows in self._draw(generation, draw)[:packets]:
            if generation.spent_bytes >= budget.bytes * share:
                return
            if not self._spend(budget, generation, rows, buffer.notes, now):
                return

    def after_last_slot(self, number: int) -> None:
        self._generations.close(number)

    def _send(
        self,
        generation: Generation,
        rows: tuple[Row, ...],
        notes: Mapping[int, bytes],
        now: float,
        room: float = math.inf,
    ) -> int:
        """Send one packet if it fits `room` bytes, and return its size or 0."""
        cluster, number = generation.cluster, generation.number
        return self._context.send_packet(cluster, number, rows, notes, now, room)

    def _spend(
        self,
        budget: Budget,
        generation: Generation,
        rows: tuple[Row, ...],
        notes: Mapping[int, bytes],
        now: float,
    ) -> bool:
        """Send one packet if the budget has room for it."""
        if generation.spent_packets >= budget.packets:
            return False
        size = self._send(generation, rows, notes, now, budget.bytes - generation.spent_bytes)
        generation.spent_packets += size > 0
        generation.spent_bytes += size
        return size > 0

    def _forward(self, packet: CodedPacket, generation: Generation, now: float) -> None:
        """Pass a packet's rows on as they are, unless a cycle has brought them round again."""
        key = b"".join(b"%d%b" % (row.lane, row.coefficients.tobytes()) for row in packet.rows)
        if key not in generation.forwarded and len(generation.forwarded) < MAX_BUDGET:
            generation.forwarded.add(key)
            # A seed stands for coefficients only under the name of the sender that drew them.
            rows = tuple(row._replace(seed=None) for row in packet.rows)
            self._spend(self._budget(generation), generation, rows, packet.notes, now)

    def _draw(self, generation: Generation, draw: Draw) -> list[tuple[Row, ...]]:
        """A slot's packets, drawn again while they add less than they could to earlier slots'."""
        buffer = generation.buffer
        if not self._redraws:
            return self._scheme.mix(buffer, draw)
        before = generation.sent_spans or [
            Basis(buffer.field, len(lane.members), 0) for lane in buffer.lanes
        ]
        for _ in range(_REDRAWS if draw.sent else 1):
            packets = self._scheme.mix(buffer, draw)
            generation.sent_spans = spans = [span.copy() for span in before]
            rows = [row for rows in packets[: draw.packets] for row in rows]
            wasted = {r.lane for r in rows if not spans[r.lane].add(r.coefficients, r.body[:0])}
            if all(spans[lane].rank >= buffer.bases[lane].rank for lane in wasted):
                break
            # A scheme may seed its packets by their number.
            draw = replace(draw, sent=draw.sent + draw.packets)
        return packets

    def _budget(self, generation: Generation) -> Budget:
        cluster, send = generation.cluster, self._spec.send
        reach = self.reach(cluster, generation.number)
        if (cluster, reach) not in self._budgets:
            packets = self._scheme.budget(send, reach)
            if self._slots[-1].packets is not None and send.budget_bytes is None:
                packets = max(packets * bool(self._scheme.forwards), self._planned(cluster))
            size = math.inf if send.budget_bytes is None else send.budget_bytes
            self._budgets[cluster, reach] = Budget(min(packets, MAX_BUDGET), size)
        return self._budgets[cluster, reach]

    def _planned(self, cluster: int, slots: int | None = None) -> int:
        return sum((slot.packets or {}).get(cluster, 0) for slot in self._slots[:slots])

    def _share(self, cluster: int, slot: int) -> float:
        """How much of the budget may be spent by the end of a slot."""
        if self._slots[slot].packets is None:
            return 1.0
        return self._planned(cluster, slot + 1) / (self._planned(cluster) or 1)
