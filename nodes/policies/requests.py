"""What a receiver asks of its senders, and when it tries to decode below full rank.

A receiver with feedback asks for every missing equation, unless its scheme and decoder are
rateless. Then it asks for a little less than the last generation needed, tries that rank, and asks
for one equation more after each failure, until the digest matches.

Replay must make the same trials. So whether a rank is tried follows from the capture alone. The
result of a trial changes only the reports, until it is in the capture as a `Settled` record.
"""

import math

from gfcore.decoders import decoder_kind
from nodes.context import Context
from nodes.events import Settled
from nodes.generation import Generation, Generations
from nodes.policies.reporting import Reporter
from nodes.schemes import SCHEMES, Scheme
from nodes.wire.messages import EVERYTHING, Nack

#: After a trial that succeeds at once, the next generation starts lower, by up to this many ranks.
_LONGEST_STEP = 4
#: Between these shares of the timeout, the rank asked for rises to full: time comes before bytes.
_RAMP = 0.6, 0.85


class NoRequests:
    """A receiver without feedback takes what comes."""

    def on_packet(self, cluster: int, number: int, now: float) -> None:
        """Note a packet that was on time, innovative or not."""

    def on_closed(self, clusters: range, number: int) -> None:
        """Note the final release of a generation."""

    def worth_trying(self, generation: Generation) -> bool:
        """Whether a generation that has just grown may decode at its present rank."""
        return False

    def on_failed_trial(self, generation: Generation, rank: int, now: float) -> None:
        """Note that a generation did not decode at a rank."""

    def searches(self, cluster: int) -> bool:
        """Whether it learns from the rank at which each of a cluster's generations decodes."""
        return False

    def on_settled(self, settled: Settled) -> None:
        """Note that a generation has decoded bit for bit."""


class RankSearch:
    """One cluster's search for the least rank. Each generation starts just under the last one."""

    def __init__(self, sources: int, floor: int) -> None:
        self._sources = sources
        #: The rank from which a generation is tried.
        self.floor = floor
        self._step = 1

    def on_verified(self, rank: int) -> None:
        self._step = min(2 * self._step, _LONGEST_STEP) if rank <= self.floor else 1
        self.floor = max(1, min(rank, self._sources) - self._step)

    def target(self, failed: int, elapsed: float) -> int:
        """The rank to ask for, when this share of the timeout has `elapsed`."""
        target = max(self.floor, failed + 1)
        if elapsed < 1:
            urgency = min(max((elapsed - _RAMP[0]) / (_RAMP[1] - _RAMP[0]), 0.0), 1.0)
            target += math.ceil(urgency * (self._sources - target))
        return target


class Requests(NoRequests):
    """A receiver with feedback asks for what it lacks, and says stop as soon as it has enough."""

    def __init__(self, context: Context, generations: Generations) -> None:
        spec, manifest = context.spec, context.codec.manifest
        self._generations, self._deadlines = generations, generations.deadlines
        self._clusters, self._max_rank = manifest.cluster_count, spec.decode.max_rank
        self._senders = max(len(spec.senders), 1)
        scheme = SCHEMES.get(spec.send.scheme, Scheme)
        rateless = scheme.rateless and decoder_kind(spec.decode.decoder).rateless
        self._searches = {
            cluster: RankSearch(manifest.sources(cluster, 0), floor)
            for cluster in range(manifest.cluster_count if rateless else 0)
            if (floor := context.codec.scheme.medium.first_trial(cluster))
        }
        #: The generations that had reached their release time by the last report.
        self._released = 0
        self._reporter = Reporter(context, self, generations.oldest)

    def on_packet(self, cluster: int, number: int, now: float) -> None:
        self._reporter.on_packet(cluster, number, now)

    def on_closed(self, clusters: range, number: int) -> None:
        self._mark(clusters, number)
        self._reporter.forget_before(self._generations.oldest)

    def worth_trying(self, generation: Generation) -> bool:
        search, buffer = self._searches.get(generation.cluster), generation.buffer
        return search is not None and buffer.rank >= search.floor and all(buffer.heard)

    def on_failed_trial(self, generation: Generation, rank: int, now: float) -> None:
        generation.failed_rank = max(generation.failed_rank, rank)
        self._mark(range(generation.cluster, generation.cluster + 1), generation.number)
        self._reporter.hurry(now)

    def searches(self, cluster: int) -> bool:
        return cluster in self._searches

    def on_settled(self, settled: Settled) -> None:
        if search := self._searches.get(settled.cluster):
            search.on_verified(settled.rank)
        # A damaged capture may name any generation, at any time.
        number = min(settled.generation, self._generations.newest)
        if settled.time < self._deadlines.drop(number):
            self._reporter.on_packet(settled.cluster, number, settled.time)

    def before_report(self, now: float) -> tuple[int, int | None]:
        if not self._searches:
            return self._generations.oldest, self._max_rank
        # Until its release time, the rank asked of a generation rises with time.
        first, self._released = self._released, self._deadlines.count_released(now)
        self._reporter.mark(range(first * self._clusters, 1 << 63))
        floor = min(search.floor for search in self._searches.values())
        return self._generations.oldest, self._share(floor)

    def holds_back(self, first_lacking: float, now: float) -> bool:
        return False

    def nack(self, cluster: int, number: int, now: float) -> Nack:
        if self._generations.closed(cluster, number):
            return Nack()
        generation, search = self._generations.get(cluster, number), self._searches.get(cluster)
        buffer, limit = generation.buffer if generation else None, None
        if self._max_rank is not None:
            limit = self._max_rank - (buffer.packets if buffer else 0)
            if limit <= 0:
                return Nack()
        # A source that is in no equation cannot be verified, so then only full rank will do.
        if search and (buffer is None or all(buffer.heard)):
            elapsed = (now - self._deadlines.due(number)) / (self._deadlines.timeout or 1e-9)
            target = search.target(generation.failed_rank if generation else 0, elapsed)
            # Once overdue it waits for no trial, which a restart or a new floor may have skipped.
            more = self._share(max(target - (buffer.rank if buffer else 0), int(elapsed >= 1)))
            limit = more if limit is None else min(more, limit)
        return Nack(buffer.lacking if buffer else EVERYTHING, limit)

    def _mark(self, clusters: range, number: int) -> None:
        first = number * self._clusters
        self._reporter.mark(range(first + clusters.start, first + clusters.stop))

    def _share(self, equations: int) -> int:
        """Every sender hears the report, so each is asked for its share."""
        return -(-equations // self._senders)
