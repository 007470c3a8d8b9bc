"""Stream discovery, on made-up time."""

import numpy as np
import pytest

from launch.live.discovery import RECORD_PATIENCE, Listing, StreamDiscovery
from launch.readers.recording import Codes
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError
from nodes.miniseed import encode_miniseed
from nodes.seedlink.address import Address


def begin(**keys):
    return StreamDiscovery(Address("127.0.0.1", 1), SourceSettings(**keys), None, now=0.0)


def settles(discovery, records, listed=(), depth=0.0):
    """When it is settled, and what it has looked back for. `records` are by their time."""
    discovery.on_listing(Listing([Codes(*name.split(".")) for name in listed], depth))
    looked_for = []
    for now in (step / 10 for step in range(1000)):
        for payload in records.get(now, ()):
            discovery.on_record(payload, now, now)
        if discovery.should_look_back(now):
            looked_for = [str(codes) for codes in discovery.unheard()]
        if discovery.settled(now):
            return now, looked_for
    return None, looked_for


def record(name, rate=100.0, length=200, start=0):
    return encode_miniseed(name, start * 10**9, rate, np.zeros(length), True)


def found(discovery):
    return {stream.id: stream.rate for stream in discovery.streams()}


def test_it_settles_as_soon_as_every_listed_station_has_been_heard():
    discovery, names = begin(station="S[01]", channel="HHZ"), [f"XX.S{n}..HHZ" for n in range(3)]
    records = {1.0: [record(names[0]), record(names[2]), b"no record"], 1.5: [record(names[1])]}
    when, looked_for = settles(discovery, records, ["XX.S0", "XX.S1", "XX.S2"])
    assert when < 1.8 and not looked_for
    assert [codes.station for codes in discovery.subscriptions] == ["S0", "S1"]
    assert found(discovery) == dict.fromkeys(names[:2], 100)


def test_a_silent_station_is_awaited_for_two_records_and_keeps_its_place():
    discovery = begin(station=["XX.S0", "XX.A", "XX.B"], channel="HHZ")
    outcome = settles(discovery, {1.0: [record("XX.S0..HHZ")]}, ["XX.A.00.HHZ", "XX.A..BHZ"])
    assert outcome == (5.1, ["XX.A.00.HHZ", "XX.B..HHZ"])
    assert found(discovery) == {"XX.A.00.HHZ": None, "XX.B..": None, "XX.S0..HHZ": 100}


@pytest.mark.parametrize(
    "rate, slow, listed, depth",
    [(100.0, 7.2, "", 0), (20.0, 35.7, "", 0), (100.0, 7.2, "Z", 2), (100.0, 90.0, "ZN", 999)],
)
def test_a_component_with_slow_records_is_not_left_out(rate, slow, listed, depth):
    discovery = begin(station="XX.A", channel="HH?")
    records = {float(second): [record("XX.A..HHZ", rate, 20)] for second in range(99)}
    records[slow] = [record("XX.A..HHN", rate)]
    settles(discovery, records, [f"XX.A..HH{one}" for one in listed], depth)
    assert list(found(discovery)) == ["XX.A..HHN", "XX.A..HHZ"]


def test_a_slow_stream_begins_with_the_last_record_that_the_server_holds():
    discovery = begin(station="XX.A", channel="LHZ")
    assert settles(discovery, {}) == (None, ["XX.A..LHZ"])
    for start in 0, 200, 400:
        discovery.on_record(record("XX.A..LHZ", 1.0, start=start), 6.0, 606.0, held=True)
    (stream,) = discovery.streams()
    assert discovery.settled(6.0) and (stream.start_ns, stream.length) == (400e9, 200)


def test_patience_for_the_first_record_counts_from_a_start_in_the_future():
    discovery = begin(start="1970-01-01T01:00:00")
    discovery.check_patience(now=3600 + RECORD_PATIENCE - 1, utc=3600 + RECORD_PATIENCE - 1)
    with pytest.raises(SignalError, match="no record came in 120 s"):
        discovery.check_patience(now=3600 + RECORD_PATIENCE + 1, utc=3600 + RECORD_PATIENCE + 1)
