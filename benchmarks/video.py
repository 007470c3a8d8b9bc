"""Three frames from two packets a patch: each decoder at its best z, beside uncoded sending.

python -m benchmarks.video DATA_DIR
"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gfcore import make_field
from gfcore.packing import packed_size
from gfcore.video import warm_up
from launch.studies.paper.clips import Footage, read_footage
from launch.studies.paper.trials import PIXEL_BITS, Window, pooled_psnr, seeds
from nodes.errors import SignalError

FRAMES, RANK = 3, 2
#: The model decoder should reach this PSNR, and pass the paper's decoder by this margin, in dB.
TARGET, MARGIN = 27.0, 6.0
#: The decoder, the field, and whether motion notes are sent.
CASES = (
    ("similarity", "binary", True),
    ("similarity", "binary", False),
    ("mle", "binary", False),
    ("model", "binary", True),
    ("model", "prime", True),
    ("model", "prime", False),
)
DEFAULT = "model, prime, motion"
#: A window whose solution set must be searched, and the field, rank and z for one draw of it.
LONG = 12
LONG_CASES = (("prime", 10, 0), ("prime", 8, 3), ("binary", 8, 3))


@dataclass(frozen=True)
class Measurement:
    psnr: float
    discard_bits: int
    #: CPU seconds to decode the three frames.
    seconds: float
    #: The bytes of motion notes in a packet, as a share of its payload's.
    side_share: float

    def __str__(self) -> str:
        return f"{self.psnr:.1f} (z = {self.discard_bits})"


def measure(window: Window, decoder: str, rank: int, draws: int) -> Measurement:
    """Errors are pooled over the draws of the coefficients."""
    z, grid = PIXEL_BITS - window.field.bits, window.grid
    errors, seconds = [], 0.0
    for draw in range(draws):
        bases = window.innovative(seeds(draw)("benchmark", z), rank)
        start = time.process_time()
        errors.append(float(window.decode(decoder, bases).errors.mean()))
        seconds += (time.process_time() - start) / draws
    side = sum(len(note) for notes in window.notes for note in notes.values())
    payload = sum(packed_size(window.field, grid.pixels(patch)) for patch in range(grid.count))
    return Measurement(pooled_psnr(errors), z, seconds, side / payload)


def uncoded(footage: Footage, draws: int) -> tuple[float, float]:
    """The PSNR when each patch loses one of its frames: repeated, and concealed by the model."""
    window, repeated, concealed = Window(footage.frames, 0), [], []
    grid, unit = window.grid, np.eye(FRAMES, dtype=np.int64)
    for draw in range(draws):
        missing = seeds(draw)("uncoded").integers(FRAMES, size=grid.count)
        output = footage.frames.astype(float)
        for patch, frame in enumerate(missing):
            pixels = grid.cut(output, patch)
            # The first frame has none before it, and takes the next.
            pixels[frame] = pixels[abs(frame - 1)]
            grid.paste(output, patch, pixels)
        repeated.append(float(((output - footage.frames) ** 2).mean()))
        bases = [window.mix(p, np.delete(unit, frame, axis=0)) for p, frame in enumerate(missing)]
        concealed.append(float(window.decode("model", bases).errors.mean()))
    return pooled_psnr(repeated), pooled_psnr(concealed)


def column(clip: Footage, draws: int) -> dict[str, str]:
    """One clip's cells, by row."""
    footage = clip.first(FRAMES)
    curves = {
        f"{decoder}, {kind}, {'motion' if motion else 'zero motion'}": [
            measure(Window(footage.frames, z, kind, motion), decoder, RANK, draws)
            for z in range(PIXEL_BITS)
        ]
        for decoder, kind, motion in CASES
    }
    best = {name: max(curve, key=lambda point: point.psnr) for name, curve in curves.items()}
    papers = max(point.psnr for name, point in best.items() if name.startswith("similarity"))
    model, whole = best[DEFAULT], curves[DEFAULT][0]
    repeated, concealed = uncoded(footage, draws)
    reached = model.psnr >= max(TARGET, papers + MARGIN)
    cells = {
        "pixels equal to the previous frame's": f"{footage.repeated:.0%}",
        **{name: str(point) for name, point in best.items()},
        f"{DEFAULT}, z = 0": f"{whole.psnr:.1f}",
        "uncoded, frame repeated": f"{repeated:.1f}",
        "uncoded, concealed by model": f"{concealed:.1f}",
        f"{DEFAULT}: over the better similarity": f"{model.psnr - papers:+.1f}",
        f"at least {TARGET:g} dB and {MARGIN:+g} dB": "holds" if reached else "MISSED",
        "notes, as a share of the payload": f"{model.side_share:.0%}",
        "CPU seconds: at the best z, at z = 0": f"{model.seconds:.1f}, {whole.seconds:.1f}",
    }
    for kind, rank, z in LONG_CASES:
        cell = ""
        if len(clip.frames) >= LONG:
            point = measure(Window(clip.frames[:LONG], z, kind), "model", rank, 1)
            cell = f"{point.psnr:.1f} in {point.seconds:.1f} s"
        cells[f"model, {kind}, {rank} of {LONG}, z = {z}"] = cell
    return cells


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.video", description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="clips, or a folder of them")
    parser.add_argument("--draws", type=int, default=5, choices=range(1, 101), metavar="N")
    options = parser.parse_args(arguments)
    paths = [path / "video" if (path / "video").is_dir() else path for path in options.data]
    try:
        clips = read_footage(paths)
    except SignalError as error:
        parser.error(str(error))
    for kind in ("binary", "prime"):
        warm_up(make_field(kind, PIXEL_BITS))
    columns = [column(footage, options.draws) for footage in clips]
    print("| PSNR, dB |", " | ".join(footage.name for footage in clips), "|")
    print("|---" * (len(clips) + 1) + "|")
    for row in columns[0]:
        print(f"| {row} |", " | ".join(cells[row] for cells in columns), "|")


if __name__ == "__main__":
    main()
