"""GF(2^r) in vector registers.

Multiplying by a constant is linear over GF(2). With a symbol cut into bytes, each byte of the
product is therefore a XOR of 8×8 bit matrices applied to the bytes of the symbol. A field's table
holds these *maps* for every constant, in the form that the scheme's instruction takes.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from llvmlite import ir

from gfcore.arrays import Symbols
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


class BinaryScheme(Scheme):
    """The two registers hold twice the columns, or the low and high bytes of wide symbols."""

    map_bytes: ClassVar[int]

    @property
    def span(self) -> int:
        return 2 * self.register_bytes // self.symbol_bytes

    @property
    def depth(self) -> int:
        return 1

    def table(self, products: Symbols) -> Bytes:
        """Return the maps of every constant, given the (r, r) products x^i · x^j."""
        bits, size = len(products), self.symbol_bytes
        padded = np.zeros((bits, 8 * size), f"<u{size}")
        padded[:, :bits] = products
        # [constant, byte of the product, byte of the symbol, bit of that byte]
        images = padded.view(np.uint8).reshape(bits, size, 8, size).transpose(0, 3, 1, 2)
        return np.moveaxis(_all_sums(self._encode(images)), 0, 2).ravel()

    def operands(self, code: Builder, rows: list[Value]) -> list[Value]:
        count = 2 * self.register_bytes
        whole = code.bitcast(rows[0], vector(8, count))
        if self.symbol_bytes == 1:
            planes = halves(code, whole)
        else:
            planes = [pick(code, whole, whole, range(byte, count, 2)) for byte in (0, 1)]
        return [part for plane in planes for part in self._split(code, plane)]

    def accumulate(
        self, code: Builder, sums: list[Value], operands: list[Value], left: Value, table: Value
    ) -> list[Value]:
        constant = code.zext(code.load(left), ir.IntType(64))
        # Each map has its own part of the table. LLVM 15 encodes a fixed offset from one map to
        # the next wrongly in a GFNI instruction, so the distance must not be known to it.
        part = code.udiv(table.nitems, constant.type(self.symbol_bytes**2))
        # A part's size is a power of two; the mask keeps a stray coefficient from reading past it.
        place = code.mul(constant, constant.type(self.map_bytes))
        place = code.and_(place, code.sub(part, constant.type(1)))
        planes = [operands[: len(operands) // 2], operands[len(operands) // 2 :]]
        # (register of the sum, register of the symbols, which map)
        terms = [(0, 0, 0), (1, 1, 0)]
        if self.symbol_bytes == 2:
            terms = [(0, 0, 0), (0, 1, 1), (1, 0, 2), (1, 1, 3)]
        sums = list(sums)
        for target, source, index in terms:
            one_map = code.gep(code.gep(table.data, [code.mul(part, part.type(index))]), [place])
            sums[target] = code.xor(sums[target], self._apply(code, one_map, planes[source]))
        return sums

    def finish(self, code: Builder, sums: list[Value], table: Value) -> Value:
        if self.symbol_bytes == 1:
            return pick(code, sums[0], sums[1], range(self.span))
        return code.bitcast(interleave(code, sums[0], sums[1]), vector(16, self.span))

    @abstractmethod
    def _encode(self, images: Bytes) -> Bytes:
        """Turn the images of a byte's eight bits (..., 8) into maps (..., map_bytes)."""

    @abstractmethod
    def _split(self, code: Builder, plane: Value) -> list[Value]:
        """Do what can be done to a register of bytes before the map is known."""

    @abstractmethod
    def _apply(self, code: Builder, one_map: Value, parts: list[Value]) -> Value:
        """Return the image of a register of bytes, given its parts."""


class Affine(BinaryScheme):
    """GFNI applies a bit matrix in one instruction. Its last byte is the row of bit 0."""

    map_bytes = 8

    def _encode(self, images: Bytes) -> Bytes:
        bits = np.unpackbits(images[..., None, :], axis=-2)
        return np.packbits(bits, axis=-1, bitorder="little")[..., 0]

    def _split(self, code: Builder, plane: Value) -> list[Value]:
        return [plane]

    def _apply(self, code: Builder, one_map: Value, parts: list[Value]) -> Value:
        matrix = repeat(code, load(code, one_map, ir.IntType(64)), self.register_bytes // 8)
        matrix = code.bitcast(matrix, self.register(8))
        return call(code, self.instruction, parts[0], matrix, ir.IntType(8)(0))


class Shuffle(BinaryScheme):
    """A byte shuffle looks up each half of a byte in a table of sixteen."""

    map_bytes = 32

    def _encode(self, images: Bytes) -> Bytes:
        bits = np.moveaxis(images, -1, 0)
        return np.moveaxis(np.concatenate([_all_sums(bits[:4]), _all_sums(bits[4:])]), 0, -1)

    def _split(self, code: Builder, plane: Value) -> list[Value]:
        return [code.and_(plane, filled(plane.type, 15)), code.lshr(plane, filled(plane.type, 4))]

    def _apply(self, code: Builder, one_map: Value, parts: list[Value]) -> Value:
        found = []
        for half, nibbles in enumerate(parts):
            sixteen = load(code, one_map, vector(8, 16), half)
            tiled = pick(code, sixteen, sixteen, (i % 16 for i in range(self.register_bytes)))
            found.append(call(code, self.instruction, tiled, nibbles))
        return code.xor(*found)


class Masks(BinaryScheme):
    """On any processor: each bit, widened to a mask, selects its image."""

    map_bytes = 32

    def _encode(self, images: Bytes) -> Bytes:
        # Four bytes are cheaper to copy across a register than one.
        return np.repeat(images, 4, axis=-1)

    def _split(self, code: Builder, plane: Value) -> list[Value]:
        tops = (code.shl(plane, filled(plane.type, 7 - bit)) for bit in range(8))
        return [code.ashr(top, filled(plane.type, 7)) for top in tops]

    def _apply(self, code: Builder, one_map: Value, parts: list[Value]) -> Value:
        total = filled(self.register(8), 0)
        for bit, mask in enumerate(parts):
            image = repeat(code, load(code, one_map, ir.IntType(32), bit), self.register_bytes // 4)
            total = code.xor(total, code.and_(mask, code.bitcast(image, mask.type)))
        return total


def binary_schemes(symbol_bytes: int) -> list[BinaryScheme]:
    """Return every scheme, the fastest first."""
    return [
        Affine("llvm.x86.vgf2p8affineqb.512", ("gfni", "avx512bw"), 64, symbol_bytes),
        Affine("llvm.x86.vgf2p8affineqb.256", ("gfni", "avx2"), 32, symbol_bytes),
        Shuffle("llvm.x86.avx512.pshuf.b.512", ("avx512bw",), 64, symbol_bytes),
        Shuffle("llvm.x86.avx2.pshuf.b", ("avx2",), 32, symbol_bytes),
        Shuffle("llvm.x86.ssse3.pshuf.b.128", ("ssse3",), 16, symbol_bytes),
        Shuffle("llvm.aarch64.neon.tbl1.v16i8", ("arm64",), 16, symbol_bytes),
        Masks("", (), 16, symbol_bytes),
    ]


def _all_sums(terms: Bytes) -> Bytes:
    """Return the XOR of every subset of `terms`: entry i sums those whose bit is set in i."""
    sums = np.zeros((1 << len(terms), *terms.shape[1:]), np.uint8)
    for bit, term in enumerate(terms):
        sums[1 << bit : 2 << bit] = sums[: 1 << bit] ^ term
    return sums
