"""The released path of `launch.runtime.simulator`."""

from launch.runtime.simulator import simulate

__all__ = ["simulate"]
