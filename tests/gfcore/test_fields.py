"""Fields against galois, their own axioms, and products made one term at a time."""

import ctypes
import json
import mmap
import os
import pickle
import subprocess
import sys

import galois
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfcore.fields import BinaryField, PrimeField, make_field
from gfcore.fields.simd.binary import binary_schemes
from gfcore.fields.simd.prime import most_terms, prime_schemes
from gfcore.fields.simd.product import MAX_TERMS, compile_product

BINARY = [("binary", bits) for bits in range(1, 17)]
PRIME = [("prime", bits) for bits in range(1, 32)]
# x generates neither the AES field nor that of 0x1F.
CUSTOM = [("binary", 4, 0x1F), ("binary", 8, 0x11B), ("binary", 10, 0x46F), ("binary", 16, 0x1002D)]
ALL = [*BINARY, *PRIME, *CUSTOM]
SCHEMES = [
    pytest.param(kind, scheme, id=f"{kind}-{size}-{scheme.instruction or 'portable'}")
    for kind, schemes in (("binary", binary_schemes), ("prime", prime_schemes))
    for size in (1, 2)
    for scheme in schemes(size)
    if scheme.runs_here
]
seeded = settings(derandomize=True, deadline=None, database=None)


def plain_product(field, left, right):
    out = np.zeros((len(left), right.shape[1]), field.dtype)
    for column, row in zip(left.T, right, strict=True):
        out = field.add(out, field.multiply(column[:, None], row))
    return out


def scheme_product(field, scheme, left, right, out):
    monomials = 1 << np.arange(field.bits)
    binary = field.characteristic == 2
    table = scheme.table(field.multiply(monomials[:, None], monomials) if binary else field.order)
    compile_product(scheme)(left, right, table, out)
    return out


@pytest.mark.parametrize("name", ALL, ids=str)
def test_arithmetic_agrees_with_galois(name):
    field = make_field(*name)
    if name[0] == "prime":
        assert field.order == galois.next_prime(2**field.bits)
    # With a generator given, galois neither searches for one nor compiles anything.
    hints = (
        {"irreducible_poly": field.polynomial, "primitive_element": int(field.exp[1])}
        if (name[0] == "binary" and field.bits > 1)
        else {}
    )
    theirs = galois.GF(field.order, compile="python-calculate", verify=False, **hints)
    rng = np.random.default_rng(0)
    a, b = field.random(rng, (2, 6, 6))
    a[0, :4], b[0, :4] = [0, 1, field.order - 1, field.order - 1], [1, 0, 1, field.order - 1]
    x, y = theirs(a.tolist()), theirs(b.tolist())
    for ours, expected in [
        (field.add(a, b), x + y),
        (field.subtract(a, b), x - y),
        (field.multiply(a, b), x * y),
        (field.inverse(a[a > 0]), np.reciprocal(x[a > 0])),
        (field.matmul(a, b), (x[:, :, None] * y).sum(axis=1)),
    ]:
        assert ours.dtype == field.dtype and ours.tolist() == expected.tolist()


@settings(seeded, max_examples=200)
@given(st.sampled_from(ALL), st.data())
def test_the_field_axioms(name, data):
    field = make_field(*name)
    a, b, c = data.draw(st.tuples(*[st.integers(0, field.order - 1)] * 3))
    add, times = field.add, field.multiply
    assert add(a, b) == add(b, a) and times(a, b) == times(b, a)
    assert add(add(a, b), c) == add(a, add(b, c))
    assert times(times(a, b), c) == times(a, times(b, c))
    assert times(a, add(b, c)) == add(times(a, b), times(a, c))
    assert add(a, 0) == times(a, 1) == add(field.subtract(a, b), b) == a
    assert a == 0 or times(a, field.inverse(a)) == 1


@settings(seeded, max_examples=200)
@given(st.sampled_from(ALL), st.tuples(*map(st.integers, (0, 0, 0), (9, 40, 270))), st.integers(0))
def test_a_product_of_any_shape_is_the_plain_one(name, shape, seed):
    field, rng = make_field(*name), np.random.default_rng(seed)
    left, right = field.random(rng, shape[:2]), field.random(rng, shape[1:])
    product = field.matmul(left, right)
    assert product.dtype == field.dtype
    assert np.array_equal(product, plain_product(field, left, right))


@pytest.mark.parametrize("name", [("binary", 3), ("binary", 16), *PRIME], ids=str)
def test_the_largest_sums_on_both_sides_of_every_change_of_method(name):
    field, rng = make_field(*name), np.random.default_rng(1)
    edges = {min(most_terms(field.order), MAX_TERMS), *(2**power - 1 for power in range(1, 11))}
    for terms in {edge + more for edge in edges for more in (0, 1)}:
        left = (field.order - 1 - rng.integers(0, 2, (3, terms))).astype(field.dtype)
        right = field.random(rng, (terms, 20))
        left[0] = right[:, 0] = field.order - 1
        each = field.multiply(left[:, :, None], right).astype(np.int64)
        if name[0] == "binary":
            expected = np.bitwise_xor.reduce(each, axis=1)
        else:
            expected = each.sum(axis=1) % field.order
        assert np.array_equal(field.matmul(left, right), expected)


def test_more_terms_than_floats_can_sum_in_the_largest_field():
    field = make_field("prime", 31)
    minus_ones = np.full((1, 600_001), field.order - 1, field.dtype)
    assert field.matmul(minus_ones, minus_ones.T).tolist() == [[600_001]]


@pytest.mark.parametrize(("kind", "scheme"), SCHEMES)
def test_every_scheme_gives_the_plain_product(kind, scheme):
    rng, span = np.random.default_rng(2), scheme.span
    fields = [make_field(*name) for name in ALL if name[0] == kind]
    for field in fields:
        most = MAX_TERMS if kind == "binary" else min(most_terms(field.order), MAX_TERMS)
        if field.dtype.itemsize != scheme.symbol_bytes or most < scheme.depth:
            continue
        for rows, terms, columns in [(7, most, span + 1), (1, 2, span - 1), (4, 3, 3 * span)]:
            left = field.random(rng, (rows, min(terms, most)))
            right = field.random(rng, (left.shape[1], columns))
            left[-1, 1:] = right[:, -1] = field.order - 1
            out = scheme_product(field, scheme, left, right, field.random(rng, (rows, columns)))
            assert np.array_equal(out, plain_product(field, left, right)), field


def fenced(array, at_end):
    """Return a copy that touches a page which may be neither read nor written."""
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, 3 * page), np.uint8)
    for fence in (0, 2 * page):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + fence), page, 0) == 0
    start = 2 * page - array.nbytes if at_end else page
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[:] = array
    return copy


@pytest.mark.parametrize(("kind", "scheme"), SCHEMES)
def test_no_scheme_reaches_outside_its_arrays(kind, scheme):
    field, rng = make_field(kind, 5 * scheme.symbol_bytes), np.random.default_rng(3)
    for columns in (1, scheme.span - 1, scheme.span, scheme.span + 1):
        left, right, out = (
            field.random(rng, shape) for shape in [(7, 3), (3, columns), (7, columns)]
        )
        for at_end in (False, True):
            arrays = [fenced(array, at_end) for array in (left, right, out)]
            product = scheme_product(field, scheme, *arrays)
            assert np.array_equal(product, plain_product(field, left, right))


def test_a_processor_without_extensions_gets_the_same_products(tmp_path):
    square = np.random.default_rng(6).integers(0, 1024, (40, 40)).tolist()
    script = (
        "from gfcore.fields import make_field\n"
        f"print([make_field(k, 10).matmul(*[{square}] * 2).tolist() for k in ('binary', 'prime')])"
    )
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | plain)
    fields = [make_field(kind, 10) for kind in ("binary", "prime")]
    assert json.loads(printed) == [field.matmul(square, square).tolist() for field in fields]


@pytest.mark.parametrize("name", [("binary", 10), ("prime", 10), ("prime", 24)], ids=str)
def test_operands_may_be_strided_read_only_unaligned_or_lists(name):
    field = make_field(*name)
    square = field.random(np.random.default_rng(4), (70, 70))
    expected = plain_product(field, square, square)
    unaligned = np.frombuffer(b"." + square.tobytes(), field.dtype, offset=1).reshape(70, 70)
    for same in (np.asfortranarray(square), unaligned, square.astype(">i8"), square.tolist()):
        assert np.array_equal(field.matmul(same, same), expected)


@pytest.mark.parametrize("name", [("binary", 8, 0x11B), ("prime", 10)], ids=str)
def test_a_used_field_pickles_small(name):
    field = make_field(*name)
    square = field.random(np.random.default_rng(5), (4, 4))
    product, pickled = field.matmul(square, square), pickle.dumps(field)
    assert len(pickled) < 200
    assert np.array_equal(pickle.loads(pickled).matmul(square, square), product)


def test_exactly_the_irreducible_polynomials_are_accepted():
    def accepted(polynomial):
        try:
            return bool(BinaryField(6, polynomial))
        except ValueError:
            return False

    # Gauss's count for degree 6: (2^6 − 2^3 − 2^2 + 2) / 6.
    assert sum(map(accepted, range(256))) == 9


def test_bad_input_is_refused():
    field = make_field("binary", 4)
    for refused, message in [
        (lambda: BinaryField(17), "1 to 16"),
        (lambda: PrimeField(0), "1 to 31"),
        (lambda: make_field("real", 8), "real"),
        (lambda: make_field("prime", 8, 0x11D), "polynomial"),
        (lambda: field.symbols([16]), "0..15"),
        (lambda: field.symbols([-1]), "0..15"),
        (lambda: field.symbols([0.5]), "integers"),
        (lambda: field.matmul([[1, 2]], [[1, 2]]), "shapes"),
        (lambda: field.matmul([1], [[1]]), "shapes"),
    ]:
        with pytest.raises(ValueError, match=message):
            refused()
    for kind in ("binary", "prime"):
        with pytest.raises(ZeroDivisionError):
            make_field(kind, 4).inverse([1, 0])
