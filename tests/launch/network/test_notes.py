"""What a plan says of links that would spoil a run."""

from pathlib import Path

import pytest

FROM_SENSORS = {"from": "@sensors", "to": "relay"}
RADIO = {"network.loss_model": "802.15.4", "network.loss_options": {"shadowing": 0}}


def test_links_in_step_draw_a_note_and_an_offset_parts_them(plan, simulate, tmp_path):
    (trace := tmp_path / "trace").write_text("1" * 5 + "0" * 15)

    def keys(*links):
        return {"source.end": 1.6, "network.links": [k | {"trace": str(trace)} for k in links]}

    def said(settings):
        return [note for note in plan(settings).notes if "in step" in note]

    assert said(keys(FROM_SENSORS))[0].startswith("4 links")
    assert said(keys({"from": "S1"}, {"from": "S2"}))[0].startswith("2 links")
    assert said({"timeline": [{"at": 0.01, "trace": str(trace)}]})[0].startswith("5 links")
    assert not said(keys({"from": "S1"}) | {"network.feedback": True})
    parted = keys(FROM_SENSORS | {"trace_offset": True})
    assert not said(parted)
    together, apart = (simulate(k)["receivers"]["receiver"] for k in (keys(FROM_SENSORS), parted))
    assert together["status"]["lost"] == apart["status"]["lost"] == 20
    assert together["generations_below_full_rank"] == 5 < apart["generations_below_full_rank"]


def placed(relay, receiver):
    """Sensors stand at 0 to 300 m, and the radio reaches about 100 m."""
    nodes = [("relay", relay), ("receiver", receiver)]
    return RADIO | {"network.nodes": [{"name": n, "role": n, "x": x, "y": 0} for n, x in nodes]}


@pytest.mark.parametrize(
    "settings, words",
    [
        (placed(50, 100), 'from S3, S4: the best link across the gap, from "S3" to "relay", 150 m'),
        (
            placed(50, 250),
            'S1, S2, S3, S4: the best link across the gap, from "relay" to "receiver"',
        ),
        ({"network.links": [{"from": "S2", "bit_error_rate": 0.1}]}, "from S2: the best"),
        (placed(50, 100) | {"network.loss_options.power": 20}, None),
        (placed(50, 100) | {"timeline": [{"at": 0.01, "loss_options": {"power": 20}}]}, None),
        (placed(50, 100) | {"network.links": [{"from": ["S3", "S4"], "cut": True}]}, None),
        # The sensors carry each other's windows.
        (
            placed(50, 100)
            | {"network.topology": "mesh", "network.radio_range": 999}
            | {"source.synthetic.spacing": 80},
            None,
        ),
    ],
)
def test_a_sensor_with_no_usable_radio_path_draws_a_warning(plan, settings, words):
    assert [words in warning for warning in plan(settings).warnings] == [True] * bool(words)


def test_that_warning_comes_before_the_run_and_stays_in_its_summary(project, monkeypatch):
    Path("far.toml").write_text(
        "source = { synthetic = { sensors = 2, spacing = 900 }, end = 1 }\n"
        'network.loss_model = "802.15.4"\nreport.compare = false'
    )
    project.call("simulate", "far.toml", "--out", "out")
    assert any("no usable" in text for text in project.results("out").summary["warnings"])

    def stop(*arguments):
        raise InterruptedError

    monkeypatch.setattr("launch.runtime.simulator.simulate", stop)
    assert "warning: no usable radio path" in project.call("simulate", "far.toml")[1]
