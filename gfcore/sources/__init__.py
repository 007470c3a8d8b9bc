"""Samples to symbols and back: quantisers, compression and the embedded code."""
