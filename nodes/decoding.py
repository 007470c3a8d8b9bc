"""From a receiver's releases to results, through its scheme and decoder."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import replace

from nodes.events import ReadyGeneration, Stage
from nodes.results import Result
from nodes.schemes.base import Decode
from nodes.specs import DecodeSpec
from nodes.wire.packet import PacketCodec


class Decoding:
    """One receiver's decoders, with all that they have learnt. It has no I/O and no clock."""

    def __init__(self, spec: DecodeSpec, codec: PacketCodec) -> None:
        #: By the first of the clusters that are decoded together.
        self._decoders = defaultdict[int, Decode](lambda: codec.scheme.decoder(spec))
        #: By generation and first cluster, until its final release: the rows that were decoded
        #: last, and what came of them.
        self._earlier: dict[tuple[int, int], tuple[int, list[Result]]] = {}

    def decode(self, ready: ReadyGeneration) -> list[Result]:
        """A new version of the generation, which is no worse than the last; or nothing."""
        key = ready.generation, min(ready.buffers)
        rows = sum(buffer.rows for buffer in ready.buffers.values())
        last = ready.stage is Stage.FINAL
        rows_before, before = (
            self._earlier.pop(key, (-1, [])) if last else self._earlier.get(key, (-1, []))
        )
        if before and before[0].final:
            return []
        if rows == rows_before:
            return [replace(result, final=True) for result in before] if last else []
        # A trial that fails must teach the decoder nothing, and cost it nothing it had learnt.
        decode = self._decoders[key[1]]
        decode = deepcopy(decode) if ready.stage is Stage.TRIAL else decode
        results = [
            Result.of(cluster, ready, restored)
            for cluster, restored in zip(
                ready.buffers, decode(ready.buffers, ready.generation), strict=True
            )
        ]
        if before:
            results = [new.no_worse_than(old) for new, old in zip(results, before, strict=True)]
        if not last and all(status.bit_exact for result in results for status in result.status):
            results = [replace(result, final=True) for result in results]
        elif ready.stage is Stage.TRIAL:
            return []
        self._decoders[key[1]] = decode
        if not last:
            self._earlier[key] = rows, results
        return results
