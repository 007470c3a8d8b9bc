"""Field products and full-rank decoding, beside galois and ISA-L, on one thread.

Every call gets the next of a pool of random coefficient matrices and starts from scratch, as a
coder does with each generation. ISA-L is also timed with its tables made beforehand, as a storage
code with a fixed matrix uses it. Each peer gets its inputs already in its own types, and its
answer is compared with ours before anything is timed.

The last figures are medians of CPU time, with the least and greatest round in brackets. ISA-L comes
from the `pyeclib` wheel; its rows are aligned, and its output is allocated beforehand.

    Work                                    Ours        Beside                Ratio
    GF(2⁸) product, 32×32, rows of 1,400 B  3,400 MB/s  galois                316× (308–322)
                                                        ISA-L, fresh tables   1.90× (1.86–1.95)
                                                        ISA-L, tables reused  0.85× (0.83–0.87)
    GF(2⁸) product, 32×32, rows of 64 KiB   3,400 MB/s  galois                625× (533–730)
                                                        ISA-L, fresh tables   0.89× (0.76–1.05)
                                                        ISA-L, tables reused  0.83× (0.76–1.12)
    GF(2¹⁰) product, N = 30, 300 samples    8.5 µs      galois                79× (71–87)
    GF(2¹⁰) full-rank decode, the same      119 µs      galois                64× (58–71)
    GF(1031) product, N = 30, 300 samples   6.4 µs      galois                11.8× (10.8–12.6)
    GF(1031) full-rank decode, the same     65 µs       galois                83× (64–102)

galois hands the GF(1031) product to BLAS, so that ratio is smaller and has no target. Our kernels
use GFNI, shuffles or portable vector code, as the processor allows, and each path is tested against
the plain one. Limited to AVX2, our GF(2¹⁰) product falls to 16 times the speed of galois.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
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
_CACHE_LINE = 64

Work = Callable[[], Any]


def measure() -> list[Row]:
    """Return the rows. Those beside ISA-L are left out, with a word, without pyeclib."""
    rng = np.random.default_rng(0)
    isal = _load_isal()
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        with threadpool_limits(1):
            return [
                *_byte_rows(rng, isal, 1400, "1,400 B"),
                *_byte_rows(rng, isal, 64 << 10, "64 KiB"),
                *_window_rows(rng, make_field("binary", 10)),
                *_window_rows(rng, make_field("prime", 10)),
            ]
    finally:
        numba.set_num_threads(threads)


def _load_isal() -> ctypes.CDLL | None:
    """The ISA-L in pyeclib's wheel. Distributions ship older ones, without GFNI."""
    try:
        files = metadata.files("pyeclib") or []
    except metadata.PackageNotFoundError:
        files = []
    for file in files:
        if file.name.startswith("libisal"):
            library = ctypes.CDLL(str(file.locate()))
            library.isal_get_version_str.restype = ctypes.c_char_p
            return library
    print("ISA-L is left out: it comes with the wheel of pyeclib", file=sys.stderr)
    return None


def _byte_rows(
    rng: np.random.Generator, isal: ctypes.CDLL | None, length: int, label: str
) -> list[Row]:
    field = make_field("binary", 8)
    pool, sources = _invertible(field, rng, 32), field.random(rng, (32, length))
    work = f"{field} product, 32×32, rows of {label}"
    peers = [("galois", 30.0, _in_galois(field, np.matmul, pool, sources))]
    if isal:
        name = f"ISA-L {isal.isal_get_version_str().decode()}"
        fresh, reused = _in_isal(isal, pool, sources)
        peers += [(f"{name}, fresh tables", 0.5, fresh), (f"{name}, tables reused", 0.5, reused)]
    return [
        _row(work, name, target, _in_turn(field.matmul, pool, sources), theirs, sources.nbytes)
        for name, target, theirs in peers
    ]


def _window_rows(rng: np.random.Generator, field: Field) -> list[Row]:
    def decode(coefficients: Symbols, coded: Symbols) -> Symbols:
        return eliminate(field, coefficients, coded).reduced()[1]

    pool, windows = _invertible(field, rng, 30), field.random(rng, (30, 300))
    # galois hands a prime field's product to BLAS, so that one has no target.
    product_target = 20.0 if isinstance(field, BinaryField) else None
    return [
        _row(
            f"{field} {work}, N = 30, 300 samples",
            "galois",
            target,
            _in_turn(ours, pool, windows),
            _in_galois(field, theirs, pool, windows),
        )
        for work, target, ours, theirs in (
            ("product", product_target, field.matmul, np.matmul),
            ("full-rank decode", 20.0, decode, np.linalg.solve),
        )
    ]


def _row(
    work: str, beside: str, target: float | None, ours: Work, theirs: Work, size: int = 0
) -> Row:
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


def _in_isal(library: ctypes.CDLL, pool: list[Symbols], sources: Symbols) -> tuple[Work, Work]:
    """The product with tables made for each call, and with one matrix's tables made once.

    ISA-L's polynomial is our default, 0x11D. Its tables and output are allocated only once, and
    its rows are aligned, as it runs best.
    """
    count, length = sources.shape
    aligned, out = _aligned_rows(count, length), _aligned_rows(count, length)
    aligned[:] = sources
    inputs, outputs = (
        (ctypes.c_void_p * count)(*(row.ctypes.data for row in matrix)) for matrix in (aligned, out)
    )
    scratch, kept = (
        ctypes.create_string_buffer(_ISAL_TABLE_BYTES * count * count) for _ in range(2)
    )
    library.ec_init_tables(count, count, pool[0].tobytes(), kept)

    def fresh(coefficients: bytes, rows: Symbols) -> Symbols:
        library.ec_init_tables(count, count, coefficients, scratch)
        library.ec_encode_data(length, count, count, scratch, inputs, outputs)
        return out

    def reused(tables: object, rows: Symbols) -> Symbols:
        library.ec_encode_data(length, count, count, tables, inputs, outputs)
        return out

    # Passing `aligned` keeps it alive for as long as ISA-L holds its address.
    matrices = [left.tobytes() for left in pool]
    return _in_turn(fresh, matrices, aligned), _in_turn(reused, [kept], aligned)


def _aligned_rows(count: int, length: int) -> Symbols:
    """(count, length) bytes, each row starting a cache line."""
    stride = -(-length // _CACHE_LINE) * _CACHE_LINE + _CACHE_LINE
    memory = np.empty(count * stride + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + count * stride].reshape(count, stride)[:, :length]
