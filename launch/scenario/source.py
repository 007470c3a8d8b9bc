"""The `[source]` table: the readers' keys for files, and the keys of sources that are no files."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from launch.readers.recording import Recording
from launch.readers.settings import SourceSettings
from launch.readers.synthetic import Synthetic, synthesise
from launch.scenario import supplied
from launch.scenario.tables import key
from launch.scenario.usage import Watched
from nodes.seedlink.address import Address

if TYPE_CHECKING:
    from launch.readers.video import Clip

#: The keys that say where the signal comes from. A run has one of them.
ORIGINS = ("waveforms", "video", "synthetic", "seedlink")
#: Of a synthetic source, in Hz and seconds.
_RATE, _DURATION = 100.0, 30.0


class SyntheticKeys(Watched, Synthetic):
    """The `[source.synthetic]` table."""


class Source(Watched, SourceSettings):
    """Where the signals come from, which part of them to use, and how to read them."""

    synthetic: SyntheticKeys | None = key(
        None, 'A made-up array, in place of files: "field", "copies", or see [source.synthetic].'
    )
    seedlink: str | None = key(
        None,
        "A SeedLink server to take live streams from, as `host:port`; with "
        '`station = ["NET.STA", ...]` and `channel`.',
    )
    latency: Annotated[float, Field(strict=True, gt=0, le=1e7)] | None = key(
        None,
        "How long sensors wait for a live window's samples; by default 10 s, or 1,500 samples if "
        "that is longer.",
    )
    keep: Annotated[bool, Field(strict=True)] = key(
        True, "Whether live sensors keep what they take in, in the run folder's input/."
    )

    @field_validator("synthetic", mode="before")
    @classmethod
    def _kind_alone(cls, value: Any) -> Any:
        return {"kind": value} if isinstance(value, str) else value

    @field_validator("seedlink", mode="before")
    @classmethod
    def _address(cls, value: Any) -> Any:
        if type(value) not in (str, int):
            return value
        Address.parse(value)
        return str(value)

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        origins = [name for name in ORIGINS if getattr(self, name) is not None]
        if len(origins) > 1:
            raise ValueError(f"{origins[0]} and {origins[1]} are both set; a run has one of them")
        if self.seedlink is None and (self.latency is not None or not self.keep):
            raise ValueError("latency and keep are for live streams, and need seedlink")
        if self.synthetic is not None:
            for name, field in SourceSettings.model_fields.items():
                if name not in ("rate", "end") and getattr(self, name) != field.default:
                    raise ValueError(f"a synthetic source takes rate and end, but not {name}")
            if not isinstance(self.end, float | None):
                raise ValueError("the end of a synthetic source is its length, in seconds")
        return self

    def recording(self) -> Recording:
        """The waveforms, wherever they come from."""
        if self.synthetic is not None:
            duration = self.end if isinstance(self.end, float) else _DURATION
            return synthesise(self.synthetic, self.rate or _RATE, duration)
        # ObsPy is slow to import, and nodes, which are forked before this, have no use for it.

        from launch.readers.waveforms import read_recording

        waveforms = supplied.find(self.waveforms)
        with supplied.as_file(self, "stations") as settings:
            if waveforms is None:
                return read_recording(settings)
            from launch.readers.waveforms import recording_from

            return recording_from(waveforms.data, settings)

    def clip(self) -> "Clip":
        """The video, wherever it comes from."""
        from launch.readers.video import read_clip

        with supplied.as_file(self, "video") as settings:
            return read_clip(settings)
