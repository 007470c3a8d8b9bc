from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

from launch.readers.video import parse_y4m, write_y4m


@pytest.fixture
def frames(project):
    """Seven frames of a drifting pattern, whose size is no multiple of a patch."""
    y, x = np.mgrid[:20, :35]
    frames = np.array([128 + 90 * np.sin((x + t) / 5) * np.cos(y / 4) for t in range(7)], np.uint8)
    frames += np.random.default_rng(0).integers(0, 6, frames.shape, np.uint8)
    write_y4m(project.folder / "clip.y4m", frames, 20, 35, Fraction(25))
    project.scenario.write_text('[source]\nvideo = "clip.y4m"\n')
    return frames


def decoded(results):
    return parse_y4m((results.folder / "decoded" / "receiver.y4m").read_bytes())


@pytest.mark.parametrize("way", ["simulate", "run"])
def test_without_loss_the_frames_come_back(project, frames, way):
    results = getattr(project, way)("receiver.timeout=60")
    assert (decoded(results).frames == frames).all()
    assert decoded(results).rate == 25
    assert len(results.rows) == 7 * 6


def test_from_two_of_three_equations_the_model_beats_the_paper(project, frames):
    results = project.simulate(
        "receiver.max_rank=2", "coding.field=binary", "coding.discard_bits=2"
    )
    totals = results.summary["receivers"]["receiver"]
    error = np.mean((decoded(results).frames - frames.astype(float)) ** 2)
    assert totals["psnr_db"] == pytest.approx(10 * np.log10(255**2 / error))
    assert totals["psnr_db"] > totals["decoders"]["similarity"]["psnr_db"]
    assert results.ranks == [2, 2, 1]
    assert (results.folder / "report.html").read_text().count('alt="decoded frame') == 5


def test_motion_vectors_are_counted_as_bytes_on_the_wire(project, frames):
    still = project.simulate("coding.motion=false", out="still")
    assert project.simulate().summary["sent_bytes"] > still.summary["sent_bytes"]


@pytest.mark.parametrize("scheme", ["uncoded", "compressed"])
def test_the_baselines_carry_video_too(project, frames, scheme):
    assert (decoded(project.simulate(f"coding.scheme={scheme}")).frames == frames).all()


@pytest.mark.parametrize("suffix", ["png", "ppm"])
def test_init_takes_a_folder_of_images_for_a_video(project, frames, suffix):
    (project.folder / "frames").mkdir()
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(f"frames/{number}.{suffix}")
    status, said = project.call("init", "frames", "--out", "clip.toml")
    assert status == 0 and "7 frames of 35x20" in said
    assert "auto" not in (project.folder / "clip.toml").read_text()


def test_auto_says_that_it_chooses_nothing_for_video(project, frames):
    summary = project.simulate("auto=true").summary
    assert summary["chosen"] == {} and summary["choice"].startswith("auto chose nothing")
