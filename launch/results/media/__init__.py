"""How each medium is scored, written and shown. Nothing else in `results` asks which it is."""

from collections.abc import Callable
from typing import Any

from launch.results.media.base import Output
from launch.results.media.video import VideoOutput
from launch.results.media.waveforms import WaveformOutput
from nodes.wire.manifest import Manifest

_OUTPUTS: dict[str, Callable[[Any], Output]] = {"waveforms": WaveformOutput, "video": VideoOutput}


def output_of(manifest: Manifest) -> Output:
    """A new one for each stream of results, since it may learn from them."""
    return _OUTPUTS[manifest.kind](manifest)
