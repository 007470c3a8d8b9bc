"""What the terminal says of the planner's choice."""

import gfmesh
from launch.console import summary_text

AUTO = {"auto": True, "source": {"synthetic": {"sensors": 3}, "end": 3}, "report.compare": False}


def test_a_summary_without_choice_or_advice_can_still_be_shown():
    summary = gfmesh.simulate(AUTO).summary
    assert "auto chose" in summary_text(summary)
    del summary["choice"], summary["chosen"], summary["receivers"]["receiver"]["advice"]
    assert "3 sensors" in summary_text(summary)


def test_a_cancelled_key_is_not_told_as_a_choice():
    summary = gfmesh.simulate(AUTO, {"coding.layers": [[2, 20]], "coding.bits": 6}).summary
    assert summary["chosen"]["coding.bits"] == "none" and "bits" not in summary["choice"]
