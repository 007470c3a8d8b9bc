"""Gives every sensor a place on a plane: from a station file, its header, or its trace order.

A station file is a table, which `station_lists` reads, or an inventory such as StationXML. Its
entries are matched to the sensors by their codes, and degrees are projected to metres.

The epoch at the channel's start is used. Headers (SAC, SEG-2, SEG-Y, SU, AH, K-NET, GeoCSV) count
if every sensor has a position and not all are the same. Degrees are projected about the array's
centre (azimuthal equidistant, WGS 84), even across the 180th meridian.
"""

import io
import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers.access import (
    MAX_TEXT_BYTES,
    blamed_on,
    checked_size,
    expand,
    loose_suggestion,
    read_text,
)
from launch.readers.recording import Position, Sensor, show_time
from launch.readers.settings import SourceSettings
from launch.readers.station_lists import Entry, from_utm, read_list
from launch.readers.tables.table import read_table, read_workbook
from nodes.errors import SignalError

#: Metres between sensors whose positions are unknown: the spacing of the paper's array.
LINE_SPACING = 100.0


def read_stations(path: Path, settings: SourceSettings, notes: list[str]) -> list[Entry]:
    """Every position in the file."""
    checked_size(path, MAX_TEXT_BYTES)
    with blamed_on(path), path.open("rb") as file:
        head = file.read(256)
    if head.startswith(b"PK\x03\x04"):
        return read_list(list(read_workbook(path, path).values()), settings, notes)
    if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SignalError(
            f"{path}: is an old workbook or an archive; give source.stations CSV, .xlsx or "
            "StationXML"
        )
    if re.match(rb"[0-9]{6}V", head):
        return _read_inventory(path, path.read_bytes(), "SEED")
    if re.match(rb"[\0\s\xef\xbb\xbf\xfe\xff]*<", head):
        # Editors re-encode XML without correcting its declaration, so the bytes decide.
        text = re.sub(r"\A\s*(<\?xml[^>]*>)?", "", read_text(path, settings.encoding))
        if "<!DOCTYPE" in text:
            raise SignalError(f"{path}: has a DOCTYPE, as no StationXML does; check the download")
        return _read_inventory(path, text.encode(), None if "<seiscomp" in text else "STATIONXML")
    return read_list([read_table(path, path, settings, notes)], settings, notes)


def _read_inventory(path: Path, data: bytes, format_name: str | None) -> list[Entry]:
    import obspy

    with blamed_on(path, "source.stations needs valid StationXML, or CSV"):
        inventory = obspy.read_inventory(io.BytesIO(data), format=format_name, level="channel")
    entries = []
    for network in inventory:
        for station in network:
            for item in (station, *station):
                start, end = item.start_date, item.end_date
                channel = None if item is station else (item.location_code, item.code)
                entry = Entry(
                    station=station.code,
                    position=Position(float(item.longitude), float(item.latitude), True),
                    place=f"{network.code}.{station.code}" + (f" from {start}" if start else ""),
                    network=network.code,
                    channel=channel,
                    start_ns=-math.inf if start is None else start.ns,
                    end_ns=math.inf if end is None else end.ns,
                )
                entries.append(entry)
    return entries


def locate(sensors: list[Sensor], settings: SourceSettings, notes: list[str]) -> Floats:
    """(N, 2) metres east and north."""
    if settings.stations is not None:
        paths = expand(settings.stations, "stations")
        entries = [entry for path in paths for entry in read_stations(path, settings, notes)]
        positions = _look_up(sensors, entries, settings.stations, notes)
        if len({position.geographic for position in positions}) > 1:
            raise SignalError(f"{settings.stations}: mixes metres with degrees; use one of them")
        return _on_plane(_in_one_zone(positions, settings.stations, notes))

    stated = [sensor.segments[0].position for sensor in sensors]
    positions = [position for position in stated if position is not None]
    if not positions:
        reason = "no positions are given"
    elif len(positions) < len(sensors):
        unplaced = [s.codes for s, position in zip(sensors, stated, strict=True) if not position]
        reason = f"the headers have no position for {listing(unplaced, 3)}"
    elif len({position.geographic for position in positions}) > 1:
        reason = "the headers mix metres with degrees"
    elif len(set(positions)) == 1 and len(sensors) > 1:
        reason = "the headers give every sensor the same position"
    else:
        notes.append("positions come from the waveform headers")
        return _on_plane(positions)
    if len(sensors) > 1:
        notes.append(
            f"{reason}, so sensors stand on a line in trace order, {LINE_SPACING:g} m apart; "
            "set source.stations to place them"
        )
    return _on_plane([Position(LINE_SPACING * index, 0.0) for index in range(len(sensors))])


def _in_one_zone(positions: list[Position], place: str, notes: list[str]) -> list[Position]:
    """The positions as they are, or as degrees if their metres are of several UTM zones."""
    zones = {position.zone for position in positions}
    if len(zones) == 1:
        return positions
    if None in zones:
        raise SignalError(f"{place}: gives some stations a UTM zone, as 32T, and others none")
    named = sorted(
        f"{abs(zone)} {'south' if zone < 0 else 'north'}" for zone in filter(None, zones)
    )
    notes.append(f"positions in the UTM zones {listing(named)} are brought onto one plane")
    return [from_utm(position.x, position.y, position.zone or 0) for position in positions]


def _look_up(
    sensors: list[Sensor], entries: list[Entry], place: str, notes: list[str]
) -> list[Position]:
    by_name: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_name[entry.station.casefold()].append(entry)
    found = [_candidates(sensor, by_name) for sensor in sensors]

    if missing := [s for s, candidates in zip(sensors, found, strict=True) if not candidates]:
        codes = missing[0].codes
        used = {entry.station for candidates in found for entry in candidates}
        spare = [entry for entry in entries if entry.station not in used]
        hint = loose_suggestion(codes.station, (entry.station for entry in spare))
        if namesakes := by_name.get(codes.station.casefold()):
            hint = f" in network {codes.network} (only in {listing(e.network for e in namesakes)})"
        elif not codes.station.isascii():
            hint += " (source.encoding names the file's code page)"
        elif missing[0].segments[0].path.name.partition(".")[0].casefold() in by_name:
            hint = " (if the file is a station and these its components, set source.components)"
        elif missing[0].number is not None:
            hint = " (traces with no station code go by these names, or by 1, 2, ...)"
        raise SignalError(
            f"{place}: no position for station {listing(s.codes.station for s in missing)}"
            f"{hint}; add to the file, or leave out with source.station"
        )
    repeated = []
    for sensor, (first, *others) in zip(sensors, found, strict=True):
        for other in others:
            if other.position != first.position:
                raise SignalError(
                    f'{place}: station "{sensor.codes.station}" is listed twice with different '
                    f"positions ({first.place} and {other.place}), and the recording of "
                    f"{show_time(sensor.start_ns)} fits both alike; remove one"
                )
            repeated.append(sensor.codes.station)
    outside = [
        sensor.codes.station
        for sensor, (entry, *_) in zip(sensors, found, strict=True)
        if not entry.start_ns <= sensor.start_ns < entry.end_ns
    ]
    if outside:
        notes.append(f"placed by an epoch that does not cover the recording: {listing(outside)}")
    if repeated:
        notes.append(f"listed more than once, with one position: {listing(repeated)}")
    return [candidates[0].position for candidates in found]


def _candidates(sensor: Sensor, by_name: dict[str, list[Entry]]) -> list[Entry]:
    """The entries that fit a sensor best."""
    codes = sensor.codes
    names = [str(codes), f"{codes.network}.{codes.station}", codes.station]
    # A table's heading may end in its unit.
    names.append(re.sub(r" *[(\[].*", "", codes.station))
    if sensor.number is not None:
        names += [f"{sensor.number:0{width}d}" for width in range(1, 6)]
    entries = next((by_name[name.casefold()] for name in names if name.casefold() in by_name), [])
    # XX and a blank both mean that the recording does not know its network.
    if codes.network not in ("", "XX"):
        entries = [
            e for e in entries if (e.network or codes.network).upper() == codes.network.upper()
        ]

    def fit(entry: Entry) -> tuple[bool, ...]:
        return (
            entry.station in names,
            entry.network in (None, codes.network),
            entry.start_ns <= sensor.start_ns < entry.end_ns,
            entry.channel == (codes.location, codes.channel),
            entry.channel is None,
        )

    best = max(map(fit, entries), default=None)
    return [entry for entry in entries if fit(entry) == best]


def _on_plane(positions: list[Position]) -> Floats:
    """Metres as they are; degrees by the azimuthal equidistant projection about their centre."""
    points = np.array([(position.x, position.y) for position in positions], dtype=np.float64)
    if not positions[0].geographic:
        return points
    from obspy.geodetics import gps2dist_azimuth

    # The mean of unit vectors, since the mean of longitudes fails across the 180th meridian.
    longitude, latitude = np.radians(points).T
    equatorial = np.mean(np.cos(latitude) * np.exp(1j * longitude))
    centre_longitude = np.degrees(np.angle(equatorial))
    centre_latitude = np.degrees(np.arctan2(np.mean(np.sin(latitude)), abs(equatorial)))
    for point in points:
        east = (point[0] - centre_longitude + 180) % 360 - 180
        distance, azimuth, _ = gps2dist_azimuth(centre_latitude, 0.0, point[1], east)
        point[:] = distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))
    return points
