"""Luma from compressed pictures: still images through Pillow, containers through PyAV."""

from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from launch.errors import listing
from launch.readers.errors import blamed_on
from launch.readers.paths import checked_size
from launch.readers.video.y4m import Pixels, check_frame_size
from nodes.errors import SignalError

STILL_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".webp")
# Pillow goes by content, and some of its other readers start outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM", "WEBP", "GIF")
#: A TIFF tag, and its bit for a smaller copy of another page.
_SUBFILE_TYPE, _REDUCED = 254, 1
#: FFmpeg's AVColorRange.
_STUDIO_RANGE, _FULL_RANGE = 1, 2
#: How the names of its pixel formats without chroma begin.
_GREY = ("gray", "ya", "mono")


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
