"""The size of FLAC's frames, from the flac program."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from gfcore.arrays import Floats


def flac_frames(windows: Floats) -> Sequence[int]:
    """The bytes of each window's frame, at FLAC's best and in the narrowest samples."""
    top = max(windows.max(), -windows.min() - 1)
    width = next(width for width in (1, 2, 3, 4) if top < 2 ** (8 * width - 1))
    raw = windows.astype("<i4").reshape(-1, 1).view("u1")[:, :width].tobytes()
    options = f"-sf8ep --lax -l 32 -r 8 -b {windows.shape[1]} --bps={8 * width} --channels=1 "
    options += "--force-raw-format --endian=little --sign=signed --sample-rate=44100 -o a.flac -"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["flac", *options.split()], input=raw, cwd=folder, check=True)
        subprocess.run(["flac", "-sfa", "a.flac"], cwd=folder, check=True)
        analysis = Path(folder, "a.ana").read_text()
    return [int(bits) // 8 for bits in re.findall(r"^frame=.*?bits=(\d+)", analysis, re.M)]
