"""Results beside the original, a generation at a time and in memory that does not grow."""

from launch.results.scoring.sums import Distortion

__all__ = ["Distortion"]
