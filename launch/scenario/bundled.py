"""The scenarios that come with gfmesh."""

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
