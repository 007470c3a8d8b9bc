"""The scenarios that come with gfmesh.

Three of them are experiments. These are their last results, with each setting given by `--set`.
Simulated shares of full rank are over 4,000 generations.

- `line` has five hops at 20% loss, and 12 packets for 8 sources in GF(256). Its share is 0.677,
  where theory gives 0.68. With `relay.scheme=forward` it is 0.016, for 0.017. Adding
  `coding.bits=1`, `network.loss=0`, `relay.budget=8` and `relay.redraw=false` sends 8 random
  packets in GF(2), and gives 0.290, for 0.289.
- `butterfly` gives 0.997 at either receiver, where theory gives 256/257 = 0.996. With
  `coding.scheme=uncoded` it gives 1 at one receiver and 0 at the other, as theory does.
- `storm`, over seeds 1 to 10, gives 14 to 21 dB from the last relay's 290,000 bytes. It finds 61 to
  62 of 62 triggers, and none is false. With `coding.scheme=dense`, `coding.layers=none` and
  `relay.redundancy=0.25`, it gives 1 to 4 dB from 296,000 bytes. It then finds 31 to 61 triggers,
  and 0 to 39 false ones.
"""

from itertools import takewhile
from pathlib import Path

BUNDLED = Path(__file__).parents[1] / "bundled"


def bundled_files() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def scenarios() -> dict[str, str]:
    """The name of each bundled scenario, with a sentence on what it is."""
    return {name: _first_sentence(path) for name, path in bundled_files().items()}


def _first_sentence(path: Path) -> str:
    lines = path.read_text(encoding="utf-8").splitlines()
    comment = " ".join(line.lstrip("# ") for line in takewhile(lambda x: x[:1] == "#", lines))
    return comment.partition(". ")[0].removesuffix(".") + "."
