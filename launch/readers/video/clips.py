"""Clips in and out. Only luma is kept, at 8 bits."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from launch.readers.errors import blamed_on
from launch.readers.limits import MAX_FRAMES, MAX_RATE, MIN_RATE
from launch.readers.paths import checked_size, expand
from launch.readers.settings import SourceSettings
from launch.readers.video import pictures, y4m
from launch.readers.video.y4m import FrameLayout, Pixels
from nodes.errors import SignalError
from nodes.wire.manifest import MAX_PIXELS

_DEFAULT_RATE = Fraction(30)
_RAW_SUFFIXES = (".yuv", ".i420", ".raw", ".qcif", ".cif")


class _Opened(NamedTuple):
    #: Decoded as they are asked for.
    frames: Iterator[Pixels]
    #: The rate that the file states.
    rate: Fraction | None
    #: How many frames to expect, or 0 if that is unknown.
    length: int
    full_range: bool


@dataclass(frozen=True, eq=False)
class Clip:
    """A video's luma plane."""

    #: (F, H, W).
    frames: Pixels
    #: Frames a second.
    rate: Fraction
    #: What the reader skipped, assumed or changed, for the user to see.
    notes: tuple[str, ...]
    #: Whether black and white are 0 and 255, not the studio's 16 and 235.
    full_range: bool = False


def read_clip(settings: SourceSettings) -> Clip:
    """The frames of `settings.video` that the settings select. Raises only `SignalError`."""
    if settings.video is None:
        raise SignalError("no video to read; set source.video")
    notes: list[str] = []
    with warnings.catch_warnings(), blamed_on(settings.video), ExitStack() as stack:
        warnings.simplefilter("ignore")
        opened = _open(settings.video, settings, stack, notes)
        return _select(settings.video, opened, settings, notes)


def parse_y4m(data: bytes, name: str = "clip.y4m") -> Clip:
    """The clip in a Y4M stream. No catch-all stands in the way, so a fuzzer sees real faults."""
    notes: list[str] = []
    return _select(name, _open_y4m(io.BytesIO(data), name, notes), SourceSettings(), notes)


def write_y4m(
    path: Path | str,
    frames: Iterable[Pixels],
    height: int,
    width: int,
    rate: Fraction | float,
    full_range: bool = False,
) -> None:
    """Writes (H, W) luma frames as grey 4:2:0, which more players open than `Cmono`.

    `full_range` is that of the clip that the frames came from. Players stretch what lacks it.
    """
    with Path(path).open("wb") as file:
        file.write(y4m_header(height, width, rate, full_range))
        for frame in frames:
            if frame.shape != (height, width) or frame.dtype != np.uint8:
                raise ValueError(
                    f"expected ({height}, {width}) uint8, got {frame.shape} {frame.dtype}"
                )
            file.write(y4m_frame(frame))


def y4m_header(height: int, width: int, rate: Fraction | float, full_range: bool) -> bytes:
    ratio = _as_fraction(rate)
    header = f" W{width} H{height} F{ratio.numerator}:{ratio.denominator} Ip A1:1 C420jpeg"
    return y4m.SIGNATURE + header.encode() + (b" " + y4m.FULL_RANGE) * full_range + b"\n"


def y4m_frame(frame: Pixels) -> bytes:
    height, width = frame.shape
    return b"FRAME\n" + frame.tobytes() + b"\x80" * FrameLayout(width, height).chroma_bytes


def _as_fraction(rate: Fraction | float) -> Fraction:
    # Players hold both terms in 32 bits.
    return Fraction(rate).limit_denominator(max(1, min(10**6, int(2**30 / rate))))


def _open(name: str, settings: SourceSettings, stack: ExitStack, notes: list[str]) -> _Opened:
    stated = (settings.format or "").upper()
    if stated not in ("", "I420"):
        raise SignalError(f'source.format: for video it is "I420" or left out, not "{stated}"')
    paths = expand(name, "video")
    path = paths[0]
    if len(paths) > 1 or Path(name).is_dir() or path.suffix.lower() in pictures.STILL_SUFFIXES:
        return _Opened(pictures.read_images(name, paths, notes), None, len(paths), True)
    if not checked_size(path):
        raise SignalError(f"{path}: the file is empty; check source.video")
    file = stack.enter_context(path.open("rb"))
    signed = file.read(len(y4m.SIGNATURE)) == y4m.SIGNATURE
    file.seek(0)
    if signed or (path.suffix.lower() == ".y4m" and not stated):
        return _open_y4m(file, str(path), notes)
    if stated or path.suffix.lower() in _RAW_SUFFIXES:
        return _open_raw(file, path, settings.size, notes)
    return _Opened(*pictures.open_container(file, str(path), stack, notes))


def _open_y4m(file: BinaryIO, name: str, notes: list[str]) -> _Opened:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    layout, rate = y4m.read_header(file, name)
    length = (size - file.tell()) // (len(b"FRAME\n") + layout.luma_bytes + layout.chroma_bytes)
    return _Opened(y4m.read_frames(file, name, layout, notes), rate, length, layout.full_range)


def _open_raw(
    file: BinaryIO, path: Path, size: tuple[int, int] | None, notes: list[str]
) -> _Opened:
    if size is None:
        named = re.findall(r"(\d+)x(\d+)", path.stem)
        if len(named) != 1:
            raise SignalError(
                f'{path}: raw video does not record its frame size; set source.size, as "176x144"'
            )
        size = int(named[0][0]), int(named[0][1])
        notes.append(f"{path.name} is read as I420 of {size[0]}x{size[1]}, going by its name")
    y4m.check_frame_size(str(path), *size)
    layout = FrameLayout(*size)
    frame_bytes, total = layout.luma_bytes + layout.chroma_bytes, checked_size(path)
    if total % frame_bytes:
        raise SignalError(
            f"{path}: {total:,} bytes is not a whole number of {size[0]}x{size[1]} I420 frames "
            f"({frame_bytes:,} bytes each); check source.size, and that the file is complete"
        )
    length = total // frame_bytes
    frames = (layout.read_luma(file) for _ in range(length))
    return _Opened((luma for luma in frames if luma is not None), None, length, False)


def _select(name: str, opened: _Opened, settings: SourceSettings, notes: list[str]) -> Clip:
    frames, own_rate, length, full_range = opened
    rate = _as_fraction(settings.rate) if settings.rate else own_rate or _DEFAULT_RATE
    if not MIN_RATE <= float(rate) <= MAX_RATE:
        raise SignalError(f"{name}: {rate} frames a second cannot be right; set source.rate")
    if own_rate is None and settings.rate is None:
        notes.append(f"the video states no frame rate, so {rate} is assumed; set source.rate")
    elif own_rate not in (None, rate):
        notes.append(f"source.rate replaces the video's own {own_rate} frames a second")
    if isinstance(settings.start, datetime) or isinstance(settings.end, datetime):
        raise SignalError(f"{name}: video has no dates; give source.start and end in seconds")

    first = round((settings.start or 0) * rate)
    count = min(settings.frames or MAX_FRAMES + 1, MAX_FRAMES + 1)
    if settings.end is not None:
        count = min(count, max(0, round(settings.end * rate) - first))
    pixels = bytearray()
    shape = None
    for index, frame in enumerate(islice(islice(frames, min(first, 2**62), None), count)):
        shape = shape or frame.shape
        if frame.shape != shape:
            raise SignalError(
                f"{name}: the frame size changes after {index} frames; set source.frames = {index}"
            )
        most = min(MAX_FRAMES, MAX_PIXELS // frame.size)
        if max(index + 1, min(count, length - first)) > most:
            raise SignalError(
                f"{name}: past the limit of {MAX_PIXELS:,} pixels or {MAX_FRAMES:,} frames; "
                f"set source.frames to {most} or fewer"
            )
        pixels += frame.tobytes()
    if shape is None:
        selected = first or settings.end is not None
        advice = "source.start and source.end" if selected else "that the file is complete"
        raise SignalError(f"{name}: no whole frame to read; check {advice}")
    return Clip(np.frombuffer(pixels, np.uint8).reshape(-1, *shape), rate, tuple(notes), full_range)
