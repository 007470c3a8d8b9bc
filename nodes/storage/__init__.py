"""What nodes keep on disk.

A receiver's `recorder` writes its `capture` and its journal, both as checksummed `records`.
Waveforms are written as `miniseed`, and a live run keeps them in an SDS `archive`.
"""
