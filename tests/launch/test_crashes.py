"""A node that crashes gives the user its traceback."""

import traceback
from pathlib import Path

import pytest

import gfmesh
from broker.server import PrivateBroker

QUICK = ["speed=10", "source.end=2", "receiver.timeout=60"]
#: Each breaks our own code in a forked process, without being a plug-in that could be blamed.
FAULTS = {
    "a task": "from broker.client import Connection as Victim; Victim.publish = fault",
    "a callback": "from launch.runtime.worker import _Worker as Victim; Victim._on_control = fault",
    "the warm-up": "from gfcore.fields import Field as Victim; Victim.load_kernels = fault",
}


def break_in(place, fault="1 / 0"):
    Path("broken.py").write_text(f"def fault(*arguments):\n    {fault}\n{FAULTS[place]}\n")
    return ["--plugin", "broken.py"]


def failure(process):
    said = process.communicate(timeout=150)[0]
    assert process.returncode == 1, said
    return said


def assert_traceback(said):
    assert said.count("Traceback (most recent call last)") == 1
    assert 'broken.py", line 2, in fault' in said
    assert said.splitlines()[-1].startswith("gfmesh: ") and "division by zero" in said


@pytest.mark.parametrize("place", FAULTS)
def test_a_run_prints_it_once_before_its_last_word(project, place):
    options = [*break_in(place), *project.sets(QUICK)]
    assert_traceback(failure(project.spawn("run", project.scenario, *options)))


def test_a_lab_host_prints_it(project):
    names = ["relay", "receiver", *(trace.stats.station for trace in project.stream)]
    with PrivateBroker("embedded") as broker:
        options = [*break_in("a callback"), *project.sets(QUICK), "--broker", broker.endpoint]
        assert_traceback(failure(project.spawn("node", project.scenario, *names, *options)))


def test_a_crash_in_compiled_code_has_one_too(project):
    abort = "import os, resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); os.abort()"
    options = [*break_in("a callback", abort), *project.sets(QUICK)]
    said = failure(project.spawn("run", project.scenario, *options))
    assert "in fault" in said and "it was ended by SIGABRT" in said


def test_python_gets_it_as_the_cause_and_the_message_stays_one_line(project):
    @gfmesh.register("scheme", "faulty")
    class Faulty(gfmesh.Scheme):
        def weights(self, rank, draw):
            return 1 / 0

    settings = {"relay.scheme": "faulty", "speed": 10, "source.end": 2, "receiver.timeout": 60}
    with pytest.raises(gfmesh.RunError) as raised:
        gfmesh.run(project.scenario, settings)
    assert "in weights\n    return 1 / 0" in raised.value.node_traceback
    assert raised.value.node_traceback in "".join(traceback.format_exception(raised.value))
    assert "\n" not in str(raised.value)


def test_a_plugin_that_crashes_in_a_simulation_keeps_its_traceback():
    @gfmesh.register("scheme", "boom")
    class Boom(gfmesh.Scheme):
        def weights(self, rank, draw):
            return 1 // (rank - rank)

    with pytest.raises(gfmesh.PluginError) as caught:
        gfmesh.simulate(
            {"source": {"synthetic": {"sensors": 2}, "end": 3}, "coding.scheme": "boom"}
        )
    assert "in weights" in caught.value.node_traceback
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
