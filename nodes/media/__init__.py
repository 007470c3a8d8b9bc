"""Waveforms and video behind one interface. This is where the nodes ask which of them it is."""

from nodes.media.base import Medium, Restored, Signal, Window
from nodes.media.video import Video
from nodes.media.waveforms import Waveforms
from nodes.wire.manifest import ArrayManifest, Manifest

__all__ = ["Medium", "Restored", "Signal", "Window", "medium_of"]


def medium_of(manifest: Manifest) -> Medium:
    return Waveforms(manifest) if isinstance(manifest, ArrayManifest) else Video(manifest)
