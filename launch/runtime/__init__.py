"""Runs on real processes, real clocks and a real broker."""
