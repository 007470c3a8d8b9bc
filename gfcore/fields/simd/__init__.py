"""Matrix products in vector instructions, written as LLVM code that numba compiles.

`product` has the loops, which every field shares. A *scheme* supplies the arithmetic: `binary`
and `prime` have one for each family of instructions, and one for any processor.
"""
