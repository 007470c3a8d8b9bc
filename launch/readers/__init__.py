"""Readers and writers of users' files: waveforms, station lists and video."""
