import tomllib
from datetime import UTC, datetime

import pytest
from pydantic import ValidationError

from launch.readers.access import read_text
from launch.readers.settings import SourceSettings
from nodes.errors import SignalError


def test_settings_survive_json():
    table = tomllib.loads("""
        waveforms = ["a.mseed", "b*.sac"]
        station = [100, "007"]
        start = 2016-03-21T09:37:35.25+02:00
        end = 12
        size = "176x144"
        rate = 100
    """)
    settings = SourceSettings(**table)
    assert settings.start == datetime(2016, 3, 21, 7, 37, 35, 250_000, UTC)
    assert (settings.station, settings.size, settings.end) == (("100", "007"), (176, 144), 12.0)
    assert SourceSettings(**settings.model_dump(mode="json")) == settings
    assert SourceSettings.model_validate_json(settings.model_dump_json()) == settings


@pytest.mark.parametrize("value", ["2016-03-21", "2016-03-21 00:00:00", "2016-03-21T00:00:00Z"])
def test_times_are_utc_in_toml_and_in_quotes(value):
    for start in (value, tomllib.loads(f"t = {value}")["t"]):
        assert SourceSettings(start=start).start == datetime(2016, 3, 21, tzinfo=UTC)


@pytest.mark.parametrize(
    "keys",
    [
        *({"rate": value} for value in (float("nan"), float("inf"), True, 0, -1, "100")),
        *({"start": value} for value in (float("nan"), True, -1, "12", "21/03/2016", 10**400)),
        *({"size": value} for value in ("176", [176], [0, 4], [True, 4], [10**6, 4])),
        *({"waveforms": value} for value in ("", [], [["a"]], True, 1.5)),
        *({"encoding": value} for value in ("klingon", "zip")),
        {"frames": 0},
        {"frames": True},
        {"header": 1},
        {"start": 5, "end": 5},
        {"end": 0},
        {"waveform": "a.mseed"},
    ],
)
def test_nonsense_is_refused(keys):
    with pytest.raises(ValidationError):
        SourceSettings(**keys)


def test_paths_resolve_against_the_scenario_and_home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    settings = SourceSettings(waveforms=["a", "~/b"], stations="s.csv").resolved(tmp_path)
    assert settings.waveforms == (str(tmp_path / "a"), str(tmp_path / "home" / "b"))
    assert settings.stations == str(tmp_path / "s.csv")
    assert settings.resolved(tmp_path / "elsewhere") == settings


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_reads_alike_however_it_was_saved(save, encoding, newline):
    text = 'name = "Zürich"\nseed = 0\n'
    assert read_text(save("s.toml", text.replace("\n", newline).encode(encoding))) == text


def test_what_is_not_text_is_named(save, tmp_path):
    for path, cause in [
        (save("binary", b"ab\0\0cd\1\2"), "not a text file"),
        (save("marked", b"\xef\xbb\xbfa\n\xff"), "line 2: not valid utf-8"),
        (tmp_path, "is a folder"),
        (tmp_path / "absent", "absent"),
    ]:
        with pytest.raises(SignalError, match=cause):
            read_text(path)
