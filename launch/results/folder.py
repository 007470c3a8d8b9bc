"""Output folders: what is where, and the rules that keep a user's files safe.

A command removes or replaces only what gfmesh wrote, and only if asked to; and never an input.
It never removes an archive, which may be the only copy of its samples, but moves it aside. Every
refusal comes before the first file is touched.
"""

import fcntl
import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from launch.errors import ScenarioError
from launch.live.taken import close_ranges
from launch.results import provenance
from launch.results.provenance import file_name
from nodes.storage.records import segments

#: The folders of this process's live runs, by inode. It holds a lock on each until it ends.
_locked: set[tuple[int, int]] = set()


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


def _move(folder: Path, files: Iterable[Path], to: Path) -> None:
    """Move files to the same places within another folder."""
    for path in files:
        (target := to / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
        # An archive may be on a disk of its own.
        shutil.move(path, target)
        _remove(folder, [path])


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
        resume: bool = False,
        say: Callable[[str], None] = lambda text: None,
    ) -> "RunFolder":
        """Make `out`, or a new folder under runs/, ready for a run. Other files there are kept.

        `streams` are the ids of a live run's traces. To `resume` one, its archives stay, and the
        other files of its last session move to earlier/. `say` is told of all that moves.
        """
        with _opened(out, stem) as path:
            folder = cls(path)
            folder.lock(hold=bool(streams))
            ours, lasting = provenance.of_run(path), provenance.lasting(path)
            outputs = [folder.summary, folder.windows, folder.report]
            outputs += [folder.description, folder.traffic]
            outputs += [file for name in receivers for file in provenance.of_receiver(path, name)]
            shared = provenance.of_live_run(path, receivers, streams)
            if resume and ours and folder.description not in ours:
                raise ScenarioError(
                    f"--resume: {path} holds results, but not their {folder.description.name}; "
                    "move them away, or choose another --out"
                )
            if resume:
                # Day files of these streams are added to, even if no session names them.
                lasting += [file for file in shared if ".D." in file.name]
            elif streams and lasting and not overwrite:
                raise ScenarioError(
                    f"{path} holds a live run; add --resume to go on with it, choose another "
                    "--out, or add --overwrite to move its archives aside and begin anew"
                )
            check_outputs(path, outputs + shared, ours + lasting, inputs, overwrite or resume)
            parts = [path / "decoded", path / "capture", folder.journals]
            for part in filter(_present, parts):
                part.mkdir(exist_ok=True)
            if resume:
                folder._retire_session(ours, say)
            else:
                folder._set_aside(lasting, say)
            _remove(path, ours)
            for part in parts:
                part.mkdir(exist_ok=True)
            try:
                # Of two runs that want one folder at the same moment, only one can do this.
                folder.description.touch(exist_ok=False)
            except FileExistsError:
                raise _taken(folder.description) from None
        return folder

    def lock(self, hold: bool = True) -> None:
        """Refuse a folder in which another process has a live run, and `hold` it against others."""
        if (inode := _inode(self.path)) in _locked:
            return
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            # Any other error means that the file system has no locks.
            if isinstance(error, BlockingIOError):
                raise ScenarioError(
                    f"a live run is still going in {self.path}; stop it, or choose another --out"
                ) from None
        else:
            if hold:
                _locked.add(inode)
            else:
                os.close(descriptor)

    def _retire_session(self, files: list[Path], say: Callable[[str], None]) -> None:
        """Make a run folder of them in earlier/. If this is cut short, the next call goes on."""
        if self.description not in provenance.descriptions(self.path):
            return
        names = [path.relative_to(self.path) for path in files]
        number = 1
        for last in provenance.sessions(self.path)[-1:]:
            number = int(last.name) + any((last / name).exists() for name in names)
        session = RunFolder(self.path / "earlier" / f"{number:04}")
        session.path.mkdir(parents=True, exist_ok=True)
        # For a replay to score against.
        close_ranges(self.taken, self.kept)
        with suppress(OSError):
            session.kept.symlink_to(Path("..", "..", self.kept.name))
        _move(self.path, files, session.path)
        say(f"The last session's summary, report and capture are now in {session.path}.")

    def _set_aside(self, lasting: list[Path], say: Callable[[str], None]) -> None:
        described = [path.parents[1] for path in provenance.descriptions(self.path)]
        if files := [*lasting, *(session for session in described if session != self.path)]:
            _move(self.path, files, aside := self.new_aside())
            say(f"The earlier run's archives are not deleted: they are now in {aside}.")

    def new_aside(self) -> Path:
        """Make a folder for what is moved out of the way."""
        return _new_folder(self.path / f"replaced-{datetime.now():%Y%m%d-%H%M%S}")

    def release(self) -> None:
        """Give the folder up again, after a run that never started."""
        unused = [path for path in provenance.lasting(self.path) if not path.stat().st_size]
        _remove(self.path, unused + provenance.of_run(self.path))
        own = [] if self.path.resolve() == Path.cwd() else [self.path]
        for part in (self.path / "decoded", self.journals, *own):
            with suppress(OSError):
                part.rmdir()

    def remove_journals(self, receivers: Iterable[str], keep_rings: bool = False) -> None:
        files = [file for name in receivers for file in provenance.journals(self.path, name)]
        files = [file for file in files if not (keep_rings and file.suffix == ".ring")]
        for path in (*files, self.bookmark, self.sent):
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.journals.rmdir()

    def unfinished(self, names: Iterable[str]) -> bool:
        """Whether each of these nodes that has a capture here still has its journal."""
        receivers = (name for name in names if segments(self.capture(name)))
        return self.journals.is_dir() and all(segments(self.journal(name)) for name in receivers)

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
    def sent(self) -> Path:
        """The latest windows of a lab host's live sensors, for when it is restarted."""
        return self.journals / "sent.windows"

    @property
    def kept(self) -> Path:
        """The SDS archive of what live sensors took in."""
        return self.path / "input"

    @property
    def taken(self) -> Path:
        """Where in that archive this session's records are."""
        return self.path / "capture" / "taken.csv"

    def capture(self, receiver: str) -> Path:
        return self.path / "capture" / f"{file_name(receiver)}.capture"

    def journal(self, receiver: str) -> Path:
        return self.journals / f"{file_name(receiver)}.journal"

    def ring(self, receiver: str) -> Path:
        """What a receiver serves over SeedLink."""
        return provenance.ring(self.path, receiver)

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
