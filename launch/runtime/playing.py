"""How a run's signal comes to its sensors, and so what time it is."""

from typing import Protocol

from launch.network.plan import Plan
from launch.runtime.processes.messages import Signals
from launch.runtime.processes.spool import Spooled
from launch.runtime.processes.supervisor import Supervisor
from nodes.clock import Pace
from nodes.signals.live.station import StationState


class Playing(Protocol):
    """A recording that is played, or live streams that are followed."""

    @property
    def signals(self) -> Signals | None:
        """What this host's sensors read, and the results are scored against."""

    @property
    def announcement(self) -> str: ...

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace: ...

    async def run(self, supervisor: Supervisor) -> None:
        """Go on beside the nodes, from the start of the clock."""

    async def wind_up(self, supervisor: Supervisor) -> None:
        """Meet Ctrl-C: return if that is a normal end, and else raise InterruptedError."""

    def stations(self) -> dict[str, StationState]: ...


class Recorded:
    def __init__(self, plan: Plan, signals: Spooled | None) -> None:
        self.signals = signals
        self.announcement = f"{plan.manifest.duration:g} s of signal at speed {plan.speed:g}"
        self._speed = plan.speed

    def first_pace(self, moment: float, signal_time: float = 0.0) -> Pace:
        return Pace(moment - signal_time / self._speed, self._speed)

    async def run(self, supervisor: Supervisor) -> None:
        pass

    async def wind_up(self, supervisor: Supervisor) -> None:
        raise InterruptedError

    def stations(self) -> dict[str, StationState]:
        return {}
