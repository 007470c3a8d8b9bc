from pathlib import Path

import numpy as np
import obspy
import pytest

from launch.readers.settings import SourceSettings
from launch.readers.waveforms import read_recording
from nodes.errors import SignalError


@pytest.fixture
def trace():
    """Makes a trace that starts `offset` seconds into 2020."""

    def make(data, code="NN.A..HHZ", offset=0.0, rate=100.0):
        header = dict(
            zip(("network", "station", "location", "channel"), code.split("."), strict=True)
        )
        header.update(starttime=obspy.UTCDateTime(2020, 1, 1) + offset, sampling_rate=rate)
        data = np.asarray(data)
        return obspy.Trace(data.astype(np.int32) if data.dtype == np.int64 else data, header)

    return make


@pytest.fixture
def save(tmp_path):
    """Writes traces, text or bytes, and returns the path."""

    def write(name, content, format="MSEED"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            obspy.Stream(content).write(str(path), format=format)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read():
    return lambda waveforms, **keys: read_recording(SourceSettings(waveforms=waveforms, **keys))


@pytest.fixture
def refusal(read):
    """The one-line message with which a source is refused."""

    def message(waveforms, **keys):
        with pytest.raises(SignalError) as caught:
            read(waveforms, **keys)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return message


@pytest.fixture
def obspy_file():
    """One of the recordings that ObsPy's package carries."""

    def find(module, name):
        folder = Path(obspy.__file__).parent / module / "tests" / "data"
        if not any(folder.glob(name)):
            pytest.skip(f"this ObsPy has no {name}")
        return folder / name

    return find
