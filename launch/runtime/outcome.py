"""The user's side of a run: what it is told meanwhile, and what it gets in the end."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from gfcore.decoders.base import Status
from launch.results.folder import RunFolder
from launch.results.traffic import Traffic


class Progress(Protocol):
    def __call__(
        self,
        now: float,
        horizon: float,
        decoded: Counter[Status] | None = None,
        sent: tuple[int, int] | None = None,
    ) -> None:
        """A host with receivers tells what they decoded, and any other its packets and bytes."""


@dataclass(frozen=True)
class Observer:
    say: Callable[[str], None]
    progress: Progress
    interrupted: Callable[[], bool]
    #: What `time.monotonic` read when the command began.
    started: float


@dataclass(frozen=True)
class Outcome:
    folder: RunFolder | None
    summary: dict[str, Any] | None
    #: What cut the run short. Whatever was decoded by then is in the folder.
    failure: Exception | None = None
    #: What a host with no folder has to show.
    traffic: Traffic | None = None
