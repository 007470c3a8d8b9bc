"""The keys of `[source]` that settle how a table of samples or stations is read."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from launch.readers.tables.time.formats import check_format
from launch.readers.tables.time.zones import parse_zone

Text = Annotated[str, Field(strict=True, min_length=1)]
Flag = Annotated[bool, Field(strict=True)]
_Place = Annotated[int, Field(strict=True, ge=1)]
StationRole = Literal["station", "network", "x", "y", "latitude", "longitude", "zone"]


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
