"""From a ready generation to samples in the input's units, through the chosen decoder."""

import numpy as np

from gfcore.arrays import Floats
from gfcore.decoders import make_decoder
from gfcore.decoders.base import Decoded, Decoder, Equations, SearchTooLargeError, Sources, Status
from gfcore.digest import Digest
from gfcore.elimination import eliminate
from gfcore.rlnc import encode
from gfcore.sources.compression import expand
from gfcore.video import VideoDecoder, make_video_decoder
from nodes.results import Result
from nodes.roles.receiver import ReadyGeneration
from nodes.specs import DecodeSpec
from nodes.wire import gaps
from nodes.wire.manifest import ArrayManifest, ClipManifest
from nodes.wire.packet import PacketCodec

#: The remark of a generation whose solution set was too large for `mle`.
REFUSED = "refused"


class Decoding:
    """One receiver's decoders, with all that they have learnt. It has no I/O and no clock."""

    def __init__(self, spec: DecodeSpec, codec: PacketCodec) -> None:
        self._spec = spec
        self._codec = codec
        self._limit = {} if spec.max_candidates is None else {"max_candidates": spec.max_candidates}
        self._decoders: dict[int, Decoder] = {}
        self._video_decoder: VideoDecoder | None = None

    def decode(self, ready: ReadyGeneration) -> list[Result]:
        manifest, generation = self._codec.manifest, ready.generation
        systems = {cluster: self._equations(ready, cluster) for cluster in ready.buffers}
        try:
            answers = self._run_decoder(systems, generation)
        except SearchTooLargeError:
            answers = [
                Decoded.judged(system.solved_part(), system.particular(), remark=REFUSED)
                for system in systems.values()
            ]
        results = []
        for (cluster, buffer), answer in zip(ready.buffers.items(), answers, strict=True):
            if isinstance(manifest, ClipManifest):
                pixels = manifest.quantiser(manifest.scale).reconstruct(answer.samples)
                status, samples = answer.status, np.clip(np.rint(pixels), 0, 255)
            else:
                status, samples = _restore(manifest, ready, cluster, answer, systems[cluster])
            rank = buffer.basis.rank
            results.append(
                Result(cluster, generation, rank, ready.time, status, samples, answer.remark)
            )
        return results

    def _equations(self, ready: ReadyGeneration, cluster: int) -> Equations:
        manifest, buffer = self._codec.manifest, ready.buffers[cluster]
        digest = self._codec.digest(cluster, ready.generation, buffer.notes)
        equations = Equations.from_basis(buffer.basis, digest)
        if manifest.compressed:
            return _expanded(equations, manifest.length(cluster, ready.generation))
        return equations

    def _run_decoder(self, systems: dict[int, Equations], generation: int) -> list[Decoded]:
        manifest, name = self._codec.manifest, self._spec.decoder
        if isinstance(manifest, ClipManifest):
            if self._video_decoder is None:
                self._video_decoder = make_video_decoder(name, manifest.grid, **self._limit)
            return self._video_decoder.decode(list(systems.values()), generation)
        ((cluster, equations),) = systems.items()
        if cluster not in self._decoders:
            self._decoders[cluster] = make_decoder(name, priors(manifest, cluster), **self._limit)
        return [self._decoders[cluster].decode(equations, generation)]


def priors(manifest: ArrayManifest, cluster: int) -> Sources:
    """All that a cluster's decoder is told of its sensors."""
    traces = [manifest.traces[member] for member in manifest.clusters[cluster]]
    centres = [manifest.quantiser(trace).locate(trace.mean) for trace in traces]
    return Sources(np.array([(trace.x, trace.y) for trace in traces]), np.array(centres))


def _expanded(compressed: Equations, length: int) -> Equations:
    """The solved sources, expanded. Mixes of compressed windows tell nothing of the others."""
    field, candidate = compressed.field, compressed.particular()
    solved = compressed.solved_part().vouched(candidate)
    windows = np.zeros((compressed.sources, length), np.int64)
    for source in np.flatnonzero(solved):
        try:
            windows[source] = expand(candidate[source], length, field.bits)
        except ValueError:
            solved[source] = False
    units = np.eye(compressed.sources, dtype=field.dtype)[solved]
    digest = Digest(notes=compressed.digest.notes)
    basis = eliminate(field, units, encode(field, units, windows, digest))
    return Equations.from_basis(basis, digest)


def _restore(
    manifest: ArrayManifest,
    ready: ReadyGeneration,
    cluster: int,
    answer: Decoded,
    equations: Equations,
) -> tuple[tuple[Status, ...], Floats]:
    """Undo the quantiser, and cut out every sample that its sensor did not record."""
    span = manifest.span(ready.generation)
    clock = np.arange(span.start, span.stop)
    samples, status = np.empty_like(answer.samples), list(answer.status)
    for source, symbols in enumerate(answer.samples):
        trace = manifest.trace(cluster, source)
        restored = manifest.quantiser(trace).reconstruct(symbols)
        if trace.whole:
            restored = np.clip(np.rint(restored), -(2**31), 2**31 - 1)
        missing = (clock < trace.first) | (clock >= trace.first + trace.length)
        if note := equations.digest.notes.get(source):
            missing |= gaps.read_note(note, len(span))
        elif trace.has_gaps and not equations.heard[source]:
            # Its note did not arrive, so an estimate could fill a gap with invented data.
            missing[:] = True
        if missing.all() and status[source] is Status.ESTIMATED:
            status[source] = Status.LOST
        samples[source] = np.where(missing, np.nan, restored)
    return tuple(status), samples
