"""Luma from compressed pictures: still images through Pillow, containers through PyAV."""

from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nodes.signals.errors import SignalError, blamed_on, listing
from nodes.signals.paths import checked_size
from nodes.signals.video.y4m import Pixels, check_frame_size

STILL_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".webp")
# Pillow goes by content, and some of its other readers start outside programs.
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM", "WEBP", "GIF")


def read_images(name: str, paths: list[Path], notes: list[str]) -> Iterator[Pixels]:
    """The (H, W) luma of every page of every image among `paths`."""
    from PIL import Image, ImageOps, ImageSequence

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
            for stored in ImageSequence.Iterator(image):
                check_frame_size(str(path), *stored.size)
                page = ImageOps.exif_transpose(stored) or stored
                size = size or page.size
                if page.size != size:
                    raise SignalError(
                        f"{path}: is {page.width}x{page.height}, but {images[0].name} is "
                        f"{size[0]}x{size[1]}; give source.video images of one size"
                    )
                yield _image_luma(page, path, notes)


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
) -> tuple[Iterator[Pixels], Fraction | None, int]:
    """The luma frames, rate and stated length of the first video stream. `stack` closes it."""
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

    def frames() -> Iterator[Pixels]:
        count = 0
        try:
            for frame in container.decode(stream):
                check_frame_size(name, frame.width, frame.height)
                if frame.is_corrupt and (note := f"{name} has damaged frames") not in notes:
                    notes.append(note)
                yield _frame_luma(frame)
                count += 1
        except av.FFmpegError:
            if not count:
                raise
            notes.append(f"{name} is damaged: what follows frame {count} is left out")
        else:
            if count < stream.frames:
                notes.append(f"{name} lists {stream.frames} frames, of which {count} decode")

    return frames(), Fraction(rate.numerator, rate.denominator) if rate else None, stream.frames


def _frame_luma(frame: Any) -> Pixels:
    # Converting YUV to grey would stretch studio range, so the stored plane is taken as it is.
    if not frame.format.components[0].is_luma or frame.format.has_palette:
        frame = frame.reformat(format="gray")
    elif frame.format.name != "gray" and not (
        frame.format.is_planar and frame.format.components[0].bits == 8
    ):
        frame = frame.reformat(format="gray" if "gray" in frame.format.name else "yuv420p")
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8).reshape(-1, abs(plane.line_size))
    return rows[: frame.height, : frame.width][:: 1 if plane.line_size > 0 else -1].copy()
