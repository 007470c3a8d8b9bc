"""Waveforms that come as tables and bare matrices."""
