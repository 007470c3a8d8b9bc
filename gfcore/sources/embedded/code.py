"""A window as a string of bytes in layers, and any start of that string as a window again."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gfcore.arrays import Floats
from gfcore.sources.embedded.coder import (
    Coder,
    reader,
    stopped,
    writer,
    written,
)
from gfcore.sources.embedded.coefficients import NEVER, best_transform, code_coefficients
from gfcore.sources.embedded.counts import read_counts, write_counts
from gfcore.sources.embedded.forecast import BOUND
from gfcore.sources.embedded.header import Header, code_header, describe

#: A layer's last byte is its SNR in dB plus SNR_ZERO, or one of these two.
NO_BETTER, NO_ERROR, SNR_ZERO = 0, 255, 4
#: More than a header can take, but for its gaps.
HEADER_BYTES = 40


@dataclass(frozen=True)
class Approximation:
    """What some layers say of a window."""

    #: (L,) with NaN in the gaps. Counts are whole numbers.
    samples: Floats
    #: The root mean square error over the recorded samples, as the encoder stated it for the last
    #: layer that is whole. It is true to 0.9 dB, and NaN if no layer is whole.
    error: float
    #: The window's variance over the square of that error, in dB, true to 0.5 dB.
    snr_db: float


@dataclass(frozen=True)
class EmbeddedCode:
    """Codes each window alone, so that every further layer of its string makes it no worse.

    >>> code = EmbeddedCode(boundaries=(20, 60), counts=True)
    >>> window = np.rint(1000 * np.sin(np.arange(300) ** 2 / 900))
    >>> string = code.encode(window)
    >>> first, second, whole = (code.decode(string, 300, layers) for layers in (1, 2, 3))
    >>> first.snr_db < second.snr_db, bool((whole.samples == window).all())
    (True, True)
    """

    #: The bytes from the string's start to the end of each layer, rising.
    boundaries: tuple[int, ...]
    #: The samples are 32-bit counts, and one more layer, as long as it needs, makes them exact.
    counts: bool = False

    def __post_init__(self) -> None:
        if any(end <= start for start, end in pairwise((0, *self.boundaries))):
            raise ValueError(f"boundaries must be positive and rise, not {self.boundaries}")
        if not (self.boundaries or self.counts):
            raise ValueError("a code for floats needs at least one boundary")

    @property
    def layers(self) -> int:
        return len(self.boundaries) + self.counts

    def longest(self, samples: int) -> int:
        """No string for a window of this length has more bytes."""
        if not self.counts:
            return self.boundaries[-1]
        return 4 * samples + samples // 4 + HEADER_BYTES + len(self.boundaries)

    def encode(self, window: Floats) -> bytes:
        """The string for (L,) samples, without the zeros that end it. What is not finite is a gap.

        Raises ValueError if the code is for counts and these are not.
        """
        window = np.asarray(window, float)
        if self.counts:
            _check_counts(window[np.isfinite(window)])
        header = describe(window, self.counts)
        coder = writer(self.longest(len(window)))
        code_header(coder, header, self.counts)
        if header.constant is not None or stopped(coder):
            body = written(coder)
        elif self.counts:
            body = write_counts(coder, header, header.reduced(window), self._ends)
        else:
            coefficients = best_transform(header, header.reduced(window), self._ends, False)
            code_coefficients(coder, header, coefficients, NEVER, False)
            body = written(coder)
        return self._with_statements(body, header, window)

    def decode(self, string: bytes, samples: int, layers: int) -> Approximation | None:
        """The window from its first `layers` layers, in which zeros may be left off the end.

        None if they do not even say where its gaps are. Any bytes decode, in a time and memory
        that `samples` bounds.
        """
        if self.counts and layers >= self.layers:
            return self._decode(string[: self.longest(samples)], samples, True)
        size = (0, *self.boundaries)[min(layers, len(self.boundaries))]
        return self.decode_prefix(string[:size].ljust(size, b"\0"), samples)

    def decode_prefix(self, prefix: bytes, samples: int) -> Approximation | None:
        """The window from any number of first bytes, whatever may follow them."""
        return self._decode(prefix, samples, False)

    @property
    def _ends(self) -> list[int]:
        """The boundaries in the body, which is the string without each layer's last byte."""
        return [boundary - layer - 1 for layer, boundary in enumerate(self.boundaries)]

    def _with_statements(self, body: bytes, header: Header, window: Floats) -> bytes:
        """Decode each layer as a receiver will, and end it with the error found."""
        string, best = b"", math.inf
        for start, end in pairwise((0, *self._ends)):
            statement, known = NO_BETTER, body[:end].ljust(end, b"\0")
            read = None if best == 0 else self._read(reader(known, False), len(window))
            if read is not None:
                error = _relative_error(header, window, read[1])
                if error < best and (statement := _statement(error)):
                    best = error
                # A reader that comes to the end of the string needs no telling.
                statement = NO_BETTER if read[2] else statement
            string += known[start:] + bytes([statement])
        if self.counts:
            string += body[(0, *self._ends)[-1] :]
        return string.rstrip(b"\0")

    def _decode(self, prefix: bytes, samples: int, whole: bool) -> Approximation | None:
        cuts = [boundary for boundary in self.boundaries if boundary <= len(prefix)]
        parts = pairwise((0, *cuts, len(prefix) + 1))
        body = b"".join(prefix[start : end - 1] for start, end in parts)
        read = self._read(reader(body, whole), samples)
        if read is None:
            return None
        if read[2]:
            return Approximation(read[1], 0.0, math.inf)
        if not cuts:
            return Approximation(read[1], math.nan, math.nan)
        stated = [layer for layer, cut in enumerate(cuts) if prefix[cut - 1] != NO_BETTER]
        if stated and stated[-1] < len(cuts) - 1:
            read = self._read(reader(body[: self._ends[stated[-1]]], False), samples)
        if not stated or read is None:
            return None
        statement, (header, window, _) = prefix[cuts[stated[-1]] - 1], read
        snr_db = math.inf if statement == NO_ERROR else float(statement - SNR_ZERO)
        error = header.divisor * header.deviation * 10 ** (-snr_db / 20)
        with np.errstate(over="ignore"):
            return Approximation(window, float(np.ldexp(error, header.exponent)), snr_db)

    def _read(self, coder: Coder, samples: int) -> tuple[Header, Floats, bool] | None:
        """The header, the window, and whether that is all there is to it."""
        header = code_header(coder, Header(np.ones(samples, bool)), self.counts)
        if stopped(coder):
            return None
        exact = header.constant is not None
        if header.constant is not None:
            values = np.array(header.constant)
        elif self.counts:
            values, exact = read_counts(coder, header, self._ends)
            values = values * header.divisor + header.remainder
        else:
            values = code_coefficients(coder, header, None, NEVER, False)
            with np.errstate(over="ignore"):
                values = np.nan_to_num(np.ldexp(values, header.exponent))
        window = np.full(samples, np.nan)
        window[header.present] = np.clip(values, -BOUND, BOUND - 1) if self.counts else values
        return header, window, exact


def _check_counts(samples: Floats) -> None:
    wrong = samples[(samples != np.rint(samples)) | (samples < -BOUND) | (samples >= BOUND)]
    if len(wrong):
        raise ValueError(f"the sample {wrong[0]:.12g} is not a whole number of 32 bits")


def _relative_error(header: Header, window: Floats, decoded: Floats) -> float:
    """The mean square error as a share of the window's variance."""
    if header.constant is not None:
        return 0.0
    true = header.reduced(window)
    errors, varied = header.reduced(decoded) - true, true - true[0]
    varied -= varied.sum() / len(varied)
    return float((errors * errors).sum() / (varied * varied).sum())


def _statement(relative_error: float) -> int:
    if not relative_error:
        return NO_ERROR
    statement = round(-10 * math.log10(relative_error)) + SNR_ZERO
    return statement if NO_BETTER < statement < NO_ERROR else NO_BETTER
