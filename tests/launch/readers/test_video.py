import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image

from launch.readers import video
from launch.readers.settings import SourceSettings
from launch.readers.video import parse_y4m, read_clip, write_y4m
from nodes.errors import SignalError

FRAMES = np.random.default_rng(0).integers(256, size=(4, 5, 7), dtype=np.uint8)
#: Bytes after the luma plane of a 7x5 frame, at 8 bits.
CHROMA = {"420jpeg": 24, "420mpeg2": 24, "420paldv": 24, "420": 24, "411": 20, "422": 40}
CHROMA |= {"444": 70, "444alpha": 105, "mono": 0}
examples = settings(max_examples=150, deadline=None, database=None)


def clip(path, **keys):
    return read_clip(SourceSettings(video=path, **keys))


def y4m(colour="420", marker=b"FRAME\n"):
    header = f"YUV4MPEG2 C{colour} H5 W7 F30000:1001 It A0:0 XYSCSS=X\n".encode()
    return header + b"".join(marker + f.tobytes() + bytes(CHROMA[colour]) for f in FRAMES)


@pytest.mark.parametrize("colour", CHROMA)
def test_colour_spaces_odd_sizes_and_frame_parameters(colour):
    found = parse_y4m(y4m(colour, b"FRAME Itpp Xa\n"))
    assert_array_equal(found.frames, FRAMES)
    assert (found.rate, found.notes) == (Fraction(30000, 1001), ())


def test_deep_samples_keep_their_top_bits():
    luma = (FRAMES[0].astype("<u2") * 4 + 3).astype("<u2").tobytes()
    found = parse_y4m(b"YUV4MPEG2 W7 H5 F25:1 C420p10\nFRAME\n" + luma + bytes(48))
    assert_array_equal(found.frames, FRAMES[:1])
    assert "10-bit" in found.notes[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"RIFF", "header"),
        (b"YUV4MPEG2 W7\n", "height"),
        (b"YUV4MPEG2 W-7 H5\n", "width"),
        (b"YUV4MPEG2 W99999 H99999\nFRAME\n", "8,192"),
        (b"YUV4MPEG2 W7 H5 Cxyz\n", "colour space"),
        (y4m().replace(b"W7", b"W6"), "no FRAME marker after 1 frames"),
    ],
)
def test_faults_are_named(data, cause):
    with pytest.raises(SignalError, match=cause):
        parse_y4m(data)


@seed(0)
@examples
@given(st.sampled_from(sorted(CHROMA)), st.integers(0, 700))
def test_any_truncation_gives_the_whole_frames_and_a_note(colour, length):
    whole = y4m(colour)
    count, rest = divmod(min(length, len(whole)) - whole.index(b"FRAME"), 41 + CHROMA[colour])
    if count < 1:
        with pytest.raises(SignalError):
            parse_y4m(whole[:length])
    else:
        found = parse_y4m(whole[:length])
        assert_array_equal(found.frames, FRAMES[:count])
        assert bool(found.notes) == bool(rest)


NUMBERS = st.one_of(st.integers(-1, 9), st.integers(0, 10**12))
TAGS = st.one_of(
    st.builds("{}{}".format, st.sampled_from("WHC"), NUMBERS).map(str.encode),
    st.builds("F{}:{}".format, NUMBERS, NUMBERS).map(str.encode),
    st.binary(max_size=6),
)


@seed(0)
@examples
@given(st.lists(TAGS, max_size=3), st.integers(0, 300), st.binary(max_size=4))
def test_any_damage_gives_a_clip_or_a_signal_error(tags, at, junk):
    data = y4m().replace(b"\n", b" " + b" ".join(tags) + b"\n", 1)
    try:
        found = parse_y4m(data[:at] + junk + data[at + len(junk) :])
    except SignalError as error:
        assert str(error).startswith("clip.y4m") and str(error).isprintable()
    else:
        assert found.frames.dtype == np.uint8 and found.rate > 0
        assert 0 < found.frames.size < len(data)


def test_selection_and_the_limit(save, monkeypatch):
    path = save("a.y4m", y4m())
    assert_array_equal(clip(path, rate=10, start=0.1, end=0.3).frames, FRAMES[1:3])
    with pytest.raises(SignalError, match=r"source\.start"):
        clip(path, start=9)
    monkeypatch.setattr(video, "MAX_PIXELS", 100)
    with pytest.raises(SignalError, match=r"source\.frames to 2"):
        clip(path)
    assert_array_equal(clip(path, frames=2).frames, FRAMES[:2])


def test_raw_video_needs_the_right_size(save):
    data = b"".join(frame.tobytes() + bytes(24) for frame in FRAMES)
    assert_array_equal(clip(save("a.yuv", data), size="7x5").frames, FRAMES)
    assert_array_equal(clip(save("a_7x5.yuv", data)).frames, FRAMES)
    for size in (None, "8x5"):
        with pytest.raises(SignalError, match=r"source\.size"):
            clip(save("a.yuv", data), size=size)


def test_images_come_in_natural_order(save, tmp_path):
    Image.fromarray(FRAMES[0]).save(tmp_path / "f1.png")
    Image.fromarray(FRAMES[1]).convert("RGB").save(tmp_path / "F2.BMP")
    Image.fromarray(FRAMES[2].astype(np.uint16) * 257).save(tmp_path / "f10.png")
    save("Thumbs.db", b"x")
    found = clip(tmp_path, rate=12.5)
    assert_array_equal(found.frames, FRAMES[:3])
    assert found.rate == Fraction(25, 2)
    Image.fromarray(FRAMES[3, :4]).save(tmp_path / "f11.png")
    with pytest.raises(SignalError, match=r"f11\.png: is 7x4"):
        clip(tmp_path)
    save("f11.png", b"not an image")
    with pytest.raises(SignalError, match=r"f11\.png: cannot be read"):
        clip(tmp_path)


def test_ffmpeg_opens_what_we_write(tmp_path):
    av = pytest.importorskip("av")
    write_y4m(path := tmp_path / "a.y4m", iter(FRAMES), 5, 7, Fraction(30000, 1001))
    with av.open(str(path)) as container:
        assert container.streams.video[0].average_rate == Fraction(30000, 1001)
        planes = [frame.planes[0] for frame in container.decode(video=0)]
        luma = [np.frombuffer(p, np.uint8).reshape(5, -1)[:, :7] for p in planes]
    assert_array_equal(luma, FRAMES)
    assert_array_equal(clip(path).frames, FRAMES)


@pytest.mark.parametrize("pixels", ["yuv420p", "gray", "yuv420p10le", "bgr0"])
def test_containers_give_the_stored_luma(tmp_path, pixels):
    av = pytest.importorskip("av")
    frames = np.random.default_rng(0).integers(16, 236, (3, 16, 18), dtype=np.uint8)
    with av.open(str(path := tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=25, width=18, height=16, pix_fmt=pixels)
        for luma in frames:
            if pixels.startswith("yuv"):
                planes = np.vstack([luma, np.full((8, 18), 128, np.uint8)])
                frame = av.VideoFrame.from_ndarray(planes, "yuv420p")
            else:
                frame = av.VideoFrame.from_ndarray(np.dstack([luma] * 3), "rgb24")
            container.mux(stream.encode(frame.reformat(format=pixels)))
        container.mux(stream.encode())
    found = clip(path)
    assert found.rate == 25
    assert abs(found.frames - frames.astype(int)).max() <= (0 if pixels == "yuv420p" else 1)


def test_a_playlist_cannot_open_other_files(save, monkeypatch, tmp_path, capfd):
    pytest.importorskip("av")
    monkeypatch.chdir(tmp_path)
    write_y4m(tmp_path / "a.y4m", FRAMES, 5, 7, 25)
    for path in (save("list.ffconcat", "ffconcat version 1.0\nfile a.y4m\n"), save("a.mp4", "x")):
        with pytest.raises(SignalError):
            clip(path)
    assert capfd.readouterr().err == ""


def test_without_pyav_the_message_says_how_to_install_it(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(SignalError, match="pip install av"):
        clip(save("a.mp4", "x"))
