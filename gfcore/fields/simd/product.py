"""The loops of a matrix product, around any scheme's arithmetic."""

import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gfcore.arrays import Symbols
from gfcore.fields.simd.scheme import Builder, Bytes, Scheme, Value, filled, load, vector
from gfcore.jit import kernel, require_compiler

#: The operands of one block of columns live on the stack, at up to 256 bytes a row.
MAX_TERMS = 256
#: Output rows in progress at once, and then for those left over. More rows reuse each operand,
#: until registers run out.
_GROUPS = (4, 2, 1)

Product: TypeAlias = Callable[[Symbols, Symbols, Bytes, Symbols], None]

_SCHEMES: dict[str, Scheme] = {}
_INDEX = ir.IntType(64)


@cache
def compile_product(scheme: Scheme) -> Product:
    """Return `product(left, right, table, out)`, for C-ordered (K, N), (N, L) and (K, L) arrays.

    N runs from `scheme.depth` to `MAX_TERMS`. Neither shapes nor symbols are checked.
    """
    require_compiler()
    # Numba's cache watches only this file, so the name must change with the scheme's code.
    source = "".join(inspect.getsource(sys.modules[each.__module__]) for each in (Scheme, scheme))
    name = f"{type(scheme).__name__}_{zlib.crc32(f'{scheme}{source}'.encode()):08x}"
    _SCHEMES[name] = scheme

    def product(left: Symbols, right: Symbols, table: Bytes, out: Symbols) -> None:
        _product(name, left, right, table, out)

    # Its own name gives each scheme its own cache files.
    product.__qualname__ = f"product_{name}"
    compiled: Any = kernel(product)
    symbol = types.Integer.from_bitwidth(8 * scheme.symbol_bytes, signed=False)
    matrix = types.Array(symbol, 2, "C", readonly=True)
    # One signature for writable and read-only inputs alike.
    compiled.compile((matrix, matrix, types.uint8[::1], symbol[:, ::1]))
    compiled.disable_compile()
    return compiled  # type: ignore[no-any-return]


def _type_product(typing: Any, name: Any, left: Any, right: Any, table: Any, out: Any) -> Any:
    def generate(context: Any, code: Builder, signature: Any, values: Any) -> None:
        arrays = [
            context.make_array(kind)(context, code, value)
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        ]
        _Loops(_SCHEMES[name.literal_value], code, *arrays).write()

    return types.void(name, left, right, table, out), generate


_product = intrinsic(prefer_literal=True)(_type_product)


class _Loops:
    """Writes the code of a product, given numba's views of its four arrays.

    For each block of `span` columns, the operands of all rows are made once and laid side by
    side, since rows that lie a power of two apart would evict each other from the cache. Then
    groups of output rows are summed in registers. A last, partial block or step starts early and
    overlaps the one before, so nothing is read or written beyond an array.
    """

    def __init__(
        self, scheme: Scheme, code: Builder, left: Value, right: Value, table: Value, out: Value
    ) -> None:
        self._scheme, self._code = scheme, code
        self._left, self._right, self._table, self._out = left.data, right.data, table, out.data
        self._rows, self._columns = cgutils.unpack_tuple(code, out.shape)
        self._terms = code.extract_value(left.shape, 1)
        self._block = vector(8 * scheme.symbol_bytes, scheme.span)
        # Rows shorter than a block pass through a spare one.
        self._narrow = code.icmp_signed("<", self._columns, _INDEX(scheme.span))
        self._spare = code.bitcast(cgutils.alloca_once(code, self._block), self._right.type)

    def write(self) -> None:
        code, span = self._code, self._scheme.span
        last = code.select(self._narrow, _INDEX(0), code.sub(self._columns, _INDEX(span)))
        with self._loop(_INDEX(0), self._columns, span) as (column, _):
            column = self._least(column, last)
            self._make_operands(column)
            done = _INDEX(0)
            for size in _GROUPS:
                stop = code.sub(self._rows, code.urem(code.sub(self._rows, done), _INDEX(size)))
                with self._loop(done, stop, size) as (row, _):
                    self._sum_rows(row, size, column)
                done = stop

    def _make_operands(self, column: Value) -> None:
        code, scheme = self._code, self._scheme
        with self._loop(_INDEX(0), self._terms, scheme.depth) as (term, step):
            start, rows = self._step_start(term), []
            for offset in range(scheme.depth):
                row = code.add(start, _INDEX(offset))
                symbols = self._read(self._at(self._right, row, self._columns, column))
                counted = code.icmp_signed("<", row, term)
                rows.append(code.select(counted, filled(self._block, 0), symbols))
            operands = scheme.operands(code, rows)
            self._kind = ir.ArrayType(operands[0].type, len(operands))
            self._operands = cgutils.alloca_once(code, self._kind, MAX_TERMS // scheme.depth)
            for index, operand in enumerate(operands):
                code.store(operand, self._operand(step, index))

    def _sum_rows(self, first: Value, count: int, column: Value) -> None:
        code, scheme = self._code, self._scheme
        rows = [code.add(first, _INDEX(offset)) for offset in range(count)]
        zero = filled(scheme.register(8), 0)
        sums = [[cgutils.alloca_once_value(code, zero) for _ in range(2)] for _ in rows]
        with self._loop(_INDEX(0), self._terms, scheme.depth) as (term, step):
            start = self._step_start(term)
            operands = [code.load(self._operand(step, i)) for i in range(self._kind.count)]
            for row, slots in zip(rows, sums, strict=True):
                left = self._at(self._left, row, self._terms, start)
                before = [code.load(slot) for slot in slots]
                after = scheme.accumulate(code, before, operands, left, self._table)
                for value, slot in zip(after, slots, strict=True):
                    code.store(value, slot)
        blocks = [
            scheme.finish(code, [code.load(slot) for slot in slots], self._table) for slots in sums
        ]
        for row, block in zip(rows, blocks, strict=True):
            self._store(block, self._at(self._out, row, self._columns, column))

    def _read(self, source: Value) -> Value:
        with self._code.if_then(self._narrow, likely=False):
            self._copy_row(self._spare, source)
        return load(self._code, self._code.select(self._narrow, self._spare, source), self._block)

    def _store(self, block: Value, target: Value) -> None:
        code = self._code
        place = code.select(self._narrow, self._spare, target)
        code.store(block, code.bitcast(place, self._block.as_pointer()), align=1)
        with code.if_then(self._narrow, likely=False):
            self._copy_row(target, self._spare)

    def _copy_row(self, target: Value, source: Value) -> None:
        cgutils.raw_memcpy(self._code, target, source, self._columns, self._scheme.symbol_bytes)

    def _step_start(self, term: Value) -> Value:
        if self._scheme.depth == 1:
            return term
        return self._least(term, self._code.sub(self._terms, _INDEX(self._scheme.depth)))

    def _operand(self, step: Value, index: int) -> Value:
        return self._code.gep(self._operands, [step, _INDEX(index)])

    def _at(self, matrix: Value, row: Value, width: Value, column: Value) -> Value:
        return self._code.gep(matrix, [self._code.add(self._code.mul(row, width), column)])

    def _least(self, one: Value, other: Value) -> Value:
        return self._code.select(self._code.icmp_signed("<", one, other), one, other)

    def _loop(self, start: Value, stop: Value, step: int) -> Any:
        return cgutils.for_range_slice(self._code, start, stop, _INDEX(step))
