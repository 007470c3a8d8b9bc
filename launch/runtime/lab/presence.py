"""What each host of a lab keeps saying of itself. It comes from the network, and is untrusted."""

import hashlib
import json
from pathlib import Path
from typing import Literal

from pydantic import Field

from launch.runtime.live.pacing import Standing
from launch.scenario.schema import Scenario
from nodes.signals.limits import MAX_SENSORS
from nodes.signals.live.discovery import Stream
from nodes.wire.manifest import Name, Record

#: What hosts need not agree on. The manifest's fingerprint speaks for the source.
_LOCAL_TABLES = {"source", "runtime", "report", "run_id"}
_LOCAL_KEYS = {"seedlink", "capture_limit", "integer_gain"}


class Presence(Record):
    format: Literal[1] = 1
    #: Anything that tells this process from others.
    host: Name
    nodes: tuple[Name, ...] = Field(max_length=16384)
    #: Whether its nodes are subscribed and may be started.
    ready: bool = False
    #: Whether its nodes are sending probes, so that their hearers should hear them.
    probing: bool = False
    needs_manifest: bool = False
    #: Hashes by which hosts notice that they differ. Any that is left out is not compared.
    fingerprints: dict[Name, Name] = Field(default_factory=dict, max_length=64)
    #: Seconds since it joined.
    age: float = 0.0
    #: The signal time, once the run has started, and signal seconds per second.
    clock: float | None = Field(None, ge=-1e9, le=1e12)
    speed: float | None = Field(None, ge=1e-9, le=1e6)
    #: Whether its nodes are through, so that it is about to leave.
    done: bool = False
    #: Before a live run: whether it is still listening to its server, and the streams it knows of.
    searching: bool = False
    streams: tuple[Stream, ...] = Field((), max_length=MAX_SENSORS)
    #: During one: how far it is.
    standing: Standing | None = None


def scenario_fingerprints(scenario: Scenario) -> dict[str, str]:
    """A hash of each table that hosts must share. Where files lie, and local keys, may differ."""
    data = scenario.as_data()
    for table in (data["network"], *data["network"]["links"], *data["timeline"]):
        if table.get("trace"):
            table["trace"] = Path(table["trace"]).name
    for table in (data["receiver"], *data["network"]["nodes"]):
        for key in _LOCAL_KEYS:
            table.pop(key, None)
    return {
        name: hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
        for name, value in data.items()
        if name not in _LOCAL_TABLES
    }
