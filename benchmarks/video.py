"""Three frames from two packets a patch: each decoder at its best z, beside uncoded sending.

python -m benchmarks.video DATA_DIR

Last figures follow.

The list gives the PSNR in dB of the first three frames of each clip, when each patch gets two
packets of three. The best z is in brackets, and errors are pooled over five draws of the
coefficients. † marks a heavily compressed copy, which flatters every decoder.

Each line lists raw Foreman, Carphone, Foreman†, Silent†, Silent 208–210† and Container†.

- binary, motion, `similarity`: 18.2 (6), 18.1 (6), 20.2 (6), 31.5 (3), 20.3 (5), 35.9 (1).
- binary, no motion, `similarity`: 17.6 (6), 18.5 (6), 19.5 (6), 24.0 (5), 19.3 (5), 25.7 (4).
- binary, no motion, `mle`: 18.7 (5), 20.4 (5), 21.2 (4), 32.1 (3), 22.3 (5), 30.9 (3).
- binary, motion, `model`: 37.0 (3), 33.4 (3), 42.0 (2), 52.6 (0), 42.1 (1), 52.1 (0).
- prime, motion, `model`: 35.3 (3), 34.0 (3), 39.8 (3), 50.7 (1), 41.2 (2), 50.3 (1).
- prime, no motion, `model`: 25.2 (5), 28.3 (4), 28.7 (4), 43.4 (2), 28.3 (3), 37.4 (2).
- prime, motion, z = 0, `model`: 25.2, 24.9, 32.2, 45.9, 31.3, 46.4.
- uncoded, 8 bits, frame repeated: 29.3, 33.4, 34.3, 48.5, 33.9, 48.6.
- uncoded, 8 bits, motion, `model` conceals: 31.7, 34.7, 36.9, 50.9, 36.3, 43.6.
- Pixels equal to the previous frame's: 17%, 23%, 44%, 83%, 64%, 86%.

The comparison is at equal packets: a coded payload has 8 − z bits a pixel, and an uncoded one has
8. At the best z of the prime rows, motion vectors add 7% to 10% to a payload, and `model` takes 0.1
to 0.5 s for the three frames. At z = 0 it takes up to 1.3 s.

For twelve frames with motion vectors, in one draw, `model` takes 0.7 to 4.4 s and gives:

    Field   Equations  z  Carphone  Foreman†  Silent†   Container†
    prime   10 of 12   0  35.5      49.3      no error  no error
    prime   8 of 12    3  33.4      38.6      40.6      40.7
    binary  8 of 12    3  31.0      36.7      39.7      35.5

The decoder has one set of constants. Those of the prior were fitted on later frames of Carphone and
Foreman† and on Silent 208–210†. Those of the search and of concealment were chosen on the clips
above. Times are CPU time on one core of the test machine. The benchmark crops larger clips to QCIF.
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
    usage = __doc__.partition("\n\nLast figures")[0]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.video", description=usage)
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
