"""The user's clips, or generated scenes, cast in the parts that the paper's clips play.

Of two copies, the one with fewer repeated pixels is used. Fig. 11 needs 24 frames, Fig. 12 needs
12, and the others need 3. Frames larger than 176×144 are cropped at the centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError
from scipy.ndimage import gaussian_filter, map_coordinates

from gfcore.arrays import Symbols
from launch.errors import one_line
from launch.readers.access import blamed_on
from launch.readers.settings import SourceSettings
from launch.readers.video import read_clip
from nodes.errors import SignalError

_CLIP_SUFFIXES = (
    *(".y4m", ".yuv", ".i420", ".raw", ".qcif", ".cif"),
    *(".mp4", ".m4v", ".mkv", ".mov", ".avi", ".webm", ".mpg", ".mpeg", ".264", ".h264"),
)
#: The paper's frame size. Larger frames are cropped to it, which bounds the time.
QCIF = (144, 176)
#: The frames of Fig. 11, which is the most that any experiment takes from a clip's start.
LONGEST = 24
#: Fig. 10 takes Silent's frames 208 to 210.
_BUSY_FRAMES = slice(207, 210)
#: Past this share of unchanged pixels a clip flatters every decoder. A camera's noise leaves fewer.
_SUSPECT = 1 / 3


@dataclass(frozen=True)
class Footage:
    name: str
    #: (frames, height, width), 8 bits.
    frames: Symbols

    @property
    def repeated(self) -> float:
        """The share of pixels that equal the previous frame's."""
        return float((self.frames[1:] == self.frames[:-1]).mean())

    @property
    def flattering(self) -> bool:
        return self.repeated > _SUSPECT

    def first(self, count: int) -> "Footage":
        return replace(self, frames=self.frames[:count])

    def __str__(self) -> str:
        count, height, width = self.frames.shape
        caveat = ": a heavily compressed or noiseless copy, which flatters every decoder"
        return (
            f"{self.name} ({count} frames of {width}×{height}; {self.repeated:.0%} of pixels equal "
            f"the previous frame's{caveat if self.flattering else ''})"
        )


@dataclass(frozen=True)
class Cast:
    """The footage for each experiment."""

    #: Three frames each: Silent's first, Silent's 208th, and Foreman's first.
    calm: Footage
    busy: Footage
    moving: Footage
    #: 24 frames of Silent, and 12 of Container.
    long: Footage
    steady: Footage


def read_footage(
    paths: Sequence[Path], size: str | None = None, crop: tuple[int, int] = QCIF
) -> list[Footage]:
    """Read files and folders of clips, cropped at the centre. Raises only `SignalError`."""
    footage = []
    for path in (clip for given in paths for clip in _clips_in(given)):
        try:
            settings = SourceSettings.model_validate(
                {"video": path, "size": size, "frames": _frames_wanted(path.name)}
            )
        except ValidationError:
            raise SignalError(
                f'--size: "{one_line(size)}" is not a frame size such as 176x144'
            ) from None
        try:
            frames = read_clip(settings).frames
        except SignalError as error:
            raise SignalError(str(error).replace("source.size", "--size")) from error
        if len(frames) < 3:
            raise SignalError(f"{path}: the experiments need 3 frames, and it has {len(frames)}")
        top, left = (
            max(side - most, 0) // 2 for side, most in zip(frames.shape[1:], crop, strict=True)
        )
        cropped = frames[:, top : top + crop[0], left : left + crop[1]].copy()
        note = "" if cropped.shape == frames.shape else ", cropped"
        footage.append(Footage(one_line(path.name or path.resolve().name) + note, cropped))
    return footage


def cast(footage: Sequence[Footage], size: tuple[int, int] = QCIF) -> Cast:
    """Give each part to the paper's own clip, else to another, else to a generated scene."""
    excerpts = [clip for clip in footage if "silent" in clip.name.lower() and "208" in clip.name]
    whole = [clip for clip in footage if not any(clip is other for other in excerpts)] or footage

    def choose(title: str, count: int, place: int = 0) -> Footage:
        able = [clip for clip in whole if len(clip.frames) >= count]
        if named := [clip for clip in able if title.lower() in clip.name.lower()]:
            return min(named, key=lambda clip: clip.first(count).repeated)
        clip = able[place % len(able)] if able else _generated(size, pan=title == "Foreman")
        return replace(clip, name=f"{clip.name}, standing in for {title}")

    silent = choose("Silent", 3)
    return Cast(
        calm=silent.first(3),
        busy=excerpts[0].first(3) if excerpts else _busiest(silent),
        moving=choose("Foreman", 3, place=1).first(3),
        long=choose("Silent", LONGEST).first(LONGEST),
        steady=choose("Container", 12, place=2).first(12),
    )


def _clips_in(path: Path) -> list[Path]:
    """A folder's clips. A folder without any is itself one clip, made of images."""
    with blamed_on(path):
        inside = sorted(path.iterdir()) if path.is_dir() else []
    visible = [file for file in inside if not file.name.startswith(".")]
    return [file for file in visible if file.suffix.lower() in _CLIP_SUFFIXES] or [path]


def _frames_wanted(name: str) -> int:
    return _BUSY_FRAMES.stop if "silent" in name.lower() else LONGEST


def _busiest(clip: Footage) -> Footage:
    """The paper's three frames if the clip has them, else the three that change most."""
    start = _BUSY_FRAMES.start
    if len(clip.frames) < _BUSY_FRAMES.stop:
        changes = np.abs(np.diff(clip.frames.astype(float), axis=0)).mean(axis=(1, 2))
        start = int((changes[1:] + changes[:-1]).argmax())
    return Footage(
        f"frames {start + 1} to {start + 3} of {clip.name}", clip.frames[start : start + 3]
    )


def _generated(size: tuple[int, int], pan: bool) -> Footage:
    """A textured ball that gathers speed over textured ground, with a camera's noise."""
    rng = np.random.default_rng(0)
    ground, ball = (
        sum(scale**1.5 * gaussian_filter(noise, scale, mode="wrap") for scale in (1, 3, 9))
        for noise in rng.normal(0, 36, (2, 256, 256))
    )
    y, x = np.indices(size, float)
    frames = []
    for time in range(LONGEST):
        camera = 1.4 * time * pan
        down, right = y - size[0] / 2, x - size[1] / 4 - 0.3 * time - size[1] * (time / 36) ** 2
        behind = 100 + map_coordinates(
            ground, [y + camera / 3, x + camera], order=1, mode="grid-wrap"
        )
        before = 170 + map_coordinates(ball, [down, right], order=1, mode="grid-wrap")
        frames.append(np.where(np.hypot(down, right) < size[0] / 4, before, behind))
    noisy = np.array(frames) + rng.normal(0, 1.0, (LONGEST, *size))
    name = f"a generated scene with a {'panning' if pan else 'still'} camera"
    return Footage(name, np.clip(np.rint(noisy), 0, 255).astype(np.uint8))
