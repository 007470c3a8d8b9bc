"""Finding, unpacking and recognising waveform files, and refusing damaged ones."""

import bz2
import gzip
import io
import lzma
import os
import pickle
import struct
import tarfile
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from launch.readers import archives
from launch.readers.settings import SourceSettings
from launch.readers.waveforms import read_recording
from nodes.errors import SignalError

DATA = np.arange(1000) % 97
pytestmark = pytest.mark.filterwarnings("ignore:CREATING")


@pytest.mark.parametrize("format", ["MSEED", "SAC", "GSE2", "SLIST", "TSPAIR", "SEGY", "SU", "WAV"])
def test_formats_are_recognised_by_content(trace, save, read, format):
    data = DATA.astype(np.float32) if format in ("SEGY", "SU") else DATA
    assert_array_equal(read(save("día [1].dat", [trace(data)], format)).samples, [DATA])


def test_globs_work_under_folders_with_brackets(trace, save, tmp_path):
    for name in ("A", "B"):
        save(f"run [1]/día [2]/deep/{name}.mseed", [trace(DATA, f"NN.{name}..Z")])
    save("run [1]/día [2]/deep/README", "notes")
    save("run [1]/día [2]/deep/stations.csv", "station,x,y\nA,0,0\nB,3,4")
    for pattern in ("día [2]/deep/[AB].mseed", "**/*.mseed", "día [2]/deep"):
        settings = SourceSettings(waveforms=pattern, stations="día [2]/deep/stations.csv")
        recording = read_recording(settings.resolved(tmp_path / "run [1]"))
        assert recording.positions.tolist() == [[0, 0], [3, 4]]
    assert "README" in recording.notes[0]


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("../up/a.mseed", data)
    return buffer.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("day/a.mseed")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped, tarred])
def test_archives_unpack_up_to_the_limit(trace, save, read, refusal, monkeypatch, pack):
    packed = pack(save("a.mseed", [trace(DATA)]).read_bytes())
    assert_array_equal(read(save("packed", packed)).samples, [DATA])
    assert "damaged" in refusal(save("cut", packed[: len(packed) // 2]))
    monkeypatch.setattr(archives, "MAX_FILE_BYTES", 2**20)
    assert "limit of 1 MiB" in refusal(save("bomb", pack(bytes(2**20 + 1))))


def test_a_url_is_never_fetched(refusal):
    assert "is a URL" in refusal("http://127.0.0.1:1/a.mseed")


def test_pickles_are_never_loaded(save, refusal, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    path = save("a.pickle", pickle.dumps(("obspy.core.stream", Marker())))
    np.save(array := tmp_path / "a.npy", np.array([Marker()]), allow_pickle=True)
    assert "not a waveform format" in refusal(path)
    assert "source.format" in refusal(path, format="PICKLE")
    assert "numpy.save" in refusal(array, rate=1)
    assert not (tmp_path / "loaded").exists()


def test_missing_empty_and_special_files_are_named(save, refusal, tmp_path):
    assert "the file is empty" in refusal(save("array.mseed", b""))
    assert 'did you mean "array.mseed"' in refusal(tmp_path / "aray.mseed")
    assert "no such file" in refusal(tmp_path / "*.sac")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        assert "pipe or a device" in refusal(tmp_path / "pipe")


def test_a_truncated_file_is_noted(trace, save, read):
    data = np.arange(2000.0)
    recording = read(save("cut", save("a.mseed", [trace(data)]).read_bytes()[:-37]))
    assert "cut short" in recording.notes[0]
    assert_array_equal(recording.samples[0], data[: recording.channels[0].length])


def test_gse_lines_too_long_for_obspy_are_refused(trace, save, refusal):
    lines = save("a.gse", [trace(DATA)], "GSE2").read_bytes().splitlines(keepends=True)
    joined = b"".join(lines[:4]) + b"".join(lines[4:]).replace(b"\n", b"")
    assert "line 5" in refusal(save("joined.gse", joined))


@pytest.mark.parametrize("format", ["MSEED", "SAC", "GSE2", "SEGY", "SLIST"])
def test_damage_gives_a_recording_or_a_message_and_no_noise(
    trace, save, read, capfd, recwarn, format
):
    data = DATA.astype(np.float32) if format == "SEGY" else DATA
    whole = save("whole", [trace(data)], format).read_bytes()
    recwarn.clear()
    rng, refused = np.random.default_rng(0), 0
    for attempt in range(12):
        damaged = np.frombuffer(
            whole[: rng.integers(1, len(whole)) if attempt % 2 else None], "u1"
        ).copy()
        damaged[rng.integers(min(len(damaged), 400), size=3)] = rng.integers(256, size=3)
        try:
            assert np.isfinite(read(save("damaged", damaged.tobytes())).samples).any()
        except SignalError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


def shot(trace, save, name, first, offset=0):
    traces = [trace(np.full(100, first + i // 2, np.float32), "...", offset) for i in range(3)]
    return save(name, traces, "SEGY")


def test_shot_files_in_sequence_continue_each_trace(trace, save, read):
    recording = read([shot(trace, save, "b", 5, offset=1), shot(trace, save, "a", 0)])
    assert recording.samples[:, [0, 199]].tolist() == [[0, 5], [0, 5], [1, 6]]


def test_segy_header_positions_and_file_wide_interval(trace, save, read):
    path = shot(trace, save, "a.sgy", 0)
    data = bytearray(path.read_bytes())
    for index in range(3):
        header = 3600 + index * (240 + 400)
        struct.pack_into(">h", data, header + 70, -100)
        struct.pack_into(">ii", data, header + 80, 250 * index, 700)
        struct.pack_into(">H", data, header + 116, 0)
    recording = read(save("b.sgy", bytes(data)))
    assert recording.rate == 100
    assert recording.positions.tolist() == [[0, 7], [2.5, 7], [5, 7]]
