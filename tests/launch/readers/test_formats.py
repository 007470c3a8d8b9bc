"""The formats and headers that ObsPy alone does not read, or not whole."""

import gzip
import struct
import sys
import tarfile

import numpy as np
import pymseed
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from launch.readers.settings import SourceSettings
from launch.readers.video import read_clip

DATA = np.array([[100, -20, 30, 7], [4, 0, -1, 2]])
START = 1_577_836_800 * 10**9


def said(recording):
    return " ".join(recording.notes)


def test_miniseed_3_whole_and_cut_short(save, read):
    record = pymseed.MS3Record(reclen=128, encoding=pymseed.DataEncoding.INT32)
    record.sourceid, record.samprate, record.starttime = "FDSN:ZZ_A1__H_H_Z", 100, START
    data = b"".join(record.generate(list(range(40)), "i"))
    recording = read(save("a", data))
    assert (recording.channels[0].id, recording.channels[0].start_ns) == ("ZZ.A1..HHZ", START)
    assert (recording.samples.tolist(), recording.notes) == ([list(range(40))], ())
    assert "cut short" in said(read(save("a", data[:-3])))


def test_a_drifting_clock_is_noted_and_can_be_followed(trace, save, read):
    records = (save("r", [trace(np.arange(100), offset=1.003 * n)]).read_bytes() for n in range(10))
    path = save("a.mseed", b"".join(records))
    assert "by 2.7 samples" in said(read(path))
    assert 999 / read(path, clock="stamps").rate == pytest.approx(10.017)


@pytest.mark.parametrize(("rates", "advice"), [((49.9986, 50), "50"), ((75.19, 200), "75.19")])
def test_the_advised_rate_is_the_nominal_one(trace, save, refusal, rates, advice):
    traces = [trace(np.arange(40_000), f"NN.S{n}..Z", rate=rate) for n, rate in enumerate(rates)]
    assert refusal(save("a.mseed", traces)).endswith(f"source.resample = {advice}")


def test_an_sds_archive_is_read_only_where_needed(trace, save, read, tmp_path):
    save("SDS/README", "notes")
    for station, day in [("A", 1), ("B", 1), ("A", 9)]:
        name = f"SDS/2020/NN/{station}/HHZ.D/NN.{station}..HHZ.D.2020.00{day}"
        save(name, [trace(DATA[0], f"NN.{station}..HHZ", 86_400 * (day - 1), 0.01)])
    for pattern in ("SDS", "SDS/**", "SDS/*/NN", "SDS/2020/NN/*"):
        assert len(read(tmp_path / pattern).channels) == 2
    save(name, b"never opened")
    recording = read(tmp_path / "SDS", station="A", end="2020-01-02")
    assert (recording.samples.tolist(), "2020.009" in said(recording)) == (
        [DATA[0].tolist()],
        False,
    )


def segy(traces, order=">", code=5, revision=b"\2\0", texts=0, more=False, fixed=False):
    """`traces` are (samples, {offset: (struct code, value)})."""
    head = bytearray(b" " * 3200 + bytes(400))
    struct.pack_into(order + "H2xH2xH", head, 3216, 1000, len(traces[0][0]), code)
    struct.pack_into(order + "2shhI", head, 3500, revision, fixed, texts, more)
    parts = [head, b" " * 3200 * texts]
    for samples, fields in traces:
        header = bytearray(240)
        struct.pack_into(order + "HH", header, 114, len(samples), 1000)
        for offset, (kind, value) in fields.items():
            struct.pack_into(order + kind, header, offset, value)
        if code == 7:
            byteorder = "big" if order == ">" else "little"
            body = b"".join(int(value).to_bytes(3, byteorder, signed=True) for value in samples)
        else:
            body = np.array(samples, order + {5: "f4", 6: "f8", 8: "i1", 9: "i8"}[code]).tobytes()
        parts += [header, (bytes(232) + b"SEG00001") * more, body]
    return b"".join(parts)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"order": "<", "code": 6},
        {"code": 7, "texts": 2},
        {"order": "<", "code": 7},
        {"code": 9, "more": True},
        {"revision": b"\1\0", "texts": 1},
    ],
)
def test_segy_revision_2_and_extended_headers(save, read, keys):
    data = segy([(row, {80: ("i", 5 * n)}) for n, row in enumerate(DATA)], **keys)
    recording = read(save("a.sgy", data))
    assert_array_equal(recording.samples, DATA)
    assert (recording.rate, recording.positions[:, 0].tolist()) == (1000, [0, 5])


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("revision", [b"\0\0", b"\1\0"])
def test_segy_of_single_bytes(save, read, order, revision):
    data = segy([(row, {}) for row in DATA], order, code=8, revision=revision)
    assert_array_equal(read(save("a.sgy", data)).samples, DATA)


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize(("revision", "fixed"), [(b"\0\0", False), (b"\1\0", True)])
@pytest.mark.parametrize("counts", [(0, 0), (4, 0), (3, 3), (4, 2), (9, 9), (1000, 1000)])
def test_segy_of_fixed_length_whatever_its_trace_headers_count(
    save, read, order, revision, fixed, counts
):
    traces = [(row, {114: ("H", count)}) for row, count in zip(DATA, counts, strict=True)]
    data = segy(traces, order, revision=revision, fixed=fixed)
    assert_array_equal(read(save("a.sgy", data)).samples, DATA)


@pytest.mark.parametrize("fixed", [False, True])
def test_segy_whose_traces_do_differ_in_length_keeps_them_even_if_flagged(save, read, fixed):
    data = segy([(DATA[0], {}), (DATA[1, :3], {})], revision=b"\1\0", fixed=fixed)
    assert_array_equal(read(save("a.sgy", data)).samples, [DATA[0], [*DATA[1, :3], np.nan]])


def shot(number, places):
    return [(DATA[0] + 10 * number + x, {8: ("i", number), 80: ("i", x)}) for x in places]


@pytest.mark.parametrize("revision", [b"\1\0", b"\2\0"])
def test_shots_in_one_file_continue_their_receivers(save, read, revision):
    path = save("a.sgy", segy(shot(1, [0, 5]) + shot(2, [5, 9]), revision=revision))
    recording = read(path)
    assert recording.positions[:, 0].tolist() == [0, 5, 9]
    assert_array_equal(recording.samples[:, [0, 4]], [[110, np.nan], [115, 125], [np.nan, 129]])
    assert "2 shots" in said(recording)
    assert read(path, shot=2).samples[:, 0].tolist() == [125, 129]


def test_a_section_with_a_record_number_for_each_trace_is_one_spread(save, read):
    assert len(read(save("a.sgy", segy(shot(1, [0]) + shot(2, [0]) + shot(3, [0])))).channels) == 3


@pytest.mark.parametrize(
    ("delays", "keys", "starts"),
    [
        ((0, 2), {}, [0, 2]),
        ((0, 2), {"recording_delay": False}, [0, 0]),
        ((2, 2), {}, [0, 0]),
        ((2, 2), {"recording_delay": True}, [2, 2]),
    ],
)
def test_recording_delays(save, read, delays, keys, starts):
    data = segy([(row, {108: ("h", delay)}) for row, delay in zip(DATA, delays, strict=True)])
    recording = read(save("a.sgy", data), **keys)
    assert [channel.start_ns / 1e6 for channel in recording.channels] == starts
    assert keys or "source.recording_delay" in said(recording)


def test_rf64(save, read):
    body = DATA.T.astype("<i2").tobytes()
    unknown = b"\xff" * 4
    chunks = (
        b"fmt " + struct.pack("<IHHIIHH", 16, 1, 2, 1000, 4000, 4, 16) + b"data" + unknown + body
    )
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 40 + len(chunks), len(body), DATA.shape[1], 0)
    recording = read(save("a.wav", b"RF64" + unknown + b"WAVE" + sizes + chunks))
    assert (recording.samples.tolist(), recording.rate) == (DATA.tolist(), 1000)


@pytest.mark.parametrize("extensible", [False, True])
@pytest.mark.parametrize(("tag", "width"), [(1, 2), (1, 3), (3, 4), (3, 8)])
def test_wav(save, read, tag, width, extensible):
    if tag == 3:
        body = DATA.T.astype(f"<f{width}").tobytes()
    else:
        body = b"".join(int(v).to_bytes(width, "little", signed=True) for v in DATA.T.flat)
    code = 0xFFFE if extensible else tag
    form = struct.pack("<HHIIHH", code, 2, 1000, 2000 * width, 2 * width, 8 * width)
    if extensible:
        form += struct.pack("<HHII", 22, 8 * width, 3, tag) + bytes.fromhex(
            "00001000800000aa00389b71"
        )
    chunks = b"".join(
        name + struct.pack("<I", len(data)) + data
        for name, data in [(b"JUNK", bytes(4)), (b"fmt ", form), (b"data", body)]
    )
    recording = read(save("a.wav", b"RIFF" + struct.pack("<I", 4 + len(chunks)) + b"WAVE" + chunks))
    assert (recording.samples.tolist(), recording.rate) == (DATA.tolist(), 1000)


def test_an_old_style_tar_of_compressed_files(trace, save, read):
    data = gzip.compress(save("a.mseed", [trace(DATA[0])]).read_bytes())
    member = tarfile.TarInfo("a.mseed.gz")
    member.size = len(data)
    header = bytearray(member.tobuf(tarfile.USTAR_FORMAT))
    header[257:265], header[148:156] = bytes(8), b" " * 8
    header[148:155] = b"%06o\0" % sum(header)
    archive = bytes(header) + data.ljust(10_240 - 512, b"\0")
    assert_array_equal(read(save("a.tar", archive)).samples, DATA[:1])


def test_pictures_embedded_in_photographs_are_no_frames(tmp_path):
    for number in range(2):
        photo, preview = Image.new("RGB", (16, 16), "white"), Image.new("RGB", (8, 8))
        photo.save(tmp_path / f"{number}.jpg", "MPO", save_all=True, append_images=[preview])
    frames = read_clip(SourceSettings(video=tmp_path)).frames
    assert (frames.shape, frames.min()) == ((2, 16, 16), 255)


def test_fibre_channels_by_range_and_stride(tmp_path, read):
    dascore = pytest.importorskip("dascore")
    data = np.random.default_rng(0).normal(size=(12, 50)).astype("f4")
    times = np.datetime64("2020-01-01") + np.arange(50) * np.timedelta64(3_333_333, "ns")
    coords = {"distance": 100 + 2.5 * np.arange(12), "time": times}
    patch = dascore.Patch(data=data, coords=coords, dims=("distance", "time"))
    patch.set_units(distance="ft").io.write(path := tmp_path / "a.h5", "DASDAE")
    assert_array_equal(read(path).samples, data)
    recording = read(path, fibre_channels=[3, 10, 3])
    assert_array_equal(recording.samples, data[3:10:3])
    assert [channel.station for channel in recording.channels] == ["00003", "00006", "00009"]
    assert recording.positions[:, 0] == pytest.approx(0.3048 * coords["distance"][3:10:3])
    assert (recording.rate, recording.channels[0].start_ns) == (300, START)


def test_without_dascore_the_message_names_the_extra(save, refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "dascore", None)
    assert "gfmesh[das]" in refusal(save("a.tdms", b"TDSm" + bytes(100)))


def test_miniseed_that_passes_for_a_tar_file(obspy_file, read):
    assert read(obspy_file("core", "tarfile_impostor.mseed")).channels


def test_subfolders_are_read_but_not_earlier_runs(trace, save, read, tmp_path):
    save("scenario.toml", "")
    save("A/day.mseed", [trace(DATA[0])])
    save("out/run.json", "{}")
    save("out/decoded/receiver.mseed", [trace(DATA[1], "NN.B..HHZ")])
    assert_array_equal(read(tmp_path).samples, DATA[:1])
