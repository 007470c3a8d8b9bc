"""`run_paper` on small crops, and the rules and casting behind it."""

import csv
import re
from base64 import b64decode

import numpy as np
import pytest
from PIL import Image
from scipy.stats import ttest_ind, ttest_rel

from launch.readers.video import write_y4m
from launch.studies.paper import run_paper
from launch.studies.paper.clips import Footage, cast, read_footage
from launch.studies.paper.findings import Check, Claim, Verdict
from launch.studies.paper.lossy_network import figure_12
from launch.studies.paper.noise import exceeds
from launch.studies.paper.trials import Window, least_at, pooled_psnr, seeds
from nodes.errors import SignalError

HOSTILE = "=1+1 <img src=x onerror=alert(1)> $\\bad{ 海.y4m"


def noise(count, height=16, width=16):
    return np.random.default_rng(count).integers(0, 256, (count, height, width), np.uint8)


def save(path, frames):
    write_y4m(path, frames, *frames.shape[1:], 30)
    return path


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_quick_run_redraws_everything_on_one_page(tmp_path):
    still = np.repeat(noise(1), 12, axis=0)
    out, steps = tmp_path / "out", []
    out.mkdir()

    page = run_paper(out, [save(tmp_path / HOSTILE, still)], quick=True, progress=steps.append)

    html = page.read_text(encoding="utf-8")
    figures = [f"fig{number:02}" for number in (2, 3, 5, 7, 8, 9, 10, 11, 12, 13)]
    assert len(steps) == len(figures) + 1
    pictures = [b64decode(data) for data in re.findall(r'src="data:image/png;base64,(.*?)"', html)]
    for name in figures:
        assert (out / f"{name}.png").read_bytes() in pictures
        assert rows(out / f"{name}.csv")
    assert all(
        link[0] == "#" or link[:5] == "data:" for link in re.findall('(?:src|href)="(.*?)"', html)
    )
    assert "<img src=x" not in html
    assert "&lt;img src=x" in html
    assert rows(out / "fig09.csv")[0]["footage"].startswith("'=1+1")
    for words in ("quick run", "synthetic", "generated scene", "flatters every decoder"):
        assert words in html

    verdicts = {row["claim"]: row["verdict"] for row in rows(out / "verdicts.csv")}
    assert verdicts["The error is bounded by (13)."] == "holds"
    assert verdicts["Larger random matrices are less often singular."] == "does not hold"
    assert verdicts["The XOR of distant symbols is spread over the field."] == "does not hold"
    # A still clip loses nothing at z = 0, so here the data overturn the paper's optimum.
    assert verdicts["On video the error is least at z* = 3 or 4."] == "does not hold"
    assert rows(out / "fig07.csv")[0]["psnr_frame_1"] == "inf"
    # Two draws cannot tell window sizes apart.
    assert verdicts["With loss, a window of 4 is best."] == "inconclusive"
    flattered = [
        row["place"] for row in rows(out / "verdicts.csv") if row["compressed_clip"] == "1"
    ]
    assert set(flattered) == {f"Fig. {number}" for number in (7, 8, 9, 10, 12)}
    assert f"† {len(flattered)} of these verdicts" in html


def test_the_seed_alone_decides_the_numbers():
    parts = cast([], (16, 16))
    first, again, other = (figure_12(parts, seeds(seed), 2) for seed in (0, 0, 1))
    assert (first.tables, first.png) == (again.tables, again.png)
    assert first.tables != other.tables


@pytest.mark.parametrize(
    ("outcomes", "of_every_case", "of_some"),
    [
        ([True, True], Verdict.HOLDS, Verdict.HOLDS),
        ([True] + 7 * [False], Verdict.FAILS, Verdict.IN_PART),
        ([True, None], Verdict.INCONCLUSIVE, Verdict.INCONCLUSIVE),
        ([None], Verdict.INCONCLUSIVE, Verdict.INCONCLUSIVE),
        ([False, None], Verdict.FAILS, Verdict.FAILS),
    ],
)
def test_a_verdict_follows_from_its_checks(outcomes, of_every_case, of_some):
    checks = [Check("", passed) for passed in outcomes]
    assert Claim("", "", checks).verdict is of_every_case
    assert Claim("", "", checks, divisible=True).verdict is of_some


@pytest.mark.parametrize("paired", [False, True])
def test_the_test_of_noise_is_students(paired):
    rng, answers = np.random.default_rng(0), set()
    for shift in np.linspace(-6, 6, 60):
        first, second = rng.normal(shift, 1, 6), rng.normal(0, 3, 6)
        oracle = ttest_rel(first, second) if paired else ttest_ind(first, second, equal_var=False)
        answers.add(answer := exceeds(first, second, paired=paired))
        assert answer == (None if oracle.pvalue > 0.01 else oracle.statistic > 0)
    assert answers == {True, False, None}


def test_equal_results_without_noise_are_no_gain():
    assert exceeds([3, 3], [3, 3]) is False


@pytest.mark.parametrize(
    ("means", "passed"), [([9, 5, 5, 9], True), ([9, 5, 9, 5.01], None), ([2, 5, 5, 9], False)]
)
def test_an_optimum_must_stand_out_of_the_noise(means, passed):
    errors = np.add.outer(means, [-0.1, 0, 0, 0.1])
    assert least_at("", errors, (1, 2)).passed is passed


def test_a_trial_scores_quantising_and_loss_against_the_original():
    frames, rng = noise(3, 32, 32), np.random.default_rng(0)
    window = Window(frames, discard_bits=3)
    whole, nothing = (window.decode("exact", window.innovative(rng, rank)) for rank in (3, 0))
    assert np.abs(whole.frames - frames).max() == 4
    assert pooled_psnr(whole.errors) == pytest.approx(10 * np.log10(255**2 / 5.5), abs=0.2)
    assert (nothing.frames == 128).all()


def test_the_papers_clips_take_their_own_parts(tmp_path):
    save(tmp_path / "Container.y4m", noise(12))
    save(tmp_path / "foreman.y4m", np.repeat(noise(1), 24, axis=0))
    save(tmp_path / "silent.y4m", noise(24))
    save(tmp_path / "silent_208.y4m", noise(3))
    (tmp_path / "foreman_raw_16x16.yuv").write_bytes(noise(3, 24, 16).tobytes())
    (tmp_path / "README.md").write_text("not a clip")

    parts = cast(read_footage([tmp_path]))

    assert {part: footage.name for part, footage in vars(parts).items()} == {
        "calm": "silent.y4m",
        "busy": "silent_208.y4m",
        "moving": "foreman_raw_16x16.yuv",
        "long": "silent.y4m",
        "steady": "Container.y4m",
    }


def test_the_whole_of_silent_gives_its_frames_208_to_210(tmp_path):
    frames = noise(300)
    parts = cast(read_footage([save(tmp_path / "silent_qcif.y4m", frames)]))
    assert (parts.busy.frames == frames[207:210]).all()


def test_another_clip_stands_in_and_says_so():
    frames = np.repeat(noise(1), 8, axis=0)
    frames[5] = 0
    parts = cast([Footage("mine", frames)], (16, 16))
    assert parts.calm.name == "mine, standing in for Silent"
    assert parts.busy.name.startswith("frames 5 to 7 of mine")
    assert parts.long.name.startswith("a generated scene")


def test_a_folder_of_images_is_one_clip_and_a_large_one_is_cropped(tmp_path):
    frames = noise(3, 20, 40)
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(tmp_path / f"{number}.png")
    [footage] = read_footage([tmp_path], crop=(32, 32))
    assert footage.name.endswith(", cropped")
    assert (footage.frames == frames[:, :, 4:36]).all()


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("absent.y4m", None, "no such file"),
        ("short.y4m", None, "need 3 frames, and it has 2"),
        ("raw.yuv", None, "set --size"),
        ("raw.yuv", "big", '--size: "big"'),
    ],
)
def test_a_bad_clip_is_refused_before_any_work(tmp_path, name, size, message):
    save(tmp_path / "short.y4m", noise(2))
    (tmp_path / "raw.yuv").write_bytes(bytes(3 * 384))
    with pytest.raises(SignalError, match=message):
        run_paper(tmp_path, [tmp_path / name], size=size, progress=pytest.fail)
