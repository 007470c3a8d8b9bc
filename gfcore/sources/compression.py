"""Lossless compression of one window, for the compress-then-code baseline.

The scheme is the usual one for audio: a linear predictor fitted to the window, and Rice codes for
what it misses. The bit stream is the predictor's order, the window's mean, the taps, and then
blocks of residuals, each after its Rice parameter. It is cut into r-bit symbols and padded with
zeros, which are not sent.
"""

import numpy as np

from gfcore.arrays import Ints, Symbols

#: Each is tried and the shortest stream kept; more orders would gain little and cost time.
ORDERS = (0, 1, 2, 3, 4, 6, 8, 12)
#: In place of an order: the window follows as it is.
VERBATIM = 15
ORDER_BITS = 4
#: Taps lie in ±8 in steps of 1/64: finer ones cost more bits than they save in 300 samples.
TAP_BITS, TAP_SHIFT = 10, 6
#: Shorter blocks follow an onset sooner and spend more on parameters.
BLOCK, PARAMETER_BITS = 64, 5


def compressed_length(samples: int, bits: int) -> int:
    """The symbols that `compress` returns for a window of `samples` symbols, padding included."""
    return samples + -(-ORDER_BITS // bits)


def compress(window: Symbols, bits: int) -> Ints:
    """Compress (L,) symbols of `bits` bits into as few leading symbols as it can.

    >>> window = np.arange(300)
    >>> packed = compress(window, 10)
    >>> len(np.trim_zeros(packed, "b")) < 100, bool((expand(packed, 300, 10) == window).all())
    (True, True)
    """
    samples = window.astype(np.int64)
    mean = round(float(samples.mean()))
    fits = [_fit(samples - mean, order) for order in ORDERS if order < len(samples)]
    plans = [(taps, _blocks(_residuals(samples, mean, taps, bits))) for taps in fits]
    taps, blocks = min(plans, key=lambda p: TAP_BITS * len(p[0]) + sum(b[0] for b in p[1]))
    parts = [_binary(len(taps), ORDER_BITS), _binary(mean, bits)]
    parts += [_binary(tap + (1 << TAP_BITS - 1), TAP_BITS) for tap in taps.tolist()]
    for _, parameter, values in blocks:
        parts.append(_binary(parameter, PARAMETER_BITS))
        parts += ["0" * (v >> parameter) + "1" + _binary(v, parameter) for v in values.tolist()]
    stream = "".join(parts)
    if len(stream) > ORDER_BITS + bits * len(samples):
        stream = _binary(VERBATIM, ORDER_BITS) + "".join(_binary(s, bits) for s in samples.tolist())
    stream = stream.ljust(compressed_length(len(samples), bits) * bits, "0")
    return np.array([int(stream[i : i + bits], 2) for i in range(0, len(stream), bits)])


def expand(compressed: Symbols, samples: int, bits: int) -> Ints:
    """Undo `compress`, or raise ValueError if it did not write these symbols."""
    stream = _Reader("".join(_binary(symbol, bits) for symbol in compressed.tolist()))
    order = stream.take(ORDER_BITS)
    if order == VERBATIM:
        return np.array([stream.take(bits) for _ in range(samples)])
    mean = stream.take(bits)
    taps = [stream.take(TAP_BITS) - (1 << TAP_BITS - 1) for _ in range(order)]
    top = (1 << bits) - 1
    window: list[int] = []
    for t in range(samples):
        if t % BLOCK == 0:
            parameter = stream.take(PARAMETER_BITS)
        value = stream.unary() << parameter | stream.take(parameter)
        if t < order:
            predicted = window[-1] if t else mean
        else:
            total = sum(tap * (window[-1 - lag] - mean) for lag, tap in enumerate(taps))
            predicted = min(max(mean + (total + (1 << TAP_SHIFT - 1) >> TAP_SHIFT), 0), top)
        window.append(predicted + (value >> 1 ^ -(value & 1)))
        if not 0 <= window[-1] <= top:
            raise ValueError("not a compressed window: a sample is out of range")
    return np.array(window)


def _lagged(centred: Ints, order: int) -> Ints:
    """Row t − order holds the samples t − 1, ..., t − order."""
    return np.lib.stride_tricks.sliding_window_view(centred[:-1], order)[:, ::-1]


def _fit(centred: Ints, order: int) -> Ints:
    taps = np.linalg.lstsq(_lagged(centred, order).astype(float), centred[order:], rcond=None)[0]
    # Carrying each rounding error on keeps the gain at low frequencies, where the energy is.
    rounded = np.diff(np.rint(np.cumsum(taps) * (1 << TAP_SHIFT)), prepend=0)
    limit = 1 << TAP_BITS - 1
    return np.asarray(np.clip(rounded, -limit, limit - 1), np.int64)


def _residuals(samples: Ints, mean: int, taps: Ints, bits: int) -> Ints:
    """Prediction errors, folded onto 0, 1, 2, ... as 0, −1, 1, ..."""
    totals = _lagged(samples - mean, len(taps)) @ taps
    predicted = np.clip(mean + (totals + (1 << TAP_SHIFT - 1) >> TAP_SHIFT), 0, (1 << bits) - 1)
    errors = samples - np.concatenate([np.append(mean, samples)[: len(taps)], predicted])
    return np.asarray(errors << 1 ^ errors >> 63, np.int64)


def _blocks(residuals: Ints) -> list[tuple[int, int, Ints]]:
    """Each block's cost in bits, its best Rice parameter, and its values."""
    parameters = np.arange(1 << PARAMETER_BITS)
    blocks = []
    for start in range(0, len(residuals), BLOCK):
        values = residuals[start : start + BLOCK]
        costs = (values[:, None] >> parameters).sum(axis=0) + len(values) * (parameters + 1)
        blocks.append((int(costs.min()), int(costs.argmin()), values))
    return blocks


def _binary(value: int, width: int) -> str:
    """The lowest `width` bits of `value`."""
    return f"{value & (1 << width) - 1:0{width}b}" if width else ""


class _Reader:
    def __init__(self, stream: str) -> None:
        self._stream = stream
        self._position = 0

    def take(self, width: int) -> int:
        self._position += width
        if self._position > len(self._stream):
            raise ValueError("not a compressed window: it ends too soon")
        return int("0" + self._stream[self._position - width : self._position], 2)

    def unary(self) -> int:
        zeros = self._stream.index("1", self._position) - self._position
        self._position += zeros + 1
        return zeros
