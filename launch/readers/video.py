"""Reads and writes clips. Only luma is kept, at 8 bits.

Uncompressed planar video is parsed here: YUV4MPEG2, and raw I420, which is the same without
headers. Still images go through Pillow and containers through PyAV, and each of those is imported
only when a file needs it.

Deeper samples keep their top 8 bits. Decoded clips are grey Y4M in the input's range. They are
marked as full range for images, RGB, grey, and clips that say so.

Y4M may be mono, 4:1:1, 4:2:0, 4:2:2, 4:4:0 or 4:4:4, and a file that is cut short gives its whole
frames. Images may be PNG, JPEG, BMP, TIFF, PNM, WebP or GIF, all of one size, and their embedded
previews are skipped. A container gives its first video stream as stored: unrotated, and with its
frames evenly spaced.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from launch.errors import listing, one_line
from launch.readers.access import (
    MAX_FRAME_SIDE,
    MAX_FRAMES,
    MAX_RATE,
    MIN_RATE,
    blamed_on,
    checked_size,
    expand,
)
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError
from nodes.wire.manifest import MAX_PIXELS

Pixels: TypeAlias = NDArray[np.uint8]

SIGNATURE = b"YUV4MPEG2"
_FULL_RANGE_TAG, _STUDIO_RANGE_TAG = b"XCOLORRANGE=FULL", b"XCOLORRANGE=LIMITED"
_MAX_LINE = 4096
#: Planes after luma, and how many times narrower and shorter than luma they are.
_CHROMA = {
    "mono": (0, 1, 1),
    "411": (2, 4, 1),
    "420": (2, 2, 2),
    "422": (2, 2, 1),
    "440": (2, 1, 2),
    "444": (2, 1, 1),
    "444alpha": (3, 1, 1),
}
_COLOUR = re.compile(rf"({'|'.join(_CHROMA)})(?:jpeg|mpeg2|paldv|p?(8|9|1[0-6]))?")

STILL_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".webp")
# Pillow goes by content, and some of its other readers start outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM", "WEBP", "GIF")
#: A TIFF tag, and its bit for a smaller copy of another page.
_SUBFILE_TYPE, _REDUCED = 254, 1
#: FFmpeg's AVColorRange.
_STUDIO_RANGE, _FULL_RANGE = 1, 2
#: How the names of its pixel formats without chroma begin.
_GREY = ("gray", "ya", "mono")

_DEFAULT_RATE = Fraction(30)
_RAW_SUFFIXES = (".yuv", ".i420", ".raw", ".qcif", ".cif")


@dataclass(frozen=True)
class FrameLayout:
    """How one frame lies in a file."""

    width: int
    height: int
    chroma: str = "420"
    depth: int = 8
    #: Whether black and white are 0 and 255, not the studio's 16 and 235.
    full_range: bool = False

    @property
    def luma_bytes(self) -> int:
        return self.width * self.height * (1 if self.depth == 8 else 2)

    @property
    def chroma_bytes(self) -> int:
        planes, across, down = _CHROMA[self.chroma]
        samples = planes * -(-self.width // across) * -(-self.height // down)
        return samples * (1 if self.depth == 8 else 2)

    def read_luma(self, file: BinaryIO) -> Pixels | None:
        """The next frame's (H, W) luma, cut to 8 bits, or None if the file ends within it."""
        start = file.tell()
        stop = start + self.luma_bytes + self.chroma_bytes
        if file.seek(0, io.SEEK_END) < stop:
            return None
        file.seek(start)
        luma = np.frombuffer(file.read(self.luma_bytes), "u1" if self.depth == 8 else "<u2")
        file.seek(stop)
        top: Pixels = np.minimum(luma >> (self.depth - 8), 255).astype(np.uint8)
        return top.reshape(self.height, self.width)


def check_frame_size(name: str, width: int, height: int) -> None:
    """Refuses a frame size before anything of that size is allocated."""
    if not (0 < width <= MAX_FRAME_SIDE and 0 < height <= MAX_FRAME_SIDE):
        raise SignalError(
            f"{name}: frames are {width}x{height}, and each side must be 1 to "
            f"{MAX_FRAME_SIDE:,} pixels; scale the clip"
        )


def read_header(file: BinaryIO, name: str) -> tuple[FrameLayout, Fraction | None]:
    """The layout and frame rate of a Y4M stream. The rate is None where the file has none."""
    line = file.readline(_MAX_LINE)
    words = line.split()
    if words[:1] != [SIGNATURE] or not line.endswith(b"\n"):
        raise SignalError(
            f"{name}: does not begin with a whole YUV4MPEG2 header line; "
            'if it is raw video, set source.format = "I420" and source.size'
        )
    tags = {chr(word[0]): word[1:].decode("latin-1") for word in words[1:]}

    def tag(letter: str, meaning: str, pattern: re.Pattern[str] | str, default: str) -> list[str]:
        value = tags.get(letter, default)
        if match := re.fullmatch(pattern, value):
            return list(match.groups(""))
        found = f'"{letter}{one_line(value, 20)}"' if letter in tags else "nothing"
        raise SignalError(
            f"{name}: the Y4M header has {found} for its {meaning}; convert the clip again, "
            "as with ffmpeg -pix_fmt yuv420p"
        )

    width = int(tag("W", "width", r"([0-9]{1,9})", "")[0])
    height = int(tag("H", "height", r"([0-9]{1,9})", "")[0])
    check_frame_size(name, width, height)
    frames, seconds = map(int, tag("F", "frame rate", r"([0-9]{1,10}):([0-9]{1,10})", "0:0"))
    chroma, depth = tag("C", "colour space", _COLOUR, "420")
    rate = Fraction(frames, seconds) if frames and seconds else None
    # Unless told, FFmpeg takes grey for full range and YUV for studio range.
    full_range = _FULL_RANGE_TAG in words or (chroma == "mono" and _STUDIO_RANGE_TAG not in words)
    return FrameLayout(width, height, chroma, int(depth or 8), full_range), rate


def read_frames(
    file: BinaryIO, name: str, layout: FrameLayout, notes: list[str]
) -> Iterator[Pixels]:
    """The (H, W) luma of each frame after the header."""
    if layout.depth > 8:
        notes.append(f"{name} has {layout.depth}-bit samples; their top 8 bits are used")
    count = 0
    while line := file.readline(_MAX_LINE):
        marked = line.endswith(b"\n") and line.split()[:1] == [b"FRAME"]
        if not marked and file.read(1):
            raise SignalError(
                f"{name}: no FRAME marker after {count} frames, so the file is damaged or its "
                f"header is wrong; convert it again, or stop earlier with source.frames"
            )
        luma = layout.read_luma(file) if marked else None
        if luma is None:
            notes.append(f"{name} is cut short: what follows frame {count} is left out")
            return
        count += 1
        yield luma


def read_images(name: str, paths: list[Path], notes: list[str]) -> Iterator[Pixels]:
    """The (H, W) luma of every page of every image among `paths`."""
    from PIL import Image, ImageOps

    suffixes = (*STILL_SUFFIXES, ".gif")
    images = [path for path in paths if path.suffix.lower() in suffixes]
    if not images:
        raise SignalError(
            f"{name}: holds no images ({', '.join(suffixes)}); "
            "set source.video to one clip, or to a folder of images"
        )
    if others := [path.name for path in paths if path.suffix.lower() not in suffixes]:
        notes.append(f"skipped files that are not images: {listing(others)}")
    size = None
    for path in images:
        checked_size(path)
        with blamed_on(path, "replace or remove it"), Image.open(path, formats=_FORMATS) as image:
            for stored in _pages(image):
                check_frame_size(str(path), *stored.size)
                page = ImageOps.exif_transpose(stored) or stored
                size = size or page.size
                if page.size != size:
                    raise SignalError(
                        f"{path}: is {page.width}x{page.height}, but {images[0].name} is "
                        f"{size[0]}x{size[1]}; give source.video images of one size"
                    )
                yield _image_luma(page, path, notes)


def _pages(image: Any) -> Iterator[Any]:
    """The image's pages, without the previews that cameras and scanners embed."""
    from PIL import ImageSequence

    # A JPEG is one photograph, whatever else it carries: a preview, a depth map, a second eye.
    for page in islice(ImageSequence.Iterator(image), 1 if image.format == "MPO" else None):
        if not getattr(page, "tag_v2", {}).get(_SUBFILE_TYPE, 0) & _REDUCED:
            yield page


def _image_luma(image: Any, path: Path, notes: list[str]) -> Pixels:
    if not image.mode.startswith(("I", "F")):
        return np.asarray(image.convert("L"))
    # Pillow's own conversion would clip these at 255.
    values = np.asarray(image)
    if image.mode == "F" or values.min() < 0 or values.max() > 0xFFFF:
        raise SignalError(f"{path}: has 32-bit pixels of no known range; save it with 8 or 16 bits")
    if (note := "the images have 16-bit pixels; their top 8 bits are used") not in notes:
        notes.append(note)
    return np.asarray(values >> 8, np.uint8)


def open_container(
    file: BinaryIO, name: str, stack: ExitStack, notes: list[str]
) -> tuple[Iterator[Pixels], Fraction | None, int, bool]:
    """The first video stream's luma frames, rate, stated length, and whether it is full range.

    `stack` closes it.
    """
    try:
        import av
    except ImportError as error:
        raise SignalError(
            f"{name}: reading this kind of video needs PyAV; "
            "run pip install av, or convert the clip to Y4M"
        ) from error
    with blamed_on(name, 'if it is raw video, set source.format = "I420" and source.size'):
        # With no protocol allowed, a playlist cannot make FFmpeg open anything but this file.
        options = {"protocol_whitelist": "none"}
        container = stack.enter_context(
            av.open(file, "r", container_options=options, metadata_errors="replace")
        )
    # FFmpeg would show a text file as a film of a terminal.
    if not container.streams.video or container.format.name == "tty":
        raise SignalError(f"{name}: holds no video; check source.video")
    stream = container.streams.video[0]
    rate = stream.guessed_rate or stream.average_rate

    def frames() -> Iterator[Any]:
        count = 0
        try:
            for frame in container.decode(stream):
                check_frame_size(name, frame.width, frame.height)
                if frame.is_corrupt and (note := f"{name} has damaged frames") not in notes:
                    notes.append(note)
                yield frame
                count += 1
        except av.FFmpegError:
            if not count:
                raise
            notes.append(f"{name} is damaged: what follows frame {count} is left out")
        else:
            if count < stream.frames:
                notes.append(f"{name} lists {stream.frames} frames, of which {count} decode")

    # Some codecs state the range only in their frames.
    rest = frames()
    first = list(islice(rest, 1))
    return (
        map(_frame_luma, chain(first, rest)),
        Fraction(rate.numerator, rate.denominator) if rate else None,
        stream.frames,
        any(map(_has_full_range, first)),
    )


def _has_luma(frame: Any) -> bool:
    return bool(frame.format.components[0].is_luma and not frame.format.has_palette)


def _has_full_range(frame: Any) -> bool:
    """Whether the luma that `_frame_luma` gives of this frame runs from 0 to 255."""
    if not _has_luma(frame) or frame.color_range == _FULL_RANGE:
        return True
    # Unless told, FFmpeg takes grey for full range and YUV for studio range.
    by_default = frame.format.name.startswith((*_GREY, "yuvj"))
    return bool(by_default and frame.color_range != _STUDIO_RANGE)


def _frame_luma(frame: Any) -> Pixels:
    # Converting YUV to grey would stretch studio range, so the stored plane is taken as it is.
    if not _has_luma(frame):
        frame = frame.reformat(format="gray")
    elif frame.format.name != "gray" and not (
        frame.format.is_planar and frame.format.components[0].bits == 8
    ):
        kept = _FULL_RANGE if _has_full_range(frame) else _STUDIO_RANGE
        target = "gray" if frame.format.name.startswith(_GREY) else "yuv420p"
        frame = frame.reformat(format=target, src_color_range=kept, dst_color_range=kept)
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8).reshape(-1, abs(plane.line_size))
    return rows[: frame.height, : frame.width][:: 1 if plane.line_size > 0 else -1].copy()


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
    return SIGNATURE + header.encode() + (b" " + _FULL_RANGE_TAG) * full_range + b"\n"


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
    if len(paths) > 1 or Path(name).is_dir() or path.suffix.lower() in STILL_SUFFIXES:
        return _Opened(read_images(name, paths, notes), None, len(paths), True)
    if not checked_size(path):
        raise SignalError(f"{path}: the file is empty; check source.video")
    file = stack.enter_context(path.open("rb"))
    signed = file.read(len(SIGNATURE)) == SIGNATURE
    file.seek(0)
    if signed or (path.suffix.lower() == ".y4m" and not stated):
        return _open_y4m(file, str(path), notes)
    if stated or path.suffix.lower() in _RAW_SUFFIXES:
        return _open_raw(file, path, settings.size, notes)
    return _Opened(*open_container(file, str(path), stack, notes))


def _open_y4m(file: BinaryIO, name: str, notes: list[str]) -> _Opened:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    layout, rate = read_header(file, name)
    length = (size - file.tell()) // (len(b"FRAME\n") + layout.luma_bytes + layout.chroma_bytes)
    return _Opened(read_frames(file, name, layout, notes), rate, length, layout.full_range)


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
    check_frame_size(str(path), *size)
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
