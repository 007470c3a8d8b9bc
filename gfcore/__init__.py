"""Network coding on arrays: fields, RLNC, the quantiser, and decoders that work below full rank.

These names, `gfcore.theory` and `gfcore.video` are public. See `gfmesh docs library`.
"""

from gfcore.decoders import make_decoder
from gfcore.decoders.base import Decoded, Decoder, Equations, SearchTooLargeError, Sources, Status
from gfcore.digest import Digest
from gfcore.elimination import Basis
from gfcore.fields import Field, make_field
from gfcore.oneshot import decode
from gfcore.rlnc import Mixing, draw_coefficients, encode, recode
from gfcore.sources.quantiser import Quantiser, fit_quantisers

__all__ = [
    "Basis",
    "Decoded",
    "Decoder",
    "Digest",
    "Equations",
    "Field",
    "Mixing",
    "Quantiser",
    "SearchTooLargeError",
    "Sources",
    "Status",
    "decode",
    "draw_coefficients",
    "encode",
    "fit_quantisers",
    "make_decoder",
    "make_field",
    "recode",
]
