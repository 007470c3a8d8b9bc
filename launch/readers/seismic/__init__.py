"""Seismic file formats, and the archives that they come in."""
