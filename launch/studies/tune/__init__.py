"""`gfmesh tune`: recommends coding keys, by coding and decoding a recording at each choice."""

from launch.studies.tune.bits import render, tune
from launch.studies.tune.scenario import advise

__all__ = ["advise", "render", "tune"]
