"""The released path of `gfcore.sources.quantiser`."""

from gfcore.sources.quantiser import Quantiser, fit_quantisers, lossless_bits

__all__ = ["Quantiser", "fit_quantisers", "lossless_bits"]
