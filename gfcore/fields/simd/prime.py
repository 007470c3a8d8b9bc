"""Small prime fields in vector registers: 16-bit products summed in 32 bits, reduced once."""

import numpy as np
from llvmlite import ir

from gfcore.fields.simd.scheme import (
    Builder,
    Bytes,
    Scheme,
    Value,
    call,
    filled,
    halves,
    interleave,
    load,
    pick,
    repeat,
    vector,
)

#: Adding this to a small float32 rounds it to an integer, and leaves that in the low bits.
_ROUNDER = 1.5 * 2**23


def most_terms(prime: int) -> int:
    """Return how many products a `PairScheme` can sum exactly.

    The sum must fit 31 bits, and its quotient by p must stay under 2^20, where the errors of
    float32 come to less than a half.
    """
    return min((2**31 - 1) // (prime - 1) ** 2, 2**20 // prime)


class PairScheme(Scheme):
    """Takes two rows a step, for the instruction that multiplies pairs and adds each pair."""

    @property
    def span(self) -> int:
        return self.register_bytes // 2

    @property
    def depth(self) -> int:
        return 2

    def table(self, prime: int) -> Bytes:
        """Return the constants of the reduction: 1/p as float32, then p."""
        return np.array([np.float32(1 / prime).view(np.uint32), prime], np.uint32).view(np.uint8)

    def operands(self, code: Builder, rows: list[Value]) -> list[Value]:
        first, second = (code.zext(row, self.register(16)) for row in rows)
        return halves(code, interleave(code, first, second))

    def accumulate(
        self, code: Builder, sums: list[Value], operands: list[Value], left: Value, table: Value
    ) -> list[Value]:
        pair = code.zext(load(code, left, vector(8 * self.symbol_bytes, 2)), vector(16, 2))
        pairs = repeat(code, code.bitcast(pair, ir.IntType(32)), self.span // 2)
        pairs = code.bitcast(pairs, self.register(16))
        terms = [self._multiply_pairs(code, pairs, operand) for operand in operands]
        return [
            code.bitcast(code.add(code.bitcast(total, term.type), term), total.type)
            for total, term in zip(sums, terms, strict=True)
        ]

    def finish(self, code: Builder, sums: list[Value], table: Value) -> Value:
        floats = ir.VectorType(ir.FloatType(), self.span // 2)
        inverse = repeat(code, load(code, table.data, ir.FloatType()), floats.count)
        prime = repeat(code, load(code, table.data, ir.IntType(16), 2), self.span)
        quotients = [
            call(
                code,
                f"llvm.fmuladd.v{floats.count}f32",
                code.sitofp(code.bitcast(total, self.register(32)), floats),
                inverse,
                filled(floats, _ROUNDER),
            )
            for total in sums
        ]
        # The remainder lies between −p and p, so sixteen bits of everything are enough.
        total, quotient = self._low_halves(code, sums), self._low_halves(code, quotients)
        rest = code.sub(total, code.mul(quotient, prime))
        rest = call(code, f"llvm.umin.v{self.span}i16", rest, code.add(rest, prime))
        return code.trunc(rest, vector(8 * self.symbol_bytes, self.span))

    def _multiply_pairs(self, code: Builder, first: Value, second: Value) -> Value:
        if self.instruction:
            return call(code, self.instruction, first, second, result=self.register(32))
        wide = vector(32, self.span)
        each = code.mul(code.sext(first, wide), code.sext(second, wide))
        return code.add(*(pick(code, each, each, range(odd, self.span, 2)) for odd in (0, 1)))

    def _low_halves(self, code: Builder, registers: list[Value]) -> Value:
        first, second = (code.bitcast(each, self.register(16)) for each in registers)
        return pick(code, first, second, range(0, 2 * self.span, 2))


def prime_schemes(symbol_bytes: int) -> list[PairScheme]:
    """Return every scheme, the fastest first."""
    return [
        PairScheme("llvm.x86.avx512.pmaddw.d.512", ("avx512bw",), 64, symbol_bytes),
        PairScheme("llvm.x86.avx2.pmadd.wd", ("avx2",), 32, symbol_bytes),
        PairScheme("", (), 16, symbol_bytes),
    ]
