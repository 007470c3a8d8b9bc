"""Parses uncompressed planar video: YUV4MPEG2, and raw I420, which is the same without headers."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from launch.errors import one_line
from launch.readers.limits import MAX_FRAME_SIDE
from nodes.errors import SignalError

Pixels: TypeAlias = NDArray[np.uint8]

SIGNATURE = b"YUV4MPEG2"
FULL_RANGE, _STUDIO_RANGE = b"XCOLORRANGE=FULL", b"XCOLORRANGE=LIMITED"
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
    full_range = FULL_RANGE in words or (chroma == "mono" and _STUDIO_RANGE not in words)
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
