"""Tells the sensors of a table from the clocks, counters, labels and constants beside them.

A name that only a clock has is enough. One that a sensor could have too, such as `N` or `ms`,
counts only if the values agree. In a table with a row for each sample of each sensor, the labels
are the columns that name each row's sensor.
"""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gfcore.arrays import Floats
from launch.errors import listing
from launch.readers.access import left_out
from launch.readers.settings import SourceSettings, as_tuple
from launch.readers.tables.table import (
    Column,
    absent,
    is_number,
    key,
    name_words,
    named_column,
    names_in,
)
from launch.readers.tables.timestamps import is_time
from launch.readers.times import SCALES, UNITS, without_zone
from nodes.errors import SignalError

#: For each code of a trace id, the headings of a column that holds it.
_HEADINGS = {
    "network": names_in("network,net"),
    "station": names_in(
        "station,sta,stn,sensor,device,node,geophone,receiver,trace,name,id,site,"
        "serial,mac,variable,series"
    ),
    "location": names_in("location,loc"),
    "channel": names_in("channel,chan,cha,ch,component,comp,axis"),
}

_CLOCKS = names_in(
    "t,time,times,timestamp,timestamps,tstamp,datetime,date,epoch,elapsed,seconds,secs,millis,"
    "milliseconds,micros,microseconds,nanos,nanoseconds,unixtime,uptime,hhmmss,hhmm,yyyymmdd,mjd,"
    "zeit,uhrzeit,datum,zeitstempel,temps,heure,tiempo,fecha,hora"
)
_BESIDE_CLOCKS = names_in(
    "stamp,unix,posix,system,sys,device,host,pc,rtc,logger,log,sample,relative,rel,absolute,abs,"
    "since,boot,start,of,in,and,iso,8601,serial"
).union(UNITS, SCALES)
_MAYBE_CLOCKS = names_in("ts,tt,tvec,clock,unix,tick,ticks,doy,sod").union(UNITS, SCALES)
_COUNTERS = names_in("index,idx,row,unnamed 0")
_MAYBE_COUNTERS = names_in(
    "sample,samples,record,rec,recno,recnbr,seq,sequence,n,no,nr,num,number,count,counter,cnt,id,"
    "packet,pkt,frame,scan,line,row,index,idx,i,k,point,msg,message,entry"
)
_CALENDAR = {
    "year": names_in("year,yr,yyyy,yy"),
    "month": names_in("month,mon,mo"),
    "day": names_in("day,dd,dy"),
    "doy": names_in("doy,jday,julday,day_of_year,julian_day"),
    "hour": names_in("hour,hours,hr,hh"),
    "minute": names_in("minute,minutes,min,mn"),
    "second": names_in("second,seconds,sec,secs,ss"),
}
_ZONES = names_in("tz,zone,timezone,time_zone,utc_offset,tz_offset,gmt_offset")
#: Names of a constant that is the sample rate, or the interval in seconds.
RATES = names_in(
    "fs,sr,sps,rate,srate,sample_rate,samplerate,sampling_rate,samp_rate,"
    "sampling_frequency,sample_frequency,sample_rate_hz,rate_hz,fs_hz,sampling_rate_hz"
)
INTERVALS = names_in("dt,delta,delta_t,sample_interval,sampling_interval")
_CONSTANTS = (
    RATES
    | INTERVALS
    | names_in(
        "lat,latitude,lon,long,longitude,elevation,depth,gain,id,device,node,station,sensor,serial"
    )
)
_HOUSEKEEPING = re.compile(r"batt|p?temp|humid|rssi|status|flag|quality|crc|checksum", re.I)
#: An even rise over this many rows is a clock, not a signal.
_RAMP_ROWS = 4
#: Unix times begin here, in 2001, and rise. No signal does both.
_EPOCH_LIKE = 1e9


def find_labels(
    columns: list[Column], clocks: list[Column], settings: SourceSettings
) -> dict[str, Column]:
    """Those of `columns` that are labels, by the code of a trace id that each gives."""
    if settings.sensor_column is False or len(columns) < 2:
        return {}
    labels: dict[str, Column] = {}
    for column in columns:
        named = name_words(column.name)
        if len(named) == 2 and named[1] in ("id", "name", "code", "no", "number", "nr"):
            named = named[:1]
        code = next((code for code, names in _HEADINGS.items() if " ".join(named) in names), None)
        plain = _recurs(column) and (column.is_text or _sorts_times(column, clocks))
        if code and (plain or (column.is_text and _sorts_times(column, clocks, True))):
            labels.setdefault(code, column)
    if settings.sensor_column:
        stated = named_column(columns, "sensor_column", settings.sensor_column)
        return {code: c for code, c in labels.items() if c is not stated} | {"station": stated}
    if not any(len(set(column.cells)) > 1 for column in labels.values()):
        # Under any other heading, it takes times that repeat to show that words are sensors.
        for column in columns if clocks else ():
            if _could_be_label(column, clocks) and _sorts_times(column, clocks, True):
                return labels | {"station": column}
        # One name throughout is the station's if the rest is a lone sensor, and else a remark.
        values = [c for c in columns if c not in labels.values() and not c.is_text]
        return labels if len(values) == 1 and "station" in labels else {}
    return labels


def _could_be_label(column: Column, clocks: list[Column]) -> bool:
    """Whether cells recur, and if they are numbers, whether each time has the same few."""
    if column.is_text or not _recurs(column):
        return _recurs(column)
    names, times = len(set(column.cells)), set(zip(*(c.cells for c in clocks), strict=True))
    return len(times) > 2 and names * len(times) == len(column.cells)


def _recurs(column: Column) -> bool:
    return all(column.cells) and 2 * len(set(column.cells)) <= len(column.cells)


def _sorts_times(column: Column, clocks: list[Column], strictly: bool = False) -> bool:
    """Whether no label has a time twice, while the labels share times or take turns."""
    rows, names = len(column.cells), len(set(column.cells))
    times = list(zip(*(clock.cells for clock in clocks), strict=True)) or [
        (n,) for n in range(rows)
    ]
    if len(set(times)) < rows:
        return len(set(zip(column.cells, times, strict=True))) == rows
    whole = all(cell.isdigit() for cell in column.cells)
    return not strictly and whole and len(set(column.cells[: 2 * names])) == names


@dataclass
class Roles:
    sensors: list[Column] = field(default_factory=list)
    clocks: list[Column] = field(default_factory=list)
    counters: list[Column] = field(default_factory=list)
    #: The columns that name each row's sensor, by the code that they give.
    labels: dict[str, Column] = field(default_factory=dict)
    constants: list[Column] = field(default_factory=list)


def is_time_heading(text: str) -> bool:
    """Whether only a column of times or row numbers has this name."""
    named = set(name_words(without_zone(text)))
    clock = bool(named & _CLOCKS) and named <= _CLOCKS | _BESIDE_CLOCKS
    return clock or key(text) in (*_COUNTERS, "utc", "sample", "samples")


def calendar_part(column: Column) -> str | None:
    named = key(column.name)
    return next((part for part, names in _CALENDAR.items() if named in names), None)


def is_zone(column: Column) -> bool:
    return key(column.name) in _ZONES


def completes_clock(column: Column) -> bool:
    """Whether a column is half of a time, whose other half is in another: AM or PM, or a week."""
    return key(column.name) in ("gps week", "week") or set(column.cells) <= {"AM", "PM", "am", "pm"}


def chosen(names: list[str], settings: SourceSettings, place: object) -> list[bool]:
    """Which of these columns or variables `source.columns` names."""

    def fits(name: str, pattern: str) -> bool:
        return name == pattern or fnmatchcase(name.casefold(), pattern.casefold())

    patterns = as_tuple(settings.columns)
    for pattern in patterns:
        if not any(fits(name, pattern) for name in names):
            raise absent(place, "columns", pattern, names)
    return [any(fits(name, pattern) for pattern in patterns) for name in names]


def assign_roles(columns: list[Column], settings: SourceSettings, notes: list[str]) -> Roles:
    """What each column is. Those that are nothing are named in the notes."""
    roles, path = Roles(), columns[0].table.path
    wanted = chosen([column.name for column in columns], settings, path)
    asked = [c for c, yes in zip(columns, wanted, strict=True) if yes]
    # A pattern such as "*" is not meant to make a sensor of the clock.
    free = [c for c in columns if c.name not in as_tuple(settings.columns)]
    roles.clocks = _clocks(columns, free, settings)
    rest = [column for column in columns if column not in roles.clocks]
    roles.labels = find_labels([c for c in rest if c not in asked], roles.clocks, settings)
    texts: list[Column] = []
    others: list[Column] = []
    for column in rest:
        if column in roles.labels.values():
            continue
        if column in asked:
            roles.sensors.append(column)
        elif column.is_text:
            texts.append(column)
        elif len(rest) > 1 and _is_counter(column, columns, settings):
            roles.counters.append(column)
        elif len(rest) > 1 and key(column.name) in _CONSTANTS and len(set(column.cells)) == 1:
            roles.constants.append(column)
        else:
            (others if asked else roles.sensors).append(column)
    if not roles.sensors and roles.counters and key(roles.counters[-1].name) in _MAYBE_COUNTERS:
        roles.sensors.append(roles.counters.pop())
    for kind, group in (("text", texts), ("constants", roles.constants), ("not chosen", others)):
        if group:
            notes.append(left_out(kind, (column.label for column in group)))
    if not roles.sensors:
        raise SignalError(
            f"{path}: has no column of numbers but its clocks; check source.time_column, or name "
            "the sensors in source.columns"
        )
    if not asked:
        _note_doubts(roles, notes)
    return roles


def _clocks(columns: list[Column], free: list[Column], settings: SourceSettings) -> list[Column]:
    stated = settings.time_column
    if isinstance(stated, str | tuple):
        return [named_column(columns, "time_column", name) for name in as_tuple(stated)]
    if stated is False or (len(columns) == 1 and not stated):
        return []
    clocks = [column for column in free if _is_clock(column, column is columns[0])]
    parts = {calendar_part(column) for column in free}
    if "year" in parts or {"hour", "minute"} <= parts:
        clocks += [column for column in free if calendar_part(column) and len(parts) > 2]
    if clocks:
        repeats = len(set(clocks[-1].cells)) < len(clocks[-1].cells)
        clocks += [
            c for c in free if is_zone(c) or completes_clock(c) or (repeats and _is_fraction(c))
        ]
    # A true time says more than the row number in the first column.
    if stated and not (clocks and _is_counter(columns[0], columns, settings)):
        clocks += [] if key(columns[0].name) in (*_COUNTERS, "sample", "samples") else columns[:1]
    return [column for column in columns if column in clocks]


def _is_clock(column: Column, first: bool) -> bool:
    name = key(column.name)
    if is_time(column.cells[0]):
        return True
    if is_time_heading(column.name) and name not in _COUNTERS | _MAYBE_COUNTERS:
        # Past the first column, T is more likely the transverse component.
        return first or name_words(column.name) != ["t"] or column.name[0] == "t"
    if not is_number(column.cells[0]):
        return False
    named = set(name_words(column.name))
    if name in _MAYBE_CLOCKS or named & _CLOCKS - {"t"} or "since" in named:
        return not column.is_text and rises(column.numbers(), least=3)
    large = len(column.cells[0]) >= len(f"{_EPOCH_LIKE:.0f}") and len(column.cells) >= _RAMP_ROWS
    return large and column.numbers()[0] >= _EPOCH_LIKE and rises(column.numbers()) and not first


def _is_fraction(column: Column) -> bool:
    unit = UNITS.get(key(column.name), UNITS["s"])
    if unit >= UNITS["s"] or column.is_text:
        return False
    return bool(column.numbers().min() >= 0 and column.numbers().max() * unit < UNITS["s"])


def _is_counter(column: Column, columns: list[Column], settings: SourceSettings) -> bool:
    if settings.time_column is False:
        return False
    # pandas writes its index under an empty heading.
    if key(column.name) in _COUNTERS or (
        column is columns[0] and not column.name and any(other.name for other in columns)
    ):
        return True
    named = set(name_words(column.name))
    if not (column.name == "#" or (named and named <= _MAYBE_COUNTERS)) or column.is_text:
        return False
    values = column.numbers()
    return bool((values == np.rint(values)).all()) and rises(values, least=3 - ("sample" in named))


def is_clock_vector(name: str, values: NDArray[Any]) -> bool:
    """Whether a named 1-D array holds times."""
    if values.dtype.kind not in "iuf":
        return values.dtype.kind in "Mm" or (values.dtype.kind in "US" and is_time(str(values[0])))
    maybe = key(name) in _MAYBE_CLOCKS or name == "T" or set(name_words(name)) & _CLOCKS
    named = is_time_heading(name) and name != "T" and key(name) not in _COUNTERS | _MAYBE_COUNTERS
    return named or (bool(maybe) and rises(values, least=3))


def is_counter_vector(name: str, values: NDArray[Any]) -> bool:
    named = set(name_words(name))
    return values.ndim == 1 and named <= _MAYBE_COUNTERS and rises(values, least=3)


def rises(values: Floats, least: int = _RAMP_ROWS) -> bool:
    """Whether values go up in even steps, but for a few repeats, skips and returns to zero."""
    steps = np.diff(values.astype(np.float64))
    up = steps[steps > 0]
    if len(values) < least or not len(up) or np.isnan(steps).any():
        return False
    even = np.mean(np.abs(up / np.median(up) - 1) < 0.5)
    return bool(even >= 0.6 and (steps < 0).sum() <= (len(steps) + 1) // 5)


def _note_doubts(roles: Roles, notes: list[str]) -> None:
    """Names the sensors that look like a logger's own affairs, unless all do."""

    def counts(column: Column) -> bool:
        timed = bool(roles.clocks or roles.counters) or column is not roles.sensors[0]
        steps = np.diff(column.numbers()) if timed else np.zeros(0)
        return (
            len(steps) >= _RAMP_ROWS - 1 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)
        )

    doubtful = [c for c in roles.sensors if _HOUSEKEEPING.match(c.name) or counts(c)]
    if 0 < len(doubtful) < len(roles.sensors):
        notes.append(
            f"kept as sensors, though they look like counters or housekeeping: "
            f"{listing(column.label for column in doubtful)}; source.columns names the sensors"
        )


def refuse_clock(path: object, values: Floats, settings: SourceSettings) -> None:
    """A clock with no heading must not pass for the first sensor of (rows, sensors) `values`."""
    if settings.time_column is None and values.shape[1] > 1 and len(values) >= _RAMP_ROWS:
        steps = np.diff(values[:, 0].astype(np.float64))
        if steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.9:
            raise SignalError(
                f"{path}: the first column rises steadily, so it could be time or a sensor; "
                "set source.time_column = true or false"
            )
