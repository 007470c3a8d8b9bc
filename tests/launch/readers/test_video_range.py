"""Luma keeps its range from input to output, so that a player shows both alike."""

import numpy as np
import pytest
from PIL import Image

from launch.readers.settings import SourceSettings
from launch.readers.video import read_clip, write_y4m

av = pytest.importorskip("av")
RAMP = np.tile(np.arange(256, dtype=np.uint8), (16, 1))
STUDIO, FULL = 1, 2


def shown(path):
    with av.open(str(path)) as container:
        return next(container.decode(video=0)).to_ndarray(format="rgb24")[..., 1].astype(int)


def written_again(path):
    clip = read_clip(SourceSettings(video=path))
    write_y4m(out := path.with_name("out.y4m"), clip.frames, *RAMP.shape, 25, clip.full_range)
    return out


def test_images_are_shown_as_they_were(tmp_path):
    Image.fromarray(RAMP).save(path := tmp_path / "a.png")
    assert (shown(written_again(path)) == RAMP).all()


@pytest.mark.parametrize(
    ("tags", "full"),
    [
        ("C420jpeg", False),
        ("C420jpeg XCOLORRANGE=FULL", True),
        ("C420jpeg XCOLORRANGE=FULL XYSCSS=420JPEG", True),
        ("C420jpeg XCOLORRANGE=LIMITED", False),
        ("Cmono", True),
        ("Cmono XCOLORRANGE=LIMITED", False),
    ],
)
def test_y4m_keeps_the_range_that_it_states(tmp_path, tags, full):
    chroma = b"" if "mono" in tags else b"\x80" * (RAMP.size // 2)
    header = f"YUV4MPEG2 W256 H16 F25:1 {tags}\nFRAME\n".encode()
    (path := tmp_path / "a.y4m").write_bytes(header + RAMP.tobytes() + chroma)
    assert shown(written_again(path))[0, 16] == (16 if full else 0)


@pytest.mark.parametrize(
    ("pixels", "stated"),
    [
        *((pixels, stated) for pixels in ("yuv420p", "yuv420p10le") for stated in (STUDIO, FULL)),
        *((pixels, FULL) for pixels in ("gray", "gray10le", "ya8", "bgr0")),
    ],
)
def test_containers_are_shown_as_they_were(tmp_path, pixels, stated):
    with av.open(str(path := tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=25, width=256, height=16, pix_fmt=pixels)
        stream.codec_context.color_range = stated
        frame = av.VideoFrame.from_ndarray(np.dstack([RAMP] * 3), "rgb24")
        container.mux(stream.encode(frame.reformat(format=pixels, dst_color_range=stated)))
        container.mux(stream.encode())
    assert abs(shown(written_again(path)) - RAMP).max() <= 2
