"""What `import gfmesh` hands back: a folder of outputs, read into Python's types."""

import html
import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from launch.api.arguments import PathLike, as_path
from launch.errors import ScenarioError, suggestion

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from obspy import Stream

    from launch.studies.sweep import Swept

#: Holders of temporary folders whose path a user has seen, and may have kept.
_until_exit: set["Place"] = set()


class Place:
    """Where outputs go: the folder given, or a temporary one that goes when nothing needs it."""

    def __init__(self, out: PathLike | None) -> None:
        self.path = as_path(out) or Path(tempfile.mkdtemp(prefix="gfmesh-"))
        self._removal = None
        if out is None:
            self._removal = weakref.finalize(self, _remove, self.path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy may outlive this process, so the folder is left to the system's cleaning.
        if self._removal:
            self._removal.detach()
        return Place, (self.path,)

    def shown(self) -> Path:
        if self._removal:
            _until_exit.add(self)
        return self.path


def _remove(path: Path, owner: int) -> None:
    # A forked process has a copy of every object, and may well drop it.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class Result:
    """The outputs of a run, a simulation or a replay. In a notebook it shows its report."""

    def __init__(self, place: Place, summary: dict[str, Any], held: Sequence[object]) -> None:
        #: All of summary.json.
        self.summary = summary
        self._place = place
        # A replay scores against the signals that were given in memory.
        self._held = held

    @property
    def folder(self) -> Path:
        """The run's folder. Without `out` it is temporary, and lasts until Python exits."""
        return self._place.shown()

    @property
    def report(self) -> Path:
        """The path of report.html."""
        return self.folder / "report.html"

    @cached_property
    def windows(self) -> list[dict[str, Any]]:
        """The rows of windows.csv, with numbers as numbers and None for empty cells."""
        from launch.results.windows import read_windows

        return read_windows(self._place.path / "windows.csv")

    def stream(self, receiver: str | None = None) -> "Stream":
        """What a receiver decoded, with gaps where windows were lost. One of several is named."""
        import obspy

        path = self._decoded(receiver, ".mseed")
        if not path.stat().st_size:
            return obspy.Stream()
        # Given a name, ObsPy would take brackets in it for a pattern.
        with path.open("rb") as file:
            return obspy.read(file, "MSEED")

    def frames(self, receiver: str | None = None) -> "NDArray[np.uint8]":
        """The video that a receiver decoded: (frames, height, width)."""
        from launch.readers.video import parse_y4m

        return parse_y4m(self._decoded(receiver, ".y4m").read_bytes()).frames

    def __str__(self) -> str:
        """The summary that the command prints."""
        from launch.console import summary_text

        return summary_text(self.summary)

    def __repr__(self) -> str:
        from launch.results.wording import deliveries

        summary = self.summary
        counts = ", ".join(f"{count:,} {status}" for status, count in summary["status"].items())
        parts = [*deliveries(summary), counts, *(f"warning: {w}" for w in summary["warnings"])]
        return f"<gfmesh.Result of {summary['mode']}: {'; '.join(parts)}>"

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles and the notebook's apart.
        page = html.escape((self._place.path / "report.html").read_text(encoding="utf-8"))
        style = "width: 100%; height: 720px; border: 0; background: white; resize: vertical"
        return f'<div><iframe title="gfmesh report" style="{style}" srcdoc="{page}"></iframe></div>'

    def _decoded(self, receiver: str | None, suffix: str) -> Path:
        from launch.results.folder import RunFolder

        names = list(self.summary["receivers"])
        if receiver is None and len(names) == 1:
            receiver = names[0]
        if receiver is None or receiver not in names:
            wrong = f'no receiver "{receiver}"{suggestion(receiver, names)}; ' if receiver else ""
            raise ScenarioError(f"{wrong}name one of the receivers: {', '.join(names)}")
        path = RunFolder(self._place.path).decoded(receiver, suffix)
        if not path.exists():
            raise ScenarioError(
                f"{path.name} is not among the outputs; stream() is for waveforms, and frames() "
                "for video"
            )
        return path


class SweepResult:
    """The outputs of a sweep. It prints as a table, and in a notebook shows its plots too."""

    def __init__(self, place: Place, swept: "Swept") -> None:
        #: The rows of sweep.csv: one for each point, seed and receiver.
        self.rows = swept.rows
        #: What the plots would not show, such as a decoder that failed.
        self.warnings = swept.warnings
        self._place, self._plots, self._text = place, swept.plots, swept.text

    @property
    def folder(self) -> Path:
        """The sweep's folder. Without `out` it is temporary, and lasts until Python exits."""
        return self._place.shown()

    def __str__(self) -> str:
        """The table that the command prints."""
        return self._text

    def __repr__(self) -> str:
        from launch.studies.sweep.text import delivered

        warnings = (f"warning: {warning}" for warning in self.warnings)
        parts = [*delivered(self.rows), f"{len(self.rows):,} rows", *warnings]
        return f"<gfmesh.SweepResult: {'; '.join(parts)}>"

    def _repr_html_(self) -> str:
        from base64 import b64encode

        return f"<pre>{html.escape(str(self))}</pre>" + "".join(
            f'<img alt="{name}" height="300" src="data:image/png;base64,{data.decode()}">'
            for name in self._plots
            for data in [b64encode((self._place.path / name).read_bytes())]
        )
