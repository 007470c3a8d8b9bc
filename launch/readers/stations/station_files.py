"""Reads a file of station positions: a table, or an inventory such as StationXML."""

import io
import math
import re
from pathlib import Path

from launch.readers.errors import blamed_on
from launch.readers.limits import MAX_TEXT_BYTES
from launch.readers.paths import checked_size
from launch.readers.segments import Position
from launch.readers.settings import SourceSettings
from launch.readers.stations.entries import Entry
from launch.readers.stations.lists import read_list
from launch.readers.tables.table import read_table
from launch.readers.tables.workbooks import read_workbook
from launch.readers.text import read_text
from nodes.errors import SignalError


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
