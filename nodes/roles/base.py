"""What every role is: a state machine with no I/O and no clock. It sends through its outbox."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeAlias

from nodes.events import ReadyGeneration, Settled
from nodes.results import Result
from nodes.wire.messages import CodedPacket, Fate, Report

Releases: TypeAlias = Sequence[ReadyGeneration]


class Machine(ABC):
    @abstractmethod
    def on_packet(self, packet: CodedPacket, now: float) -> tuple[Fate, Releases]: ...

    @abstractmethod
    def on_time(self, now: float) -> Releases:
        """Do what is due by `now`, so that the next deadline is later."""

    @abstractmethod
    def next_deadline(self) -> float:
        """Infinity if there is none."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether it is through with every generation, but for what others may yet ask of it."""

    def on_report(self, report: Report, now: float) -> None:  # noqa: B027
        """Take a hearer's report."""

    def on_signal(self, now: float) -> None:  # noqa: B027
        """Look whether a live signal has a window ready."""

    def on_decoded(
        self, ready: ReadyGeneration, results: Sequence[Result], now: float
    ) -> Settled | None:
        """Take what came of a release. It returns what is then to be given to `on_settled`."""
        return None

    def on_settled(self, settled: Settled) -> Releases:
        return ()
