"""What every field offers."""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gfcore.arrays import Ints, Symbols
from gfcore.fields.simd.product import Product, compile_product
from gfcore.fields.simd.scheme import Bytes, Scheme
from gfcore.jit import load_common_kernels


@lru_cache(maxsize=64)
def unpickled(kind: type["Field"], *arguments: int) -> "Field":
    """One field for all copies that reach a process, so that its tables are built only once."""
    return kind(*arguments)


class Field(ABC):
    """A finite field whose elements are the integers 0 to `order` − 1.

    Operations broadcast as NumPy's do and return arrays of `dtype`. They trust their operands
    to be elements; `symbols` is the check for values from outside.
    """

    #: The integers below 2^bits are elements.
    bits: int
    order: int
    #: 2 for GF(2^r), p for GF(p).
    characteristic: int
    #: Logarithms and powers of a generator, for kernels: a·b = exp[log[a] + log[b]], zero
    #: included. Both are empty in a prime field.
    log: Ints
    exp: Ints
    #: The N for which a product runs in vector registers.
    _vector_terms: range

    def __init__(self, bits: int, order: int, characteristic: int) -> None:
        self.bits = bits
        self.order = order
        self.characteristic = characteristic
        self.dtype = np.min_scalar_type(order - 1)

    def symbols(self, values: ArrayLike) -> Symbols:
        """Return `values` as elements, or raise ValueError if one is outside the field."""
        array = np.asarray(values)
        if array.size and array.dtype.kind not in "iub":
            raise ValueError(f"symbols of {self} must be integers, not {array.dtype}")
        if array.size and (int(array.min()) < 0 or int(array.max()) >= self.order):
            raise ValueError(f"symbols of {self} must lie in 0..{self.order - 1}")
        return np.ascontiguousarray(array, dtype=self.dtype).reshape(array.shape)

    def random(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Symbols:
        """Draw elements uniformly, zero included."""
        return rng.integers(0, self.order, shape).astype(self.dtype)

    def matmul(self, left: ArrayLike, right: ArrayLike) -> Symbols:
        """Multiply a (K, N) matrix by an (N, L) one."""
        a = np.ascontiguousarray(left, self.dtype)
        b = np.ascontiguousarray(right, self.dtype)
        if a.ndim != 2 or b.ndim != 2 or a.shape[1] != len(b):
            raise ValueError(f"cannot multiply matrices of shapes {a.shape} and {b.shape}")
        if len(b) not in self._vector_terms:
            return self._general_product(a, b)
        product, table = self._vector_product
        out = np.empty((len(a), b.shape[1]), self.dtype)
        product(a, b, table, out)
        return out

    def load_kernels(self) -> None:
        """Compile or load its product, and every common kernel for its symbols."""
        load_common_kernels(self.dtype)
        if self._vector_terms:
            _ = self._vector_product

    @cached_property
    def _vector_product(self) -> tuple[Product, Bytes]:
        scheme, table = self._choose_scheme()
        return compile_product(scheme), table

    @abstractmethod
    def add(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        """Return a + b."""

    @abstractmethod
    def subtract(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        """Return a − b."""

    @abstractmethod
    def multiply(self, a: ArrayLike, b: ArrayLike) -> Symbols:
        """Return a · b, element by element."""

    @abstractmethod
    def inverse(self, a: ArrayLike) -> Symbols:
        """Return 1 / a, or raise ZeroDivisionError if an element is zero."""

    @abstractmethod
    def _choose_scheme(self) -> tuple[Scheme, Bytes]:
        """Return the fastest scheme that runs here, and its table for this field."""

    @abstractmethod
    def _general_product(self, left: Symbols, right: Symbols) -> Symbols:
        """Multiply matrices whose N is outside `_vector_terms`."""
