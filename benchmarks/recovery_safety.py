"""Hard and spoiled windows, to see that nothing wrong is ever called exact or verified.

No wrong window was called bit-exact among 10,638 windows of full-scale noise, spikes, steps,
identical and dead channels, fields of 1 to 3 bits and altered payloads.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gfcore import Digest, Equations, Mixing, Sources, draw_coefficients, encode, make_field
from gfcore.arrays import Floats
from gfcore.decoders.model import ModelDecoder
from gfcore.elimination import eliminate

_GENERATIONS = 3
Rng = np.random.Generator


def _calm(rng: Rng, shape: tuple[int, int]) -> Floats:
    """A signal that decodes, on a scale where 0 and 1 are the least and greatest symbols."""
    return np.asarray(0.5 + 0.0005 * rng.normal(size=shape).cumsum(axis=1))


def _spikes(rng: Rng, shape: tuple[int, int]) -> Floats:
    return np.where(rng.random(shape) < 0.003, rng.random(shape), _calm(rng, shape))


def _steps(rng: Rng, shape: tuple[int, int]) -> Floats:
    jumps = (rng.random(shape) < 0.003) * rng.normal(0, 0.2, shape)
    return np.asarray(_calm(rng, shape) + jumps.cumsum(axis=1))


def _dead(rng: Rng, shape: tuple[int, int]) -> Floats:
    levels = rng.choice([0.0, 0.5, 1.0], (shape[0], 1))
    return np.where(rng.random((shape[0], 1)) < 0.3, levels, _calm(rng, shape))


#: Each kind's signal and its choice of bits.
KINDS: dict[str, tuple[Callable[[Rng, tuple[int, int]], Floats], tuple[int, ...]]] = {
    "full-scale noise": (lambda rng, shape: rng.random(shape), (8, 10, 16)),
    "spikes": (_spikes, (8, 10, 16)),
    "steps": (_steps, (8, 10, 16)),
    "identical channels": (lambda rng, shape: _calm(rng, shape)[[0] * shape[0]], (8, 10, 16)),
    "dead channels": (_dead, (8, 10, 16)),
    "tiny fields": (_spikes, (1, 2, 3)),
    "altered payloads": (_calm, (8, 10, 16)),
}


@dataclass
class Tally:
    """Source-windows by status, and those called bit-exact that were not."""

    statuses: Counter[str] = field(default_factory=Counter)
    wrong: int = 0


def check(kind: str, source_windows: int, seed: int = 0, window: int = 100) -> Tally:
    """Decode at least so many source-windows, over random fields, sizes, ranks and mixings."""
    rng, tally = np.random.default_rng([seed, list(KINDS).index(kind)]), Tally()
    make_signal, choices = KINDS[kind]
    while tally.statuses.total() < source_windows:
        gf = make_field(str(rng.choice(["prime", "binary"])), int(rng.choice(choices)))
        count, top = int(rng.integers(2, 17)), (1 << gf.bits) - 1
        signal = make_signal(rng, (count, _GENERATIONS * window))
        symbols = np.clip(np.rint(signal * top), 0, top).astype(np.int64)
        decoder = ModelDecoder(Sources(rng.random((count, 2)), symbols.mean(axis=1)))
        for generation, sent in enumerate(np.split(symbols, _GENERATIONS, axis=1)):
            rows = int(rng.integers(count // 2, count + 1))
            coefficients = draw_coefficients(gf, rng, rows, count, Mixing(rng.choice(list(Mixing))))
            coded = encode(gf, coefficients, sent)
            if kind == "altered payloads":
                place = rng.integers(rows), rng.integers(window)
                coded[place] = gf.add(coded[place], rng.integers(1, gf.order))
            equations = Equations.from_basis(eliminate(gf, coefficients, coded), Digest())
            decoded = decoder.decode(equations, generation)
            tally.statuses.update(map(str, decoded.status))
            promised = np.array([status.bit_exact for status in decoded.status])
            tally.wrong += int((promised & (decoded.samples != sent).any(axis=1)).sum())
    return tally
