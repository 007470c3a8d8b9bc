"""From a receiver's releases to results, through its scheme and decoder.

Each group of clusters that is decoded together has a decoder of its own, which learns from one
generation for the next. Groups share nothing, so a result depends only on the earlier releases of
its own group. A restart of the receiver ends this state. What lasts is in `nodes.results.Merge`.
"""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, replace

from nodes.codec import PacketCodec
from nodes.events import ReadyGeneration, Stage
from nodes.results import Result
from nodes.schemes.base import Decode
from nodes.specs import DecodeSpec
from nodes.wire.manifest import ArrayManifest
from nodes.wire.quality import qualities


@dataclass(frozen=True)
class _Attempt:
    """The latest decode of a generation that will be released again."""

    rows: int
    results: list[Result]
    #: The clusters and sources of the windows that no decode has yet made bit-exact.
    unsolved: set[tuple[int, int]]


class Decoding:
    """One receiver's decoders, with all that they have learnt. It has no I/O and no clock."""

    def __init__(self, spec: DecodeSpec, codec: PacketCodec) -> None:
        #: By the first cluster of a group.
        self._decoders = defaultdict[int, Decode](lambda: codec.scheme.decoder(spec))
        #: By generation and first cluster.
        self._attempts: dict[tuple[int, int], _Attempt] = {}
        manifest = codec.manifest
        self._live = manifest if isinstance(manifest, ArrayManifest) and manifest.live else None

    def decode(self, ready: ReadyGeneration) -> list[Result]:
        """A result for each cluster; or none, if a trial fails or there is nothing new to say."""
        group, last = min(ready.buffers), ready.stage is Stage.FINAL
        key = ready.generation, group
        rows = sum(buffer.rows for buffer in ready.buffers.values())
        before = self._attempts.pop(key, None) if last else self._attempts.get(key)
        if before and not before.unsolved:
            return []
        if before and before.rows == rows:
            return [replace(result, final=True) for result in before.results] if last else []

        # A trial that fails must teach the decoder nothing, and cost it nothing it had learnt.
        decode = self._decoders[group]
        decode = deepcopy(decode) if ready.stage is Stage.TRIAL else decode
        restored = dict(zip(ready.buffers, decode(ready.buffers, ready.generation), strict=True))
        unsolved = {
            (cluster, source)
            for cluster, windows in restored.items()
            if not last
            for source, status in enumerate(windows.status)
            if not status.bit_exact and (before is None or (cluster, source) in before.unsolved)
        }
        if unsolved and ready.stage is Stage.TRIAL:
            return []
        self._decoders[group], live = decode, self._live
        results = [
            Result(
                *(cluster, ready.generation, buffer.rank, ready.time),
                **vars(restored[cluster]),
                final=not unsolved,
                heard=buffer.heard,
                qualities=qualities(live, cluster, ready.generation, buffer.notes)
                if live
                else None,
            )
            for cluster, buffer in ready.buffers.items()
        ]
        if not last:
            self._attempts[key] = _Attempt(rows, results, unsolved)
        return results
