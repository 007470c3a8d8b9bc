"""A whole scenario: every key, with its default, its range and the line that documents it.

Times are signal seconds and distances are metres.
"""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from launch.scenario.coding import Alignment, Coding
from launch.scenario.network import Event, LinkEntry, LinkKeys, Network, NodeEntry
from launch.scenario.roles import ReceiverKeys, RelayKeys, SensorKeys
from launch.scenario.source import Source
from launch.scenario.tables import Entry, Name, Names, Positive, Seconds, Table, key

__all__ = [
    "Alignment",
    "Coding",
    "Entry",
    "Event",
    "LinkEntry",
    "LinkKeys",
    "Names",
    "Network",
    "NodeEntry",
    "ReceiverKeys",
    "RelayKeys",
    "Report",
    "Runtime",
    "Scenario",
    "Seconds",
    "SensorKeys",
    "Source",
    "Table",
]


class Runtime(Table):
    """How nodes are laid on processes."""

    nodes_per_process: Annotated[int, Field(ge=1, le=256)] | None = key(
        None, "Sensors or relays in a process; by default 1 up to 64 nodes, and 32 above."
    )


class Report(Table):
    """What report.html holds."""

    compare: bool = key(True, "Whether to decode the same packets with every other decoder too.")
    sta: Positive | None = key(
        None, "The waveform trigger's short-term average, in seconds; by default 50 samples."
    )
    lta: Positive | None = key(None, "Its long-term average; by default ten times sta.")
    trigger_on: Positive = key(4.0, "The STA/LTA ratio at which it fires.")
    trigger_off: Positive = key(1.5, "The ratio below which it can fire again.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.sta and self.lta and self.lta <= self.sta:
            raise ValueError(f"lta ({self.lta:g}) must be longer than sta ({self.sta:g})")
        if self.trigger_off > self.trigger_on:
            raise ValueError(
                f"trigger_off ({self.trigger_off:g}) must not exceed trigger_on "
                f"({self.trigger_on:g})"
            )
        return self


class Scenario(Table):
    seed: int = key(1, "Seeds all coefficients and links.", ge=0, lt=1 << 63)
    speed: Annotated[float, Field(ge=1e-6, le=1e6)] | None = key(
        None,
        "Signal seconds per wall-clock second; by default 10, or less for heavy traffic. With "
        "source.seedlink, how fast the data come: by default 1, catching up at up to 10.",
    )
    run_id: Name | None = key(
        None, 'The run\'s name in topics and packets; by default random, and "lab" in lab mode.'
    )
    source: Source = Source()
    alignment: Alignment = Alignment()
    coding: Coding = Coding()
    network: Network = Network()
    sensor: SensorKeys = SensorKeys()
    relay: RelayKeys = RelayKeys()
    receiver: ReceiverKeys = ReceiverKeys()
    runtime: Runtime = Runtime()
    report: Report = Report()
    timeline: list[Event] = key([], "See [[timeline]].", max_length=10_000)

    @field_validator("run_id")
    @classmethod
    def _printable(cls, name: str | None) -> str | None:
        if name is not None and not name.isprintable():
            raise ValueError("must be printable text")
        return name

    def as_data(self) -> dict[str, Any]:
        """Plain data that validates into an equal scenario."""
        return self.model_dump(mode="json", by_alias=True)
