"""The source model of the paper's section V-A: sensors see shifted, scaled copies of one signal.

A sensor's `shift` is how many samples later than the others it sees the signal, and its `gain` is
the factor that brings it to their size. Applied before coding, they make x_i = x_j nearer true.
"""

import numpy as np

from gfcore.arrays import Floats, Ints


def plane_wave_shifts(positions: Floats, back_azimuth: float, velocity: float, rate: float) -> Ints:
    """Shifts of a plane wave over (N, 2) positions, x east and y north, the earliest being 0.

    The wave comes from `back_azimuth` degrees clockwise from north, at `velocity` m/s.

    >>> plane_wave_shifts(np.array([[0.0, 0], [100, 0]]), 270, 1000, rate=100).tolist()
    [0, 10]
    """
    angle = np.radians(back_azimuth)
    delays = -(positions @ np.array([np.sin(angle), np.cos(angle)])) / velocity
    return np.asarray(np.rint((delays - delays.min()) * rate), np.int64)


def calibrate(signals: Floats, max_shift: int) -> tuple[Ints, Floats]:
    """Measure (N,) shifts and gains on an (N, T) stretch, in which NaN is a gap.

    Each row is matched by cross-correlation with the first row that varies, within `max_shift`
    samples either way. The earliest shift is 0. A flat row gets the reference's shift and gain 1.
    """
    present = np.isfinite(signals)
    counts = np.maximum(present.sum(axis=1, keepdims=True), 1)
    filled = np.where(present, signals, 0.0)
    centred = np.where(present, filled - filled.sum(axis=1, keepdims=True) / counts, 0.0)
    sizes = np.sqrt((centred**2).sum(axis=1) / counts[:, 0])
    live = np.flatnonzero(sizes > 1e-12 * np.abs(filled).max(axis=1))
    shifts, gains = np.zeros(len(signals), np.int64), np.ones(len(signals))
    if len(live):
        length = signals.shape[1]
        lags = np.arange(-min(max_shift, length - 1), min(max_shift, length - 1) + 1)
        reference = np.fft.rfft(centred[live[0]], 2 * length).conj()
        for row in live:
            correlation = np.fft.irfft(np.fft.rfft(centred[row], 2 * length) * reference)
            shifts[row] = lags[correlation[lags].argmax()]
        gains[live] = sizes[live[0]] / sizes[live]
    return shifts - shifts.min(), gains
