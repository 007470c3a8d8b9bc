"""The keys of the scenario's `[source]` table that say which files to read, and how.

`TableSettings` has the keys that settle what a table of samples or stations means, where it could
mean two things. `SourceSettings` adds the files, their format, and the selection.
"""

import os
import re
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from launch.readers.access import MAX_FRAME_SIDE, MAX_RATE, MIN_RATE
from launch.readers.times import check_format, parse_zone

Text = Annotated[str, Field(strict=True, min_length=1)]
Flag = Annotated[bool, Field(strict=True)]
_Place = Annotated[int, Field(strict=True, ge=1)]
StationRole = Literal["station", "network", "x", "y", "latitude", "longitude", "zone"]

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_Rate = Annotated[float, Field(strict=True, ge=MIN_RATE, le=MAX_RATE, allow_inf_nan=False)]
_Side = Annotated[int, Field(strict=True, ge=1, le=MAX_FRAME_SIDE)]
_Count = Annotated[int, Field(strict=True, ge=1)]
_Index = Annotated[int, Field(strict=True, ge=0)]
_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]

#: About three centuries: later than any recording ends.
_MAX_SECONDS = 1e10


class TableSettings(BaseModel):
    """Each is needed only where a file could mean two things, and a message then names it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    encoding: Text | None = Field(
        default=None, description="The code page of CSV files that are not Unicode, as `cp1251`."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark of CSV files, where `1,234` could be either."
    )
    header: Flag | None = Field(
        default=None,
        description="Whether a waveform CSV's first row of numbers names the stations.",
    )
    empty_rows: Literal["gap", "skip"] | None = Field(
        default=None,
        description="What an empty row is in a waveform CSV with no time column: a missing "
        "sample, or nothing.",
    )
    sensors_in: Literal["columns", "rows"] | None = Field(
        default=None,
        description="Whether each sensor of a waveform table or array is a column or a row.",
    )
    sheet: Text | None = Field(
        default=None,
        description="The sheet of an `.xlsx` waveform table; by default the first with numbers.",
    )
    columns: str | tuple[str, ...] | None = Field(
        default=None,
        description="The columns of a table, or variables of an `.npz` or `.mat` file, that are "
        "sensors: a pattern or a list. By default, all but clocks, counters, constants and text.",
    )
    sensor_column: Literal[False] | Text | None = Field(
        default=None,
        description="The heading of the column that names each row's sensor, in a table with a "
        "row for each sample and sensor; `false` if there is none.",
    )
    components: Flag | None = Field(
        default=None,
        description="Whether each table is one station, named after its file, and its columns "
        "are components.",
    )
    time_column: Flag | Text | tuple[Text, ...] | None = Field(
        default=None,
        description="Whether the first column of a table or array is time, not a sensor; or the "
        "heading of the time column, or a list such as the date's and the time's.",
    )
    time_format: Text | None = Field(
        default=None,
        description="What a time column holds: a unit (`ns`, `us`, `ms`, `s`, `min`, `h`, `d`, "
        "`samples`), `ms since 2024-03-05`, `excel`, `matlab`, `labview`, `ntp`, `gps`, `mjd`, "
        "`jd`, `hhmmss`, `hhmm`, or a `strptime` pattern.",
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year in a date such as `01/02/24`."
    )
    time_zone: Text | None = Field(
        default=None,
        description="The zone of a table's times that give no offset themselves: `+02:00` or "
        "`Europe/Zurich`. By default, the one that the file names, or UTC.",
    )
    station_columns: dict[StationRole, Text | _Place] | None = Field(
        default=None,
        description="The heading, or number from 1, of each column of a station list that is "
        'not recognised: `{station = "Geophone", x = 2, y = 3}`.',
    )
    coordinates: Literal["metres", "degrees"] | None = Field(
        default=None,
        description="What a station list's `x` and `y` are, where it gives them no unit.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            "a".encode(value or "utf-8")
        except (LookupError, ValueError):
            raise ValueError('should name a text encoding, such as "cp1252"') from None
        return value

    @field_validator("time_format")
    @classmethod
    def _known_format(cls, value: str | None) -> str | None:
        return value and check_format(value)

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        if value and parse_zone(value) is None:
            raise ValueError('should be an offset such as "+02:00" or a name such as "Asia/Tokyo"')
        return value


class SourceSettings(TableSettings):
    """Which files hold the signals, which part of them to use, and how to read them."""

    waveforms: str | tuple[str, ...] | None = Field(
        default=None,
        description="A file, folder or glob, or a list of them: any format that ObsPy reads, "
        "miniSEED 3, fibre-optic files, CSV, `.xlsx`, `.npy`, `.npz` or `.mat`.",
    )
    video: Text | None = Field(
        default=None,
        description="A Y4M or raw I420 file, a folder or glob of images, or a file that PyAV "
        "reads. Only luma is used.",
    )
    stations: Text | None = Field(
        default=None,
        description="Sensor positions: StationXML, or a table with `station,x,y` (metres) or "
        "`station,latitude,longitude`. Without it, the waveforms' headers or trace order.",
    )
    channel: str | tuple[str, ...] | None = Field(
        default=None,
        description="Channels to use: a pattern such as `*Z`, or a list. Matches `CHA`, "
        "`LOC.CHA` or the whole id.",
    )
    station: str | tuple[str, ...] | None = Field(
        default=None,
        description="Stations to use: a pattern such as `D0?`, or a list. Matches `STA`, "
        "`NET.STA` or the whole id.",
    )
    start: datetime | float | None = Field(
        default=None,
        description="Where to begin: a UTC time, or seconds from the recording's start.",
    )
    end: datetime | float | None = Field(
        default=None,
        description="Where to stop (exclusive): a UTC time, or seconds from the recording's start.",
    )
    rate: _Rate | None = Field(
        default=None,
        description="Samples or frames a second, for files that do not say: CSV, `.npy`, raw "
        "video, images.",
    )
    resample: _Rate | None = Field(
        default=None, description="Bring every channel to this rate, in Hz."
    )
    overlap: Literal["gap", "first", "last"] = Field(
        default="gap",
        description="Where records of one channel overlap and disagree: leave a gap, or keep the "
        "one that starts first or last.",
    )
    size: tuple[_Side, _Side] | None = Field(
        default=None, description='Width and height of raw I420 video: `[176, 144]` or `"176x144"`.'
    )
    frames: _Count | None = Field(
        default=None, description="Use at most this many video frames, from `start`."
    )
    format: Text | None = Field(
        default=None,
        description="The files' format, where it is not detected: an ObsPy name such as `SU`, or "
        "`MSEED3`, `DAS`, `CSV`, `XLSX`, `NPY`, `NPZ`, `MAT`; for video, `I420`.",
    )
    missing: tuple[_Number, ...] | None = Field(
        default=None,
        description="The values that stand for a missing sample, as `-9999` or a list. By default, "
        "a table's usual fill values where they lie far from the rest; `[]` keeps every value.",
    )
    valid: tuple[_Number, _Number] | None = Field(
        default=None, description="`[low, high]`: a sample outside, such as a spike, is a gap."
    )
    clock: Literal["steady", "stamps"] | None = Field(
        default=None,
        description="What to trust where time stamps stray from an even rate: that the samples "
        "follow each other `steady`, or the `stamps`.",
    )
    recording_delay: Flag | None = Field(
        default=None,
        description="Whether the recording delay of SEG-2, SEG-Y and SU is added to start times. "
        "By default, only where it differs between the traces of a file.",
    )
    shot: _Count | None = Field(
        default=None, description="Use only this shot of a SEG-Y or SU file, counted from 1."
    )
    fibre_channels: tuple[_Index, _Index] | tuple[_Index, _Index, _Count] | None = Field(
        default=None,
        description="Channels of a fibre-optic file, counted from 0: `[first, stop]` or "
        "`[first, stop, stride]`, with `stop` left out.",
    )

    @field_validator("waveforms", "channel", "station", "columns", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        if value is None:
            return None
        many = isinstance(value, list | tuple)
        # Station codes are often numbers, and so get typed without quotes.
        items = [
            str(item) if type(item) is int or isinstance(item, Path) else item
            for item in (value if many else [value])
        ]
        if not items or not all(isinstance(item, str) and item for item in items):
            raise ValueError("should be text in quotes, or a list of such, and not empty")
        return tuple(items) if many else items[0]

    @field_validator("video", "stations", mode="before")
    @classmethod
    def _path_as_text(cls, value: Any) -> Any:
        return str(value) if isinstance(value, Path) else value

    @field_validator("start", "end", mode="before")
    @classmethod
    def _moment(cls, value: Any) -> Any:
        if value is None:
            return None
        if type(value) in (int, float) and 0 <= value <= _MAX_SECONDS:
            return float(value)
        if isinstance(value, str):
            value = parse_time(value)
        if isinstance(value, datetime):
            return value if value.tzinfo else value.replace(tzinfo=UTC)
        if isinstance(value, date):
            return datetime.combine(value, time(), UTC)
        raise ValueError(
            "should be a UTC time such as 2016-03-21T07:37:35, or seconds (0 or more, "
            "without quotes) from the recording's start"
        )

    @field_validator("missing", mode="before")
    @classmethod
    def _one_number(cls, value: Any) -> Any:
        return [value] if type(value) in (int, float) else value

    @field_validator("valid", "fibre_channels")
    @classmethod
    def _rising(cls, value: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if value and value[0] >= value[1]:
            raise ValueError("should have its second number above its first")
        return value

    @field_validator("size", mode="before")
    @classmethod
    def _width_by_height(cls, value: Any) -> Any:
        if isinstance(value, str) and (match := re.fullmatch(r"(\d+) ?[xX×] ?(\d+)", value)):
            return int(match[1]), int(match[2])
        if value is None or (isinstance(value, list | tuple) and len(value) == 2):
            return value
        raise ValueError('should be [width, height] or "WIDTHxHEIGHT", such as "176x144"')

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        start, end = self.start or 0.0, self.end
        if (isinstance(start, float) and isinstance(end, float) and end <= start) or (
            isinstance(start, datetime) and isinstance(end, datetime) and end <= start
        ):
            raise ValueError(f"end ({end}) should be later than start ({start})")
        return self

    def resolved(self, base: Path) -> Self:
        """The same settings with absolute paths, relative ones being taken from `base`."""

        def absolute(path: str) -> str:
            # A URL stays as typed, for the reader to refuse by name.
            # Unlike Path.expanduser, this leaves a name such as "~draft.csv" alone.
            local = os.path.expanduser(path)  # noqa: PTH111
            return path if "://" in path else str(base.absolute() / local)

        update: dict[str, str | tuple[str, ...]] = {}
        for key in ("waveforms", "video", "stations"):
            if value := getattr(self, key):
                update[key] = (
                    absolute(value) if isinstance(value, str) else tuple(map(absolute, value))
                )
        return self.model_copy(update=update)


def as_tuple(value: str | tuple[str, ...] | None) -> tuple[str, ...]:
    """The items of a key that takes one item or a list."""
    return (value,) if isinstance(value, str) else value or ()


def parse_time(text: str) -> datetime | None:
    """A year-first time such as `2016-03-21 07:37:35.5`, in UTC unless it names a zone."""
    if not re.match(r"\d{4}[-/]\d\d[-/]\d\d", text):
        return None
    try:
        moment = datetime.fromisoformat(text.replace("/", "-").removesuffix("UTC").strip().upper())
    except ValueError:
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def to_ns(moment: datetime) -> int:
    """Nanoseconds since 1970, with no rounding."""
    return (moment - EPOCH) // timedelta(microseconds=1) * 1000
