"""Deadlines on slow links, fades, and what a plan says of frames and radios."""

import re

import pytest

from launch.network.plan import make_plan
from nodes.wire.manifest import ArrayManifest

#: 4 packets of about 345 bytes, every 60 s.
GENERATIONS = {
    "source": {"synthetic": {"sensors": 4}, "rate": 5, "end": 180},
    "coding": {"field": "binary", "bits": 8},
    "receiver.timeout": 5,
}


def chain(**slow):
    return GENERATIONS | {
        "network.topology": "explicit",
        "network.nodes": [{"name": name, "role": "relay"} for name in "ABC"],
        "network.links": [
            {"from": "@sensors", "to": "A"},
            {"from": "A", "to": "B"} | slow,
            {"from": "B", "to": "C"},
            {"from": "C", "to": "receiver"},
        ],
    }


@pytest.mark.parametrize(
    "slow",
    [
        {"rate": 2700},
        {"radio_rate": 2700},
        {"rate": 21_000, "duty_cycle": 0.1},
        {"rate": 5400, "mtu": 70, "frame_header": 35},
    ],
)
def test_the_default_hold_allows_for_a_slow_hop(simulate, slow):
    summary = simulate(chain(**slow))
    assert summary["status"]["exact"] == 12
    assert summary["receivers"]["receiver"]["delay"]["max"] == pytest.approx(4.05, abs=0.1)


def test_it_allows_for_a_hop_that_the_timeline_slows(simulate):
    event = {"at": 70, "from": "A", "rate": 2700}
    assert simulate(chain() | {"timeline": [event]})["status"]["exact"] == 12


def test_a_written_hold_is_all_that_a_hop_waits(plan):
    assert plan(chain(rate=2700) | {"relay.hold": 1.0}).specs["B"].wait == 2


def test_a_hop_too_slow_for_the_timeout_is_pointed_out_and_still_brings_some(simulate):
    summary = simulate(chain(rate=1350))
    assert summary["receivers"]["receiver"]["mean_rank"] == 2
    assert any("needs up to 8." in note and "timeout is 5 s" in note for note in summary["notes"])


def test_a_link_that_cannot_keep_up_is_pointed_out(plan):
    (note,) = plan(chain(rate=100) | {"receiver.timeout": 500}).notes
    assert '"A" to "B" needs up to 11' in note and "one every 60 s" in note


def test_a_fade_costs_only_the_generations_that_it_outlasts(simulate):
    fade = [{"at": 5.5, "from": "relay", "rate": 100}, {"at": 9.5, "from": "relay", "rate": "none"}]
    settings = {"source.rate": 300, "source.end": 15, "coding.window": 300, "timeline": fade}
    assert simulate(settings)["receivers"]["receiver"]["generations_below_full_rank"] == 2


def test_the_window_that_a_note_offers_fits_one_frame_and_wastes_little(plan, simulate):
    settings = {"source.end": 30, "coding": {"window": 300}, "network.mtu": 127}
    (note,) = plan(settings).notes
    window = int(re.search(r"cut into 4 frames.*coding.window = (\d+) would fit", note)[1])
    settings["coding"] = {"window": window}
    assert not plan(settings).notes
    relay = simulate(settings | {"source.end": window / 100})["nodes"]["relay"]
    assert 112 < relay["sent_bytes"] / relay["sent"] <= 127
    assert "no window would fit" in plan(settings | {"network.mtu": 20}).notes[0]


def test_a_duty_cycle_without_a_rate_is_pointed_out(plan):
    assert "duty_cycle does nothing" in plan({"network.duty_cycle": 0.01}).notes[0]


def test_one_radio_is_heard_by_all_at_once_and_its_air_time_is_counted(simulate):
    relay = {"name": "relay", "radio_rate": 8000}
    summary = simulate({"network.receivers": 3, "network.nodes": [relay]})
    seconds = summary["nodes"]["relay"]["sent_bytes"] / 1000
    assert summary["nodes"]["relay"]["air_time"] == pytest.approx(seconds)
    for totals in summary["receivers"].values():
        assert totals["delay"]["max"] == pytest.approx(seconds)


def test_802154_brings_its_frames_and_takes_distances_from_positions(plan, simulate):
    settings = {
        "source.synthetic.positions": [[30, 40], [300, 400]],
        "network.loss_model": "802.15.4",
        "network.loss_options": {"shadowing": 0},
        "network.nodes": [
            {"name": "relay", "role": "relay", "x": 0, "y": 0},
            {"name": "receiver", "role": "receiver", "x": 0, "y": 10},
        ],
    }
    link = plan(settings).specs["relay"].senders["S1"].forward.link
    assert (link.distance, link.mtu, link.radio_rate) == (50, 127, 250_000)
    assert simulate(settings)["status"]["exact"] == 1
    louder = [{"from": "S2", "loss_options": {"power": 30}, "mtu": 100}]
    assert simulate(settings | {"network.links": louder})["status"]["exact"] == 2
    link = plan(settings | {"network.links": louder}).specs["relay"].senders["S2"].forward.link
    assert (link.loss_options, link.mtu) == ({"shadowing": 0, "power": 30}, 100)


def test_a_source_with_no_end_is_planned_in_real_time_with_all_its_events(plan):
    recorded = plan({"timeline": [{"at": 1e6, "action": "kill", "nodes": "relay"}]})
    assert "does not happen" in recorded.notes[0]
    data = recorded.manifest.model_dump(exclude={"format"}) | {"samples": None, "latency": 3.0}
    live = make_plan(recorded.scenario, ArrayManifest.model_validate(data))
    assert (live.horizon, live.speed, live.notes) == (float("inf"), 1, ())
    assert live.incarnations["relay"][0].until == 1e6
