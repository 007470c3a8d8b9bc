"""How many bits a signal holds, as far as the model decoder's forecast can tell.

K equations over a field of order q carry K·log₂ q bits a sample, and N sources hold N·h. No
decoder with this forecast recovers a stretch where the first is the smaller. The figure is the
length of an ideal code, so a better forecast could lower it.
"""

import numpy as np
from scipy.special import stdtr

from gfcore.arrays import Floats, Symbols
from gfcore.decoders.base import Sources
from gfcore.decoders.model.prediction.forecast import advance, condition, forecast_terms
from gfcore.decoders.model.prediction.predictor import Predictor
from gfcore.decoders.model.tracking.evidence import FREEDOM


def entropy(symbols: Symbols, sources: Sources) -> Floats:
    """Return h, in bits a source, at each sample of (N, T) symbols, given all before it: (T,).

    >>> noise = np.random.default_rng(0).normal(500, 8, (4, 1000)).round().astype(int)
    >>> sources = Sources(np.eye(4, 2), centres=np.full(4, 500.0))
    >>> round(float(entropy(noise, sources).mean()))  # log₂(8·√(2πe)) = 5.05
    5
    """
    signal = np.ascontiguousarray(symbols.T - sources.centres, float)
    guess = (signal[0] ** 2).mean() + 1
    predictor = Predictor(sources.positions, guess * np.eye(len(symbols)))
    errors, steps = np.zeros_like(signal), np.zeros_like(signal)
    start = 0
    while start < len(signal):
        end = min(start + predictor.stride, len(signal))
        model, context = predictor.model, predictor.context.copy()
        for time in range(start, end):
            terms = forecast_terms(model, context)
            means, whitener = condition(model, terms, np.zeros(0))
            errors[time], steps[time] = whitener @ (signal[time] - means), whitener.diagonal()
            advance(model, context, terms, signal[time])
        predictor.learn(signal[start:end])
        start = end
    # Each symbol's probability is the mass of its step, taken in the lower tail for precision.
    scale = np.sqrt(FREEDOM / (FREEDOM - 1))
    upper, lower = (stdtr(FREEDOM, scale * (side * steps - abs(errors))) for side in (0.5, -0.5))
    return np.asarray(-np.log2(np.maximum(upper - lower, 1e-300)).mean(axis=1))


def least_ranks(bits: Floats, sources: int, order: int, window: int) -> Floats:
    """The entropy bound of each window: the rank at which its equations carry its (T,) `bits`.

    >>> least_ranks(np.array([2.0, 4.0, 5.0]), sources=30, order=1024, window=2).tolist()
    [9.0, 15.0]
    """
    means = np.array([bits[start : start + window].mean() for start in range(0, len(bits), window)])
    return np.asarray(np.minimum(sources * means / np.log2(order), sources))
