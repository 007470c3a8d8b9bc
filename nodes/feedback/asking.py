"""A receiver that asks for what it lacks, and says stop as soon as it has enough."""

from collections.abc import Sequence

from gfcore.decoders import decoder_kind
from nodes.buffer import Buffer
from nodes.events import ReadyGeneration, Settled, Stage
from nodes.feedback.rateless import LeastRank
from nodes.feedback.reporting import Reporter
from nodes.outbox import Outbox
from nodes.results import Result
from nodes.roles.backfill import BackfillingReceiver
from nodes.roles.base import Releases
from nodes.schemes import SCHEMES, Scheme
from nodes.specs import NodeSpec
from nodes.wire.messages import EVERYTHING, CodedPacket, Fate, Want


class AskingReceiver(BackfillingReceiver):
    """Where scheme and decoder are rateless, it also tries each rank from the least that may do.

    What it releases follows from its capture alone. What came of a trial changes only its reports,
    until that is in the capture too.
    """

    def __init__(self, spec: NodeSpec, outbox: Outbox, since: float, first: int = 0) -> None:
        assert spec.feedback is not None
        super().__init__(spec.decode, outbox.codec.scheme, first)
        self._reporter = Reporter(spec, outbox, since)
        self._senders = max(len(spec.hears), 1)
        manifest, medium = self._manifest, outbox.codec.scheme.medium
        scheme = SCHEMES.get(spec.send.scheme, Scheme)
        rateless = scheme.rateless and decoder_kind(spec.decode.decoder).rateless
        self._searches = {
            cluster: LeastRank(manifest.sources(cluster, 0), floor)
            for cluster in range(manifest.cluster_count if rateless else 0)
            if (floor := medium.first_trial(cluster))
        }

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]:
        cluster, generation = packet.cluster, packet.generation
        fate, ready = super().on_packet(packet, now)
        if fate in (Fate.INNOVATIVE, Fate.REDUNDANT):
            self._reporter.on_packet(generation, now)
        buffer = self._collector.get(cluster, generation)
        if fate is Fate.INNOVATIVE and buffer and self._worth_trying(cluster, buffer):
            clusters = self._manifest.decoded_with(cluster)
            return fate, [self._snapshot(clusters, generation, now, Stage.TRIAL)]
        return fate, ready

    def on_time(self, now: float) -> Releases:
        ready = super().on_time(now)
        if self._reporter.deadline <= now:
            floors = [search.floor for search in self._searches.values()]
            self._reporter.report(
                now,
                self._collector.oldest,
                lambda cluster, generation: self._want(cluster, generation, now),
                self._each(min(floors)) if floors else self._spec.max_rank,
            )
        return ready

    def next_deadline(self) -> float:
        return min(super().next_deadline(), self._reporter.deadline)

    def on_decoded(
        self, ready: ReadyGeneration, results: Sequence[Result], now: float
    ) -> Settled | None:
        cluster, generation = min(ready.buffers), ready.generation
        search, buffer = self._searches.get(cluster), ready.buffers[cluster]
        if search and ready.stage is Stage.TRIAL and not results:
            if not self._collector.closed(cluster, generation):
                search.on_failed(generation, buffer.rank)
                self._reporter.hurry(now)
        elif search and results and buffer.full:
            # No trial succeeded, and the next generation should know.
            return Settled(now, cluster, generation, buffer.rank)
        return super().on_decoded(ready, results, now)

    def on_settled(self, settled: Settled) -> Releases:
        if search := self._searches.get(settled.cluster):
            search.on_verified(settled.rank)
        self._reporter.on_packet(min(settled.generation, self._timely), settled.time)
        return super().on_settled(settled)

    def _release(self, clusters: range, generation: int, time: float) -> ReadyGeneration:
        if search := self._searches.get(clusters[0]):
            search.forget(generation)
        return super()._release(clusters, generation, time)

    def _worth_trying(self, cluster: int, buffer: Buffer) -> bool:
        search = self._searches.get(cluster)
        return search is not None and buffer.rank >= search.floor and all(buffer.heard)

    def _want(self, cluster: int, generation: int, now: float) -> Want:
        if self._collector.closed(cluster, generation):
            return Want()
        buffer, search = self._collector.get(cluster, generation), self._searches.get(cluster)
        limit = None
        if self._spec.max_rank is not None:
            limit = self._spec.max_rank - (buffer.packets if buffer else 0)
            if limit <= 0:
                return Want()
        # A source in no equation cannot be verified, so then only full rank will do.
        if search and (buffer is None or all(buffer.heard)):
            elapsed = (now - self._manifest.due(generation)) / (self._spec.timeout or 1e-9)
            more = self._each(search.wanted(generation, buffer.rank if buffer else 0, elapsed))
            limit = more if limit is None else min(more, limit)
        return Want(buffer.lacking if buffer else EVERYTHING, limit)

    def _each(self, equations: int) -> int:
        """Every sender hears the report, so each is asked for its share."""
        return -(-equations // self._senders)
