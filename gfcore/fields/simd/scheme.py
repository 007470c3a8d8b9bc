"""What the product's loops ask of a field's arithmetic, and words for writing it in LLVM."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]
Builder: TypeAlias = Any
Value: TypeAlias = Any
Type: TypeAlias = Any


@dataclass(frozen=True)
class Scheme(ABC):
    """A way to sum coefficient × symbol for `span` columns at once, in two registers.

    `operands` runs once for each step of `depth` rows of the right matrix, `accumulate` once for
    each step and output row, and `finish` once for each output row. `table` is numba's view
    of the bytes that the scheme prepared for one field.
    """

    #: The LLVM intrinsic at its heart; empty if it needs none.
    instruction: str
    #: The processor features that this needs, in LLVM's names.
    needs: tuple[str, ...]
    register_bytes: int
    symbol_bytes: int

    @property
    def runs_here(self) -> bool:
        return _features().issuperset(self.needs)

    @property
    @abstractmethod
    def span(self) -> int: ...

    @property
    @abstractmethod
    def depth(self) -> int: ...

    @abstractmethod
    def operands(self, code: Builder, rows: list[Value]) -> list[Value]:
        """Turn `depth` vectors of `span` symbols into what `accumulate` multiplies."""

    @abstractmethod
    def accumulate(
        self, code: Builder, sums: list[Value], operands: list[Value], left: Value, table: Value
    ) -> list[Value]:
        """Add to both `sums` the operands times the `depth` coefficients that `left` points at."""

    @abstractmethod
    def finish(self, code: Builder, sums: list[Value], table: Value) -> Value:
        """Turn both `sums` into a vector of `span` symbols."""

    def register(self, bits: int) -> Type:
        """Return the type of a register full of integers of this size."""
        return vector(bits, 8 * self.register_bytes // bits)


@cache
def _features() -> frozenset[str]:
    """Return what numba compiles for, which is this processor unless told otherwise."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    found = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    # Every 64-bit ARM has NEON, whether or not its system says so.
    return frozenset(found | ({"arm64"} if triple.startswith(("aarch64", "arm64")) else set()))


def vector(bits: int, lanes: int) -> Type:
    return ir.VectorType(ir.IntType(bits), lanes)


def filled(kind: Type, value: float) -> Value:
    """Return a constant vector with `value` in every lane."""
    return ir.Constant(kind, [value] * kind.count)


def pick(code: Builder, first: Value, second: Value, lanes: Iterable[int]) -> Value:
    """Return the given lanes of two vectors laid end to end."""
    chosen = list(lanes)
    return code.shuffle_vector(first, second, ir.Constant(vector(32, len(chosen)), chosen))


def interleave(code: Builder, first: Value, second: Value) -> Value:
    """Return first[0], second[0], first[1], second[1] and so on."""
    count = first.type.count
    return pick(code, first, second, (i // 2 + i % 2 * count for i in range(2 * count)))


def halves(code: Builder, whole: Value) -> list[Value]:
    half = whole.type.count // 2
    return [pick(code, whole, whole, range(start, start + half)) for start in (0, half)]


def repeat(code: Builder, value: Value, lanes: int) -> Value:
    """Return a vector with a scalar in every lane."""
    single = ir.Constant(ir.VectorType(value.type, 1), None)
    single = code.insert_element(single, value, ir.IntType(32)(0))
    return pick(code, single, single, [0] * lanes)


def load(code: Builder, pointer: Value, kind: Type, index: int = 0) -> Value:
    """Read the `index`-th value of this type, at any alignment."""
    typed = code.bitcast(pointer, kind.as_pointer())
    return code.load(code.gep(typed, [ir.IntType(32)(index)]), align=1)


def call(code: Builder, name: str, *arguments: Value, result: Type = None) -> Value:
    """Call an LLVM intrinsic, whose result by default has its first argument's type."""
    signature = ir.FunctionType(result or arguments[0].type, [each.type for each in arguments])
    return code.call(cgutils.get_or_insert_function(code.module, signature, name), arguments)
