"""A run's folder: what is where, and the rule that nothing in it is overwritten unasked."""

import itertools
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from launch.errors import ScenarioError

_OUTPUTS = ("decoded", "capture", ".journal", "windows.csv", "summary.json", "report.html")


def file_name(name: str) -> str:
    """A node's name, with all that a file system could read as more than text escaped as %XX."""
    unsafe = r'[\x00-\x1f\x7f/\\:*?"<>|%]|^\.'
    return re.sub(unsafe, lambda match: f"%{ord(match[0]):02X}", name)


def claim_folder(out: Path | None, stem: str, outputs: tuple[str, ...], overwrite: bool) -> Path:
    """Make `out`, or a new folder under runs/, ready for `outputs`. Other files there are kept."""
    try:
        if out is None:
            out = _new_folder(Path("runs") / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}")
        out.mkdir(parents=True, exist_ok=True)
        for path in (out / name for name in outputs):
            if not (path.exists() or path.is_symlink()):
                continue
            if not overwrite:
                raise FileExistsError(0, "", str(path))
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()
        # Of two runs that want one folder at the same moment, only one can do this.
        (out / outputs[0]).mkdir()
    except OSError as error:
        if isinstance(error, FileExistsError) and out is not None and out.is_dir():
            raise _taken(error.filename) from None
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ScenarioError(
            f"cannot write to {out or 'runs'}: {cause}; choose another --out"
        ) from None
    return out


@contextmanager
def staged(out: Path | None, stem: str, main: str, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """Yield a folder to write in, and the one that its files move to when all has gone well.

    `main` is the file by which earlier results are known, before any work is done.
    """
    if out is not None and (out / main).exists() and not overwrite:
        raise _taken(out / main)
    folder = claim_folder(out, stem, (".partial",), overwrite=True)
    stage = folder / ".partial"
    try:
        yield stage, folder
    except BaseException:
        shutil.rmtree(stage)
        raise
    for path in sorted(stage.iterdir()):
        if (folder / path.name).exists() and not overwrite:
            raise ScenarioError(f"{folder / path.name} exists already; the results are in {stage}")
    for path in sorted(stage.iterdir()):
        path.replace(folder / path.name)
    stage.rmdir()


def _taken(path: Path | str) -> ScenarioError:
    return ScenarioError(f"{path} exists already; choose another --out, or add --overwrite")


def _new_folder(wanted: Path) -> Path:
    wanted.parent.mkdir(exist_ok=True)
    for number in itertools.count(1):
        path = wanted if number == 1 else wanted.with_name(f"{wanted.name}-{number}")
        try:
            path.mkdir()
        except FileExistsError:
            continue
        break
    return path


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def claim(cls, out: Path | None, stem: str, overwrite: bool = False) -> "RunFolder":
        folder = cls(claim_folder(out, stem, _OUTPUTS, overwrite))
        (folder.path / "capture").mkdir()
        folder.journals.mkdir()
        return folder

    def release(self) -> None:
        """Give the folder up again, after a run that never started."""
        for name in _OUTPUTS[:3]:
            shutil.rmtree(self.path / name, ignore_errors=True)
        if not any(self.path.iterdir()) and self.path.resolve() != Path.cwd():
            self.path.rmdir()

    @property
    def description(self) -> Path:
        return self.path / "capture" / "run.json"

    @property
    def traffic(self) -> Path:
        return self.path / "capture" / "traffic.json"

    @property
    def journals(self) -> Path:
        """Where receivers keep decoded windows until the run's outputs are written."""
        return self.path / ".journal"

    def capture(self, receiver: str) -> Path:
        return self.path / "capture" / f"{file_name(receiver)}.capture"

    def journal(self, receiver: str) -> Path:
        return self.journals / f"{file_name(receiver)}.journal"

    def decoded(self, receiver: str, suffix: str) -> Path:
        return self.path / "decoded" / f"{file_name(receiver)}{suffix}"
