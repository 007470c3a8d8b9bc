"""Readers of users' files: waveforms, station positions and video.

`waveforms.read_recording` and `video.read_clip` are the ways in. They raise only `SignalError`.
"""
