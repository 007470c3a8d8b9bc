"""What nodes keep on disk.

A receiver's `recorder` writes its `capture` and its journal, both as checksummed `records`.
A live run keeps its waveforms in an SDS `archive`.
"""
