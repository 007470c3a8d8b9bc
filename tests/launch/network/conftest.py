"""Small synthetic arrays, planned or simulated under some settings."""

from pathlib import Path

import pytest

import gfmesh
from launch.network.plan import make_plan
from launch.scenario.loading import assign, scenario_from
from launch.sources import read_original


def scenario_data(settings):
    """Four sensors on a line, 100 m apart, and one generation of 0.08 s in a large field."""
    data = {
        "source": {"synthetic": {"sensors": 4}, "end": 0.08},
        "coding": {"bits": 16, "window": 8},
        "receiver": {"decoder": "exact"},
        "report": {"compare": False},
    }
    for dotted, value in settings.items():
        assign(data, dotted, value)
    return data


@pytest.fixture
def plan():
    def planned(settings):
        scenario = scenario_from(scenario_data(settings), Path(), "test")
        return make_plan(scenario, read_original(scenario).manifest)

    return planned


@pytest.fixture
def simulate(no_report):
    return lambda settings: gfmesh.simulate(scenario_data(settings)).summary
