"""The user's side of an action: what it is told meanwhile, and what it gets in the end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from launch.results.folder import RunFolder
    from launch.results.traffic import Traffic
    from launch.scenario.schema import Scenario


class ProgressDisplay(Protocol):
    """Where an action tells how it is getting on."""

    def say(self, text: str) -> None: ...

    def show(self, share: float, text: str) -> None: ...

    def signal(self, now: float, horizon: float, decoded: Any = None, sent: Any = None) -> None:
        """A host with receivers tells what they decoded, and any other its packets and bytes."""


class NoDisplay:
    def say(self, text: str) -> None: ...

    def show(self, share: float, text: str) -> None: ...

    def signal(self, now: float, horizon: float, decoded: Any = None, sent: Any = None) -> None: ...


@dataclass(frozen=True)
class Observer:
    progress: ProgressDisplay
    interrupted: Callable[[], bool]
    #: What `time.monotonic` read when the action was asked for.
    started: float

    def say(self, text: str) -> None:
        self.progress.say(text)


@dataclass(frozen=True)
class Outcome:
    folder: "RunFolder | None"
    summary: dict[str, Any] | None
    #: What cut the run short. Whatever was decoded by then is in the folder.
    failure: Exception | None = None
    #: What a host with no folder has to show.
    traffic: "Traffic | None" = None
    #: For a live run that had followed a wrong clock: the scenario of the session to follow it.
    sequel: "Scenario | None" = None
