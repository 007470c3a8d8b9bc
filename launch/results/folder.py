"""Output folders: what is where, and the rules that keep a user's files safe.

A command removes or replaces only what gfmesh wrote, and only if asked to; and never an input.
Every refusal comes before the first file is touched.
"""

import itertools
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from launch.errors import ScenarioError
from launch.results import provenance
from launch.results.provenance import file_name


def check_outputs(
    folder: Path,
    outputs: Iterable[Path],
    ours: Collection[Path],
    inputs: Iterable[Path],
    overwrite: bool,
) -> None:
    """Refuse to write `outputs` in `folder`, in place of `ours`, if anything would be lost."""
    outputs = list(outputs)
    _spare_inputs(folder, [*outputs, *ours], inputs)
    for path in outputs:
        if _present(path) and path not in ours:
            raise ScenarioError(
                f"{path} exists, and gfmesh did not write it; move it, or choose another --out"
            )
    if ours and not overwrite:
        raise _taken(next((path for path in outputs if path in ours), next(iter(ours))))


def _spare_inputs(folder: Path, touched: list[Path], inputs: Iterable[Path]) -> None:
    # By inode, so that neither a link nor the case of a name hides an input.
    existing = {_inode(path): path for path in touched if path.exists()}
    for source in filter(Path.exists, inputs):
        if _inode(source) in existing:
            raise ScenarioError(
                f"{existing[_inode(source)]} is an input of this command, and an output would "
                "replace it; choose another --out"
            )
        if source.is_dir() and folder.resolve() in (within := source.resolve()).parents:
            for path in touched:
                if path.resolve().is_relative_to(within):
                    raise ScenarioError(
                        f"{path} would be written among this command's inputs in {source}; "
                        "choose another --out"
                    )


def _inode(path: Path) -> tuple[int, int]:
    facts = path.stat()
    return facts.st_dev, facts.st_ino


def _present(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _taken(path: Path | str) -> ScenarioError:
    return ScenarioError(f"{path} exists already; choose another --out, or add --overwrite")


@contextmanager
def _opened(out: Path | None, stem: str) -> Iterator[Path]:
    """Yield `out`, or a new folder under runs/, and put the file system's refusals in words."""
    try:
        if out is None:
            out = _new_folder(Path("runs") / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}")
        out.mkdir(parents=True, exist_ok=True)
        yield out
    except OSError as error:
        misfit = isinstance(error, FileExistsError | NotADirectoryError)
        cause = f"{error.filename} is a file" if misfit else error.strerror
        raise ScenarioError(
            f"cannot write to {out or 'runs'}: {cause}; choose another --out"
        ) from None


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


def _remove(folder: Path, files: Iterable[Path]) -> None:
    """Remove files, and each folder within `folder` that they leave empty."""
    for path in files:
        path.unlink(missing_ok=True)
        with suppress(OSError):
            for parent in path.relative_to(folder).parents[:-1]:
                (folder / parent).rmdir()


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def claim(
        cls,
        out: Path | None,
        stem: str,
        overwrite: bool = False,
        *,
        receivers: Collection[str] = (),
        inputs: Iterable[Path] = (),
        streams: Collection[str] = (),
    ) -> "RunFolder":
        """Make `out`, or a new folder under runs/, ready for a run. Other files there are kept.

        `streams` are the ids of a live run's traces.
        """
        with _opened(out, stem) as path:
            folder, ours = cls(path), provenance.of_run(path)
            outputs = [folder.summary, folder.windows, folder.report]
            outputs += [folder.description, folder.traffic]
            outputs += [file for name in receivers for file in provenance.of_receiver(path, name)]
            outputs += provenance.of_live_run(path, receivers, streams)
            check_outputs(path, outputs, ours, inputs, overwrite)
            parts = [path / "decoded", path / "capture", folder.journals]
            for part in filter(_present, parts):
                part.mkdir(exist_ok=True)
            _remove(path, ours)
            for part in parts:
                part.mkdir(exist_ok=True)
            try:
                # Of two runs that want one folder at the same moment, only one can do this.
                folder.description.touch(exist_ok=False)
            except FileExistsError:
                raise _taken(folder.description) from None
        return folder

    def release(self) -> None:
        """Give the folder up again, after a run that never started."""
        _remove(self.path, provenance.of_run(self.path))
        own = [] if self.path.resolve() == Path.cwd() else [self.path]
        for part in (self.path / "decoded", self.journals, *own):
            with suppress(OSError):
                part.rmdir()

    def remove_journals(self, receivers: Iterable[str]) -> None:
        files = [file for name in receivers for file in provenance.journals(self.path, name)]
        for path in (*files, self.bookmark):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.journals.rmdir()

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def windows(self) -> Path:
        return self.path / "windows.csv"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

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

    @property
    def bookmark(self) -> Path:
        """How far the outputs had got when the journals' start was last dropped."""
        return self.journals / "bookmark.json"

    @property
    def kept(self) -> Path:
        """The SDS archive of what live sensors took in."""
        return self.path / "input"

    def capture(self, receiver: str) -> Path:
        return self.path / "capture" / f"{file_name(receiver)}.capture"

    def journal(self, receiver: str) -> Path:
        return self.journals / f"{file_name(receiver)}.journal"

    def decoded(self, receiver: str, suffix: str) -> Path:
        return self.path / "decoded" / f"{file_name(receiver)}{suffix}"

    def archive(self, receiver: str) -> Path:
        """A live receiver's SDS archive."""
        return self.path / "archive" / file_name(receiver)


def claim_sweep(
    out: Path | None, stem: str, overwrite: bool, plots: Iterable[str], inputs: Iterable[Path]
) -> Path:
    """Make a folder ready for a sweep. Without `overwrite`, an earlier one is kept, to go on."""
    with _opened(out, stem) as folder:
        names = ["points/done.records", "points/lock", "sweep.csv", "sweep.json", *plots]
        outputs = [folder / name for name in names]
        ours = list(filter(_present, outputs)) if provenance.is_sweep(folder) else []
        check_outputs(folder, outputs, ours, inputs, overwrite or outputs[0] in ours)
        if overwrite:
            _remove(folder, ours)
        (folder / "points").mkdir(exist_ok=True)
    return folder


@contextmanager
def staged(
    out: Path | None, stem: str, main: str, overwrite: bool, inputs: Iterable[Path] = ()
) -> Iterator[tuple[Path, Path]]:
    """Yield a folder to write files in, and the one that they move to when all has gone well.

    `main` is the page by which earlier results are known, before any work is done. Its title
    must begin with "gfmesh".
    """
    inputs = list(inputs)
    with _opened(out, stem) as folder:
        ours = provenance.of_page(folder / main)
        check_outputs(folder, [folder / main], ours, inputs, overwrite)
        stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    try:
        yield stage, folder
    except BaseException:
        shutil.rmtree(stage)
        raise
    written = sorted(stage.iterdir())
    provenance.list_in_page(stage / main, written)
    try:
        check_outputs(folder, (folder / path.name for path in written), ours, inputs, overwrite)
    except ScenarioError as error:
        raise ScenarioError(f"{error}. The results are in {stage}") from None
    _remove(folder, ours)
    for path in written:
        path.replace(folder / path.name)
    stage.rmdir()


def claim_scenario_file(out: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    """Refuse to write a scenario over an input, over data of any kind, or over another unasked."""
    ours = [out] if provenance.is_scenario(out) else []
    check_outputs(out.parent, [out], ours, inputs, overwrite)
