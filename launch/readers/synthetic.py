"""Sensor arrays that need no file: delayed copies of one signal, or a correlated field.

Both are Gaussian noise shaped by a Ricker wavelet, in integer counts. A longer recording begins
with the samples of a shorter one.
"""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from gfcore.arrays import Floats
from launch.readers.access import MAX_SAMPLES
from launch.readers.recording import Channel, Recording
from nodes.errors import SignalError
from nodes.wire.manifest import MAX_SENSORS

#: 2000-01-01T00:00:00Z, the time of the first sample.
START_NS = 946_684_800 * 10**9
#: Taps on each side of a fractional delay. More would follow the signal closer to half the rate.
_DELAY_TAPS = 16
#: Keeps the covariance of sensors that stand at one spot positive definite.
_JITTER = 1e-10

_Metres = Annotated[float, Field(ge=-1e9, le=1e9)]


class Synthetic(BaseModel):
    """A made-up array, `source.end` seconds long (30 by default) at `source.rate` (100 Hz)."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    kind: Literal["field", "copies"] = Field(
        default="field",
        description='"field": correlation falls with distance. "copies": the paper\'s model, one '
        "signal that each sensor sees shifted and scaled.",
    )
    sensors: int = Field(
        default=30,
        ge=1,
        le=MAX_SENSORS,
        description="The number of sensors, which are named from S1.",
    )
    layout: Literal["line", "grid"] = Field(
        default="line", description='"line", from west to east, or a square "grid".'
    )
    spacing: float = Field(
        default=100.0, gt=0, le=1e6, description="The distance between neighbouring sensors."
    )
    positions: list[Annotated[list[_Metres], Field(min_length=2, max_length=2)]] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_SENSORS,
        description="[x, y] of each sensor, in place of sensors, layout and spacing.",
    )
    correlation_length: float = Field(
        default=2000.0,
        gt=0,
        le=1e12,
        description='"field": sensors d apart correlate by exp(−d / correlation_length).',
    )
    velocity: float = Field(
        default=2500.0,
        gt=0,
        le=1e12,
        description='"copies": the wave\'s speed in m/s. It delays each sensor by its distance '
        "from the wave's origin.",
    )
    distance: float = Field(
        default=1000.0,
        gt=0,
        le=1e12,
        description='"copies": how far west of the first sensor the wave starts. Amplitude falls '
        "with the square root of the distance.",
    )
    frequency: Annotated[float, Field(gt=0)] | None = Field(
        default=None, description="The spectrum's peak, in Hz; by default a twentieth of the rate."
    )
    amplitude: float = Field(
        default=1000.0, gt=0, le=1e8, description="The signal's standard deviation, in counts."
    )
    noise: float = Field(
        default=0.01,
        ge=0,
        le=10,
        description="Each sensor's own white noise, as a share of the amplitude.",
    )
    seed: int = Field(
        default=1, ge=0, lt=1 << 63, description="Seeds the signal; the top-level seed does not."
    )


def synthesise(settings: Synthetic, rate: float, duration: float) -> Recording:
    """The recording that the settings describe."""
    positions, length = _positions(settings), max(1, round(duration * rate))
    count = len(positions)
    if count * length > MAX_SAMPLES:
        raise SignalError(
            f"source.synthetic: {count:,} sensors of {length:,} samples are past the limit of "
            f"{MAX_SAMPLES:,} samples; lower source.end"
        )
    wavelet = _ricker(settings.frequency or rate / 20, rate)
    signal_rng, noise_rng = np.random.default_rng(settings.seed).spawn(2)
    if settings.kind == "field":
        samples = _field(settings, positions, wavelet, length, signal_rng)
    else:
        samples = _copies(settings, positions, wavelet, length, signal_rng, rate)
    samples += settings.noise * noise_rng.standard_normal((length, count)).T
    names = [f"S{number:0{len(str(count))}}" for number in range(1, count + 1)]
    channels = (Channel(f"SY.{n}..HHZ", n, f"SY.{n}..HHZ", 0, length, START_NS) for n in names)
    counts = np.rint(settings.amplitude * samples)
    return Recording(tuple(channels), counts, rate, positions, ("the source is synthetic",))


def _positions(settings: Synthetic) -> Floats:
    if settings.positions is not None:
        return np.array(settings.positions, float)
    width = settings.sensors if settings.layout == "line" else math.ceil(settings.sensors**0.5)
    north, east = np.divmod(np.arange(settings.sensors), width)
    return np.asarray(settings.spacing * np.column_stack([east, north]), float)


def _ricker(frequency: float, rate: float) -> Floats:
    """(1 − 2u²)·exp(−u²) with u = π·frequency·t, scaled so that it keeps white noise's variance."""
    if not rate / 10_000 <= frequency <= rate / 4:
        raise SignalError(
            f"source.synthetic.frequency: at {rate:g} samples a second it must lie between "
            f"{rate / 10_000:g} and {rate / 4:g} Hz, not {frequency:g}"
        )
    half = math.ceil(1.5 * rate / frequency)
    u = np.pi * frequency * np.arange(-half, half + 1) / rate
    wavelet = (1 - 2 * u**2) * np.exp(-(u**2))
    return np.asarray(wavelet / np.linalg.norm(wavelet))


def _field(
    settings: Synthetic, positions: Floats, wavelet: Floats, length: int, rng: np.random.Generator
) -> Floats:
    """(N, T) of unit variance, whose rows correlate by exp(−distance / correlation_length)."""
    places = positions[:, 0] + 1j * positions[:, 1]
    covariance = np.exp(-np.abs(places[:, None] - places) / settings.correlation_length)
    root = np.linalg.cholesky(covariance + _JITTER * np.eye(len(places)))
    white = root @ rng.standard_normal((length + len(wavelet) - 1, len(places))).T
    return np.array([np.convolve(row, wavelet, "valid") for row in white])


def _copies(
    settings: Synthetic,
    positions: Floats,
    wavelet: Floats,
    length: int,
    rng: np.random.Generator,
    rate: float,
) -> Floats:
    """(N, T): s(t − (r − r₀) / velocity)·√(r₀ / r) at r from the origin, r₀ being the least r."""
    ways = np.linalg.norm(positions - positions[0] + (settings.distance, 0), axis=1)
    ways = np.maximum(ways, 1e-3 * settings.distance)
    delays = (ways - ways.min()) / settings.velocity * rate
    if delays.max() > MAX_SAMPLES / 16:
        raise SignalError(
            f"source.synthetic.velocity: the wave would take {delays.max() / rate:.3g} s to "
            "cross the array; raise it"
        )
    lead, taps = math.ceil(delays.max()), np.arange(-_DELAY_TAPS, _DELAY_TAPS + 1)
    white = rng.standard_normal(lead + length + len(taps) + len(wavelet) - 2)
    signal = np.convolve(white, wavelet, "valid")
    copies = np.empty((len(ways), length))
    for copy, delay in zip(copies, delays, strict=True):
        start, offsets = lead - round(delay), taps - (delay - round(delay))
        interpolator = np.sinc(offsets) * np.cos(np.pi * offsets / (len(taps) + 1)) ** 2
        copy[:] = np.convolve(signal[start : start + length + len(taps) - 1], interpolator, "valid")
    return np.asarray(copies * np.sqrt(ways.min() / ways)[:, None])
