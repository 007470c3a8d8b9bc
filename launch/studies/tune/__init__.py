"""`gfmesh tune`: recommends coding keys, by coding and decoding a recording at each choice."""

from launch.studies.tune.bits import render, tune

__all__ = ["render", "tune"]
