"""What scoring and the report need of a medium."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, BinaryIO, Protocol

from gfcore.arrays import Floats, Ints
from launch.results.scoring.triggers import Trigger
from nodes.specs import DecodeSpec

if TYPE_CHECKING:
    from launch.results.scoring.scored import Scored

#: The stretch that a live run's charts show, in seconds.
LIVE_SPAN = 300.0


@dataclass(frozen=True)
class Words:
    #: The score's name in the outputs.
    measure: str
    suffix: str
    #: What `source.sources` counts, and what its clusters are called.
    sources: str
    clusters: str
    #: What a lost window is scored as.
    blank: str


class Writer(Protocol):
    """Appends generations, in order, to a receiver's file in decoded/."""

    def add(self, scored: "Scored") -> None: ...

    @property
    def written(self) -> int:
        """The generation before which nothing is held back."""

    def close(self) -> None: ...


class Watcher(Protocol):
    """Follows the generations in order, for the summary or the report."""

    def add(self, scored: "Scored") -> None: ...

    def close(self) -> dict[str, Any]: ...


class Output(Protocol):
    words: Words
    #: What `coding.range` is where the scenario leaves it open.
    default_range: object
    #: The ids under which its signals are archived.
    streams: set[str]

    def facts(self) -> dict[str, Any]:
        """Its part of the summary's `source`."""

    def row_names(self) -> list[str]:
        """The rows of the status chart."""

    def rows(self, cluster: int, generation: int) -> list[int]:
        """The row of each source."""

    def labels(self, cluster: int, generation: int) -> list[tuple[str, str, int]]:
        """Each source's id, and its window's start and length."""

    def lengths(self, cluster: int, generation: int) -> Ints:
        """(N,): the samples that each source's window spans, gaps included."""

    def samples_from(self, generation: int) -> int:
        """The sum of `lengths` from this generation to the end of a recording."""

    def blank(self, cluster: int, truth: Floats | None, output: Floats) -> Floats:
        """(N, 1): what stands in where there is no output. Each cluster's windows come in turn."""

    def reference(self, samples: Floats, blank: Floats) -> Floats:
        """(N,): the sums of squares with which errors are compared."""

    def writer(self, file: BinaryIO, settings: DecodeSpec, first: int) -> Writer:
        """`file` holds the generations before `first`."""

    def judges(self, trigger: Trigger) -> list[Watcher]:
        """Scores of its own, against the original."""

    def sketch(self) -> Watcher:
        """What the report shows of the signal."""
