"""The released path of `gfcore.sources.compression`."""

from gfcore.sources.compression import compress, compressed_length, expand

__all__ = ["compress", "compressed_length", "expand"]
