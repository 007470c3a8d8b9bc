"""Field products and full-rank decoding, beside galois and ISA-L, on one thread.

Every call gets the next of a pool of random coefficient matrices and starts from scratch, as a
coder does with each generation. Each peer gets its inputs already in its own types, and its
answer is compared with ours before anything is timed.
"""

import ctypes
import ctypes.util
from collections.abc import Callable, Sequence
from itertools import cycle
from statistics import median
from typing import Any

import galois
import numba
import numpy as np
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped, unused-ignore]

from benchmarks.measure import Row, time_side_by_side
from gfcore.arrays import Symbols
from gfcore.elimination import eliminate
from gfcore.fields import BinaryField, Field, make_field

_POOL = 16
_ISAL_TABLE_BYTES = 32

Work = Callable[[], Any]


def measure() -> list[Row]:
    """Return the rows. Those beside ISA-L are left out where it is not installed."""
    rng = np.random.default_rng(0)
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        with threadpool_limits(1):
            return [
                *_byte_rows(rng, 1400, "1,400 B"),
                *_byte_rows(rng, 64 << 10, "64 KiB"),
                *_window_rows(rng, make_field("binary", 10)),
                *_window_rows(rng, make_field("prime", 10)),
            ]
    finally:
        numba.set_num_threads(threads)


def _byte_rows(rng: np.random.Generator, length: int, label: str) -> list[Row]:
    field = make_field("binary", 8)
    pool, sources = _invertible(field, rng, 32), field.random(rng, (32, length))
    work = f"{field} product, 32×32, rows of {label}"
    peers = [("galois", 30.0, _in_galois(field, np.matmul, pool, sources))]
    if library := ctypes.util.find_library("isal"):
        peers.append(("ISA-L", 0.5, _in_isal(ctypes.CDLL(library), pool, sources)))
    return [
        _row(work, name, target, _in_turn(field.matmul, pool, sources), theirs, sources.nbytes)
        for name, target, theirs in peers
    ]


def _window_rows(rng: np.random.Generator, field: Field) -> list[Row]:
    def decode(coefficients: Symbols, coded: Symbols) -> Symbols:
        return eliminate(field, coefficients, coded).reduced()[1]

    pool, windows = _invertible(field, rng, 30), field.random(rng, (30, 300))
    return [
        _row(
            f"{field} {work}, N = 30, 300 samples",
            "galois",
            20.0,
            _in_turn(ours, pool, windows),
            _in_galois(field, theirs, pool, windows),
        )
        for work, ours, theirs in (
            ("product", field.matmul, np.matmul),
            ("full-rank decode", decode, np.linalg.solve),
        )
    ]


def _row(work: str, beside: str, target: float, ours: Work, theirs: Work, size: int = 0) -> Row:
    if not np.array_equal(ours(), np.asarray(theirs())):
        raise AssertionError(f"{work}: our answer differs from that of {beside}")
    timings = time_side_by_side(ours, theirs)
    times = median(timings.ours), median(timings.theirs)
    figures = [
        f"{size / each / 1e6:,.0f} MB/s" if size else f"{each * 1e6:,.1f} µs" for each in times
    ]
    return Row(work, beside, timings.speedups, target, detail=" against ".join(figures))


def _invertible(field: Field, rng: np.random.Generator, size: int) -> list[Symbols]:
    pool: list[Symbols] = []
    while len(pool) < _POOL:
        matrix = field.random(rng, (size, size))
        if eliminate(field, matrix, matrix).rank == size:
            pool.append(matrix)
    return pool


def _in_turn(work: Callable[[Any, Any], Any], pool: Sequence[Any], right: Any) -> Work:
    lefts = cycle(pool)
    return lambda: work(next(lefts), right)


def _in_galois(
    field: Field, work: Callable[[Any, Any], Any], pool: list[Symbols], right: Symbols
) -> Work:
    polynomial = field.polynomial if isinstance(field, BinaryField) else None
    theirs = galois.GF(field.order, irreducible_poly=polynomial)
    return _in_turn(work, [theirs(left) for left in pool], theirs(right))


def _in_isal(library: ctypes.CDLL, pool: list[Symbols], sources: Symbols) -> Work:
    """ISA-L's polynomial is our default, 0x11D. Its tables and output are allocated only once."""
    count, length = sources.shape
    out = np.empty_like(sources)
    tables = ctypes.create_string_buffer(_ISAL_TABLE_BYTES * count * count)
    inputs, outputs = (
        (ctypes.c_void_p * count)(*(row.ctypes.data for row in matrix)) for matrix in (sources, out)
    )

    def encode(coefficients: bytes, rows: object) -> Symbols:
        library.ec_init_tables(count, count, coefficients, tables)
        library.ec_encode_data(length, count, count, tables, rows, outputs)
        return out

    return _in_turn(encode, [left.tobytes() for left in pool], inputs)
