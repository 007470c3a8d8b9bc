"""The relay: a state machine that recodes without decoding."""

from nodes.roles.collector import Collector
from nodes.roles.mixer import Allowance, Mixer
from nodes.specs import NodeSpec, Scheme
from nodes.wire.manifest import Manifest
from nodes.wire.packet import CodedPacket, Fate


class Relay:
    """Sends each generation once: as soon as nothing more can reach it, or else at its deadline.

    Once only, and within a budget, so a cycle in the topology cannot multiply packets.
    """

    def __init__(self, spec: NodeSpec, manifest: Manifest, mixer: Mixer) -> None:
        self._spec = spec
        self._mixer = mixer
        self._collector = Collector(manifest, spec.wait)
        self._allowances: dict[tuple[int, int], Allowance] = {}
        #: For each open generation, how many equations can still come.
        self._awaited: dict[int, int] = {}

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, list[CodedPacket]]:
        cluster, generation = packet.cluster, packet.generation
        if cluster not in self._spec.reach:
            return Fate.REDUNDANT, []
        fate = self._collector.add(packet, now)
        if fate is not Fate.INNOVATIVE:
            return fate, []
        sent = []
        if self._spec.send.scheme is Scheme.UNCODED and packet.sender != self._spec.name:
            row = packet.coefficients[None], packet.body[None]
            allowance = self._allowance(cluster, generation)
            sent = self._mixer.send(cluster, generation, row, packet.notes, allowance)
        if generation not in self._awaited:
            reaches = (self._mixer.reach(c, generation) for c in self._spec.reach)
            self._awaited[generation] = sum(reaches)
        self._awaited[generation] -= 1
        if self._spec.send.eager and self._awaited[generation] == 0:
            sent += self._flush(generation)
        return fate, sent

    def on_time(self, now: float) -> list[CodedPacket]:
        sent = []
        while (generation := self._collector.due(now)) is not None:
            sent += self._flush(generation)
        return sent

    def next_deadline(self) -> float | None:
        return self._collector.next_deadline()

    def _allowance(self, cluster: int, generation: int) -> Allowance:
        if (cluster, generation) not in self._allowances:
            self._allowances[cluster, generation] = self._mixer.allowance(cluster, generation)
        return self._allowances[cluster, generation]

    def _flush(self, generation: int) -> list[CodedPacket]:
        # All clusters leave together and in order, so that the same ones meet a link's losses
        # whichever came first.
        sent = []
        self._awaited.pop(generation, None)
        for cluster in self._collector.untaken(generation):
            buffer = self._collector.take(cluster, generation)
            sent += self._mixer.mix(
                cluster, generation, buffer, self._allowance(cluster, generation)
            )
            del self._allowances[cluster, generation]
        return sent
