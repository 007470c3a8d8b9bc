"""Stream discovery, on made-up time."""

import pytest

from launch.live.discovery import RECORD_PATIENCE, StreamDiscovery
from launch.readers.recording import Codes
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError
from nodes.seedlink.address import Address


def begin(**keys):
    return StreamDiscovery(Address("127.0.0.1", 1), SourceSettings(**keys), None, now=0.0)


def test_it_settles_as_soon_as_every_listed_station_has_been_heard(stations):
    array, discovery = stations(3, 1), begin(station="S[01]", channel="HHZ")
    discovery.on_stations(Codes("XX", name) for name in array.names)
    assert [codes.station for codes in discovery.subscriptions] == ["S0", "S1"]
    for payload in (array.record(0, 0), array.record(2, 0), b"no record"):
        discovery.on_record(payload, 1.0)
    assert not discovery.settled(1.5)
    discovery.on_record(array.record(1, 0), 1.5)
    assert discovery.settled(1.7)
    assert [(s.id, s.rate) for s in discovery.streams()] == [
        ("XX.S0..HHZ", 100),
        ("XX.S1..HHZ", 100),
    ]


def test_a_silent_station_is_awaited_for_two_records_and_keeps_its_place(stations):
    discovery = begin(station=["XX.S0", "XX.A", "XX.B"], channel="HHZ")
    discovery.on_record(stations(1, 2).record(0, 0, 200), 1.0)
    assert not discovery.settled(4.9) and discovery.settled(5.1)
    streams = discovery.streams(listed=[Codes("XX", "A", "00", "HHZ"), Codes("XX", "A", "", "BHZ")])
    assert [stream.id for stream in streams] == ["XX.A.00.HHZ", "XX.B..", "XX.S0..HHZ"]


def test_patience_for_the_first_record_counts_from_a_start_in_the_future():
    discovery = begin(start="1970-01-01T01:00:00")
    discovery.check_patience(now=3600 + RECORD_PATIENCE - 1, utc=3600 + RECORD_PATIENCE - 1)
    with pytest.raises(SignalError, match="no record came in 120 s"):
        discovery.check_patience(now=3600 + RECORD_PATIENCE + 1, utc=3600 + RECORD_PATIENCE + 1)
