"""Sensors: state machines that turn a signal into packets, window by window."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from gfcore.arrays import Floats, Symbols
from gfcore.elimination import eliminate
from gfcore.sources.compression import compress
from gfcore.video.motion import motion_notes
from nodes.roles.collector import Buffer
from nodes.roles.mixer import Mixer
from nodes.roles.relay import Relay
from nodes.specs import NodeSpec
from nodes.wire import gaps
from nodes.wire.manifest import ArrayManifest, ClipManifest
from nodes.wire.packet import CodedPacket, Fate, PacketCodec

#: Returns the samples (L,) or frames (N, H, W) in a span of the sample clock. NaN is a gap.
Signal: TypeAlias = Callable[[range], Floats]


class _Source(ABC):
    """Sends each window when it ends, from the first that ends at or after `since`."""

    def __init__(self, codec: PacketCodec, mixer: Mixer, signal: Signal, since: float) -> None:
        self._codec = codec
        self._mixer = mixer
        self._signal = signal
        self._generation = 0
        while self._window_end() < since:
            self._generation += 1

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, list[CodedPacket]]:
        return Fate.FOREIGN, []

    def on_time(self, now: float) -> list[CodedPacket]:
        sent = []
        while self._window_end() <= now:
            samples = self._signal(self._codec.manifest.span(self._generation))
            sent += self._send(samples, self._generation)
            self._generation += 1
        return sent

    def next_deadline(self) -> float | None:
        end = self._window_end()
        return end if end < math.inf else None

    def _window_end(self) -> float:
        manifest = self._codec.manifest
        over = self._generation >= manifest.generations
        return math.inf if over else manifest.window_end(self._generation)

    def _body(self, window: Symbols, source: int, note: bytes, cluster: int) -> Symbols:
        manifest = self._codec.manifest
        field = manifest.field
        if manifest.compressed:
            window = compress(window, field.bits)
        digest = self._codec.digest(cluster, self._generation, {source: note})
        return np.concatenate([window.astype(field.dtype), digest.of(field, source, window)])

    @abstractmethod
    def _send(self, samples: Floats, generation: int) -> list[CodedPacket]: ...


class Sensor(_Source):
    """Sends its own window uncoded. If it overhears others, it then sends mixes of all it holds."""

    def __init__(
        self, spec: NodeSpec, codec: PacketCodec, mixer: Mixer, signal: Signal, since: float = 0.0
    ) -> None:
        super().__init__(codec, mixer, signal, since)
        assert isinstance(codec.manifest, ArrayManifest)
        self._cluster, self._source = codec.manifest.seats[spec.name]
        self._trace = codec.manifest.trace(self._cluster, self._source)
        self._last_sample = self._trace.mean
        self._repeats = spec.repeats
        self._relay = Relay(spec, codec.manifest, mixer) if spec.hears else None

    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, list[CodedPacket]]:
        return self._relay.on_packet(packet, now) if self._relay else super().on_packet(packet, now)

    def on_time(self, now: float) -> list[CodedPacket]:
        return super().on_time(now) + (self._relay.on_time(now) if self._relay else [])

    def next_deadline(self) -> float | None:
        deadlines = super().next_deadline(), self._relay.next_deadline() if self._relay else None
        return min((deadline for deadline in deadlines if deadline is not None), default=None)

    def _send(self, samples: Floats, generation: int) -> list[CodedPacket]:
        manifest = self._codec.manifest
        note = gaps.write_note(np.isnan(samples))
        filled = gaps.fill(samples, self._last_sample)
        self._last_sample = float(filled[-1])
        symbols, _ = manifest.quantiser(self._trace).quantise(filled)
        body = self._body(symbols, self._source, note, self._cluster)
        units = np.zeros((self._repeats, manifest.sources(self._cluster, generation)), body.dtype)
        units[:, self._source] = 1
        rows = units, np.tile(body, (self._repeats, 1))
        sent = self._mixer.send(
            self._cluster, generation, rows, {self._source: note} if note else {}
        )
        if self._relay:
            sent += self._relay.on_packet(sent[0], manifest.window_end(generation))[1]
        return sent


class Camera(_Source):
    """Codes each patch across a window of frames, as in the paper's section VI."""

    def _send(self, samples: Floats, generation: int) -> list[CodedPacket]:
        manifest = self._codec.manifest
        assert isinstance(manifest, ClipManifest)
        field, grid = manifest.field, manifest.grid
        frames = field.symbols(manifest.quantiser(manifest.scale).quantise(samples)[0])
        motion = motion_notes(frames, grid) if manifest.motion else [{}] * grid.count
        units = np.eye(len(frames), dtype=field.dtype)
        sent = []
        for patch, notes in enumerate(motion):
            bodies = [
                self._body(window, frame, notes.get(frame, b""), patch)
                for frame, window in enumerate(grid.cut(frames, patch))
            ]
            buffer = Buffer(eliminate(field, units, np.array(bodies)), notes)
            sent += self._mixer.mix(
                patch, generation, buffer, self._mixer.allowance(patch, generation)
            )
        return sent
