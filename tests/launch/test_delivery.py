"""No figure looks better than the result: empty windows, and samples that did not come out."""

import json
import re
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import gfmesh
from launch.console import Meter, summary_text
from launch.live.faults import StationState
from launch.results.account import Account
from launch.results.description import Description, read_stored
from launch.results.folder import RunFolder
from launch.results.report import write_report
from launch.results.summary import summarise
from launch.results.traffic import Traffic
from launch.results.wording import deliveries, share
from nodes.results import Result
from nodes.wire.manifest import MANIFEST

KEYS = {
    "source.rate": 100,
    "coding": {"range": "counts", "window": 100},
    "receiver.decoder": "exact",
    "report.compare": False,
}
#: The first two of the ten generations are lost.
FADE = {"timeline": [{"at": 0, "loss": 1}, {"at": 2.5, "loss": 0}]}


@pytest.fixture
def fifth():
    """Four sensors, with samples in only the first and the last of ten windows."""
    counts = np.random.default_rng(0).integers(-99, 99, (4, 1000)).astype(float)
    counts[:, 100:900] = np.nan
    return counts


def test_every_summary_leads_with_the_samples_delivered(fifth):
    result = gfmesh.simulate({}, KEYS, waveforms=fifth)
    lead = "receiver: 800 of 4,000 samples delivered (20.0%); 3,200 missing in the input"
    assert result.summary["status"] == {"exact": 40, "verified": 0, "estimated": 0, "lost": 0}
    assert result.summary["delivered_share"] == 0.2
    assert str(result).splitlines()[0] == lead
    assert "32 of these windows are empty" in str(result)
    assert repr(result).startswith(f"<gfmesh.Result of simulate: {lead}")
    page = result.report.read_text()
    assert f'</h1>\n<p class="lead"><b>{lead}' in page and "of 8 windows with samples" in page
    assert set(re.findall(r'<rect class="exact" x="[\d.]+%" width="([\d.]+)%"', page)) == {"10.0"}


def test_the_progress_line_tells_empty_windows_apart(capsys):
    Meter().signal(5, 10, Counter(exact=8, empty=32))
    assert "8 exact, 0 verified, 0 estimated, 0 lost, 32 empty" in capsys.readouterr().err


def test_a_whole_delivery_needs_no_such_line(fifth):
    result = gfmesh.simulate({}, KEYS, waveforms=fifth[:, :100])
    assert result.summary["delivered_share"] == 1 and "delivered" not in str(result)


def test_empty_windows_are_in_no_share_whether_they_came_or_not(fifth, monkeypatch):
    result = gfmesh.simulate(FADE, KEYS | {"receiver.backfill": 1}, waveforms=fifth)
    totals = result.summary["receivers"]["receiver"]
    assert totals["status"] == {"exact": 32, "verified": 0, "estimated": 0, "lost": 8}
    assert totals["empty"] == {"exact": 28, "verified": 0, "estimated": 0, "lost": 4}
    assert totals["bit_exact_share"] == totals["at_timeout"]["bit_exact_share"] == 0.5
    assert "400 of 4,000 samples delivered (10.0%); 3,200 missing in the input, 400 lost" in str(
        result
    )
    assert gfmesh.replay(result).summary["receivers"]["receiver"]["bit_exact_share"] == 0.5
    # Without the original, nothing shows that a lost window was empty.
    monkeypatch.setattr("launch.runtime.replay.find_original", lambda *facts: (None, []))
    blind = gfmesh.replay(result).summary["receivers"]["receiver"]
    assert blind["bit_exact_share"] == 4 / 12 and blind["delivery"]["lost_samples"] == 800


def test_a_sensor_that_starts_late_misses_nothing(project):
    late = project.stream[0]
    late.trim(late.stats.starttime + 5)
    project.stream.write("array.mseed", format="MSEED")
    summary = project.simulate("receiver.decoder=exact").summary
    assert summary["delivered_share"] == 1
    assert summary["receivers"]["receiver"]["empty"]["exact"] == 5


def test_a_sweep_prints_its_results(fifth):
    vary = {"network.loss": [0, 1]}
    swept = gfmesh.sweep({}, KEYS, vary=vary, seeds=2, jobs=1, waveforms=fifth)
    lead, _, *points = str(swept).partition("\nnote: ")[0].splitlines()
    assert lead == "0.0% to 20.0% of the samples delivered, by simulation" and lead in repr(swept)
    assert [point.split() for point in points] == [
        ["0", "2", "20.0%", "100.0%", "no", "error"],
        ["1", "2", "0.0%", "0.0%", "0.0"],
    ]


def test_a_run_that_was_cut_short_counts_the_rest_of_its_recording(project):
    whole = project.simulate("receiver.decoder=exact")
    description = read_stored(RunFolder(whole.folder).description, Description)
    account = Account(description, "receiver", None)
    account.add([exact(0, np.ones((6, 100)))])
    summary = summarise(
        description, Traffic(complete=False), None, {"receiver": account}, {}, False
    )
    assert deliveries(summary) == [
        "receiver: 600 of 6,300 samples delivered (9.5%); 5,700 not yet carried when the run ended"
    ]


def exact(generation, samples):
    status = (gfmesh.Status.EXACT,) * len(samples)
    return Result(0, generation, len(samples), generation + 1.0, status, samples)


@pytest.fixture
def live(repository):
    """The description of a live run with windows of eight samples."""
    stored = json.loads((repository / "tests" / "format2" / "live.json").read_text())
    return Description(
        format=2,
        mode="run",
        run="live",
        scenario={},
        manifest=MANIFEST.validate_python(stored["manifest"]),
        nodes={"receiver": {"role": "receiver", "x": 0, "y": 0}},
        links=(),
        receivers={"receiver": {}},
    )


@pytest.mark.parametrize("running", [False, True])
def test_live_input_that_was_taken_but_not_carried_is_missing(live, running):
    account, count = Account(live, "receiver", None), len(live.manifest.traces)
    account.add([exact(0, np.ones((count, 8))), exact(1, np.full((count, 8), np.nan))])
    stations = {trace.node: StationState(taken=32, missing=8) for trace in live.manifest.traces}
    summary = summarise(live, Traffic(stations=stations), None, {"receiver": account}, {}, running)
    totals = summary["receivers"]["receiver"]
    assert totals["empty"]["exact"] == count
    assert summary["delivered_share"] == (0.5 if running else 0.2)
    assert totals["delivery"]["uncarried_samples"] == (0 if running else 24 * count)


def test_a_live_run_with_no_sample_has_no_share(live, tmp_path):
    account, count = Account(live, "receiver", None, charted=True), len(live.manifest.traces)
    account.add([exact(0, np.full((count, 8), np.nan))])
    summary = summarise(live, Traffic(), None, {"receiver": account}, {}, False)
    assert summary["receivers"]["receiver"]["bit_exact_share"] is None
    assert "n/a bit-exact   not scored" in summary_text(summary)
    write_report(tmp_path / "report.html", live, summary, {"receiver": account})
    assert "No window held a sample" in (tmp_path / "report.html").read_text()


def test_scores_say_when_they_cover_only_this_hosts_stations(live):
    shape = len(live.manifest.traces), 8
    elsewhere = SimpleNamespace(clipped=None, windows=lambda *place: np.full(shape, np.nan))
    account = Account(live, "receiver", elsewhere)
    account.add([exact(0, np.ones(shape))])
    summary = summarise(live, Traffic(), elsewhere, {"receiver": account}, {}, False)
    assert summary["delivered_share"] == summary["receivers"]["receiver"]["bit_exact_share"] == 1
    assert "whose original is not on this host" in summary["warnings"][0]


def test_a_share_is_never_rounded_to_all_or_nothing():
    assert [share(value, 0) for value in (0, 0.001, 0.999, 1)] == ["0%", "1%", "99%", "100%"]
