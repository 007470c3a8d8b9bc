"""What stands between a decoder and the results: only the digest grants `exact` or `verified`."""

import traceback
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path

import numpy as np

from gfcore.decoders import decoder_kind
from gfcore.decoders.base import Decoded, Decoder, Equations, SearchTooLargeError, Sources
from nodes.specs import DecodeSpec

#: The remark of a generation whose solution set was too large for its decoder.
REFUSED = "refused"
#: How the remark begins when a decoder of a user's raised an error, which it goes on to name.
FAILED = "decoder failed: "


def guarded(
    name: str, decode: Callable[[Sequence[Equations]], list[Decoded]], systems: Sequence[Equations]
) -> list[Decoded]:
    """Call a decoder. If it refuses or a plug-in fails, what elimination solves is still kept."""
    trusted = decoder_kind(name).trusted
    try:
        if trusted:
            return decode(systems)
        # On copies, so that it cannot change the equations to fit its answer.
        answers = decode(deepcopy(systems, {id(systems[0].field): systems[0].field}))
        return [_judged(*pair) for pair in zip(systems, answers, strict=True)]
    except SearchTooLargeError:
        remark = REFUSED
    except Exception as error:
        if trusted:
            raise
        remark = _failure(name, error)
    return [Decoded.judged(s.solved_part(), s.particular(), remark=remark) for s in systems]


class GuardedDecoder:
    """The decoder that a receiver's settings name, for one cluster of waveforms."""

    def __init__(self, spec: DecodeSpec, sources: Sources) -> None:
        self._spec, self._sources = spec, sources
        self._decoder: Decoder | None = None

    def decode(self, equations: Equations, generation: int) -> Decoded:
        def decode(systems: Sequence[Equations]) -> list[Decoded]:
            if self._decoder is None:
                kind = decoder_kind(self._spec.decoder, "waveforms")
                self._decoder = kind(self._sources, **self._spec.decoder_options)
            return [self._decoder.decode(systems[0], generation)]

        return guarded(self._spec.decoder, decode, [equations])[0]


def _judged(equations: Equations, answer: Decoded) -> Decoded:
    """The answer's samples, with the statuses that the digest gives them."""
    samples = np.array(answer.samples, float)
    if samples.shape != (equations.sources, equations.length):
        raise ValueError(
            f"its samples have the shape {samples.shape}, "
            f"not {(equations.sources, equations.length)}"
        )
    samples[~np.isfinite(samples)] = np.nan
    symbols = (samples >= 0) & (samples < equations.field.order) & (samples % 1 == 0)
    candidate = np.where(symbols.all(axis=1)[:, None], samples, equations.particular())
    remark = str(answer.remark)[:200]
    return Decoded.judged(equations, candidate.astype(equations.field.dtype), samples, remark)


def _failure(name: str, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    ours = Path(__file__).parents[2]
    packages = [ours / "nodes", ours / "gfcore"]
    theirs = [f for f in frames if not any(Path(f.filename).is_relative_to(p) for p in packages)]
    place = f" at {Path(theirs[0].filename).name}:{theirs[0].lineno}" if theirs else ""
    return f'{FAILED}"{name}" raised {type(error).__name__}{place}: {error}'[:300]
