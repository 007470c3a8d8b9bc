"""Signals that decode, and one call that codes and decodes a window of them."""

from pathlib import Path

import numpy as np
import obspy
import pytest
from scipy.signal import lfilter

import launch
from gfcore import Digest, Equations, Sources, encode, fit_quantisers
from gfcore.decoders.model import ModelDecoder
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent


class Link:
    """A decoder, and the coder before it. Every result is checked against what was sent."""

    def __init__(self, field, symbols, centres=None, positions=None, seed=0):
        self.field, self.symbols, self.rng = field, symbols, np.random.default_rng(seed)
        line = np.arange(len(symbols))[:, None] * np.array([5.0, 0.0])
        self.centres = symbols.mean(axis=1) if centres is None else centres
        self.sources = Sources(line if positions is None else positions, self.centres)
        self.decoder = ModelDecoder(self.sources)

    def window(self, generation, length=300):
        return self.symbols[:, generation * length : (generation + 1) * length]

    def rows(self, rank):
        return draw_independent(self.field, self.rng, rank, len(self.symbols))

    def send(self, generation, rows, length=300, spoil=lambda coded: None):
        """`rows` is a rank or a matrix of coefficients."""
        coefficients = self.rows(rows) if isinstance(rows, int) else rows
        sent = self.window(generation, length)
        coded = encode(self.field, coefficients, sent)
        spoil(coded)
        equations = Equations.from_basis(eliminate(self.field, coefficients, coded), Digest())
        decoded = self.decoder.decode(equations, generation)
        promised = [status.bit_exact for status in decoded.status]
        assert np.array_equal(decoded.samples[promised], sent[promised])
        return decoded

    def statuses(self, generation, rows, length=300):
        return set(self.send(generation, rows, length).status)


@pytest.fixture(scope="session")
def link():
    return Link


@pytest.fixture(scope="session")
def brady():
    """The bundled recording at 10 bits: (30, 5000). Its loudest windows are 9 and 10."""
    stream = obspy.read(Path(launch.__file__).parent / "bundled" / "brady" / "brady.mseed")
    signals = np.array([trace.data for trace in stream], float)
    quantisers = fit_quantisers(signals, 10)
    return np.array([q.quantise(row)[0] for q, row in zip(quantisers, signals, strict=True)])


@pytest.fixture(scope="session")
def resonance():
    """Make independent sources that ring at `period`, with a deviation of `size` about `centre`."""

    def make(sources, length, size=30.0, period=40.0, damping=0.98, centre=512, seed=0):
        noise = np.random.default_rng(seed).normal(size=(sources, length + 2000))
        poles = [1, -2 * damping * np.cos(2 * np.pi / period), damping**2]
        ringing = lfilter([1], poles, noise)[:, 2000:]
        return np.rint(centre + size * ringing / ringing.std()).astype(np.int64)

    return make
