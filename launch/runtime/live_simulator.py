"""Plays a live source on the virtual clock, from a list of records and their arrival times.

This is a loop around the simulator, on a virtual wall clock. Records arrive and the source ticks as
they do under `gfmesh run`, and the source's pace says how far the simulator's agenda may be worked
off. It is an entry for tests, apart from `simulator` so that recordings need not import it.
"""

import math
import tempfile
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import datetime
from typing import Any, NamedTuple, cast

from launch.live.discovery import STEP, Stream, StreamDiscovery
from launch.live.input import InputWriter
from launch.live.manifest import check_live, live_manifest
from launch.live.records import DataRecord, read_records
from launch.live.ring import Ring
from launch.live.source import STILL_SENDING, LiveSource, Pacer, Update
from launch.network.plan import Plan, make_plan
from launch.results.folder import RunFolder
from launch.results.outputs import write_outputs
from launch.results.traffic import Traffic
from launch.runtime.simulator import Network, describe
from launch.scenario.schema import Scenario
from nodes.seedlink.address import Address


class Arrival(NamedTuple):
    """A record as a SeedLink server sends it, and when it comes, in POSIX seconds."""

    time: float
    payload: bytes


def simulate_live(
    scenario: Scenario,
    arrivals: Iterable[Arrival],
    claim: Callable[[Plan], RunFolder],
    say: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Play a live scenario from a list of records. Write its outputs, and return its summary.

    If the records do not reach `source.end`, the run ends as with Ctrl-C once its clock has paused.
    If it finds that it has followed a wrong clock, it claims a folder again for a new session.
    """
    check_live(scenario)
    pending = deque(sorted(arrivals, key=lambda arrival: arrival.time))
    all_arrivals, since = list(pending), -math.inf
    while True:
        streams, began = _discover(scenario, pending, since)
        manifest, notes = live_manifest(scenario, streams)
        plan = make_plan(scenario, manifest)
        folder, description = claim(plan), describe(plan, tuple(notes))
        description.write(folder.description)
        rows = {trace.node: row for row, trace in enumerate(manifest.traces)}
        with tempfile.TemporaryFile() as file:
            # Scoring comes at the end, so this ring never wraps around.
            ring = Ring(file.fileno(), manifest, rows, slots=manifest.generations)
            run = _LiveRun(plan, ring, folder, description.run, say)
            traffic = run.play(pending, began)
            summary = write_outputs(folder, description, traffic, ring, compare=False)
        if run.source.sequel is None:
            return summary
        scenario, since = run.source.sequel, began + run.now
        # The server sends again what came from the new start on.
        start = cast(datetime, scenario.source.start).timestamp()
        pending = deque(arrival for arrival in all_arrivals if arrival.time > start)


def _discover(
    scenario: Scenario, arrivals: Iterable[Arrival], since: float
) -> tuple[list[Stream], float]:
    """The streams that a run finds if it listens from the first record on, and when it has them."""
    pending = deque(arrivals)
    now = pending[0].time if pending else 0.0
    address = Address.parse(str(scenario.source.seedlink))
    now = max(now, since)
    discovery = StreamDiscovery(address, scenario.source, None, now)
    while not discovery.settled(now):
        now += STEP
        # The list has no records from before its first.
        discovery.should_look_back(now)
        while pending and pending[0].time <= now:
            discovery.on_record(pending.popleft().payload, now, now)
        discovery.check_patience(now, now)
    return discovery.streams(), now


def _one_read(pending: deque[Arrival], until: float) -> list[bytes]:
    """Take the first record, and all others that have come by then."""
    payloads = [pending.popleft().payload]
    while pending and pending[0].time <= until:
        payloads.append(pending.popleft().payload)
    return payloads


class _LiveRun:
    """Drives a `LiveSource` and the network together. Its wall clock reads 0 at the start."""

    def __init__(
        self, plan: Plan, ring: Ring, folder: RunFolder, run: str, say: Callable[[str], None]
    ) -> None:
        self._say, self.now = say, 0.0
        self._ring, self._network = ring, Network(plan, ring.signal, folder, run)
        self.source = LiveSource(plan, ring.rows, Pacer.of(plan).paused(0.0, 0.0), 0.0, ring.read)
        self._input: InputWriter | None = None
        if plan.scenario.source.keep:
            self._input = InputWriter(
                folder.kept, plan.scenario, ring.manifest, ring.rows, folder.taken
            )

    def play(self, pending: deque[Arrival], began: float) -> Traffic:
        """Records that came before `began` are the server's backlog, which it sends at once."""
        source, network = self.source, self._network
        now = last_record = 0.0
        read = deque[DataRecord | bytes]()
        with closing(network):
            source.on_connected(now)
            while not network.idle:
                self._apply(source.tick(now, began + now, source.heartbeat(now)), now)
                next_tick = now + source.interval
                while not source.blocked:
                    if not read and pending and pending[0].time - began < next_tick:
                        now = max(now, pending[0].time - began)
                        read += read_records(_one_read(pending, began + now))
                    if not read:
                        break
                    last_record = now
                    self._apply(source.take(read, now, began + now), now)
                self.now = now = next_tick
                waiting = pending or read or source.waiting
                silent = not waiting and now > last_record + 2 * STILL_SENDING
                if source.sequel or (silent and source.pace.reading(now) >= source.pace.limit):
                    self._apply(source.finish(now)[0], now)
                    network.run_until(source.pace.limit)
                    break
        kept = source.abandon()
        if self._input:
            self._input.add(kept, now)
            self._input.close()
        return network.traffic(True, source.states())

    def _apply(self, update: Update, now: float) -> None:
        signal_time = self.source.pace.reading(now)
        self._network.run_until(signal_time)
        self._ring.write(update.pieces)
        if self._input:
            self._input.add(update.kept, now)
        for warning in update.warnings:
            self._say(f"warning: {warning}")
        for sensor in update.ready:
            self._network.wake(sensor, signal_time)
