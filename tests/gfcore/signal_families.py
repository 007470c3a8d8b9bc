"""Families of signals for the encoders' property tests. Each draws a (T,) window from `rng`."""

import numpy as np
from scipy.signal import butter, chirp, sosfilt


def filtered(rng, length, kind="lowpass"):
    """Noise of deviation 1 through a filter of order 1 to 16, with a corner of 1% to 80%."""
    corner = 10 ** rng.uniform(-2, -0.1)
    corners = [corner * rng.uniform(0.3, 0.9), corner] if kind == "bandpass" else corner
    sections = butter(rng.integers(1, 17), corners, kind, output="sos")
    window = sosfilt(sections, rng.normal(size=length + 2000))[-length:]
    return window / window.std()


def tone(rng, length):
    return np.sin(np.pi * 10 ** rng.uniform(-2.5, 0) * np.arange(length) + rng.uniform(0, 7))


def tones(rng, length):
    return sum(tone(rng, length) * 10 ** rng.uniform(-2, 0) for _ in range(rng.integers(2, 7)))


def sweep(rng, length):
    return chirp(np.arange(length), rng.uniform(0, 0.1), length, 10 ** rng.uniform(-2, -0.3))


def steps(rng, length):
    edges = np.sort(rng.integers(0, length, 4))
    levels = rng.normal(size=5)[np.searchsorted(edges, np.arange(length))]
    return levels + rng.choice([0, 1e-3]) * rng.normal(size=length)


def clipped(rng, length):
    return filtered(rng, length).clip(-rng.uniform(0.3, 2), rng.uniform(0.3, 2))


def partly_dead(rng, length):
    alive = np.arange(length) < rng.integers(10, length - 10)
    return filtered(rng, length) * (alive if rng.integers(2) else ~alive)


def burst(rng, length):
    distance = (np.arange(length) - rng.integers(length)) / rng.uniform(5, 60)
    return filtered(rng, length) * (1 + 10 ** rng.uniform(1, 4) * np.exp(-(distance**2)))


FAMILIES = {
    "low-pass": filtered,
    "band-pass": lambda rng, length: filtered(rng, length, "bandpass"),
    "high-pass": lambda rng, length: filtered(rng, length, "highpass"),
    "counts": lambda rng, length: np.rint(filtered(rng, length) * 10 ** rng.uniform(0, 7)),
    "tone": tone,
    "tones": tones,
    "chirp": sweep,
    "steps": steps,
    "clipped": clipped,
    "partly dead": partly_dead,
    "dead": lambda rng, length: np.full(length, rng.normal()),
    "burst": burst,
}
