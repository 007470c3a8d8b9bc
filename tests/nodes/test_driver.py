"""The driver's account of windows that are decoded more than once."""

import asyncio
import io
from types import SimpleNamespace

import numpy as np
import obspy
import pytest

from broker.topics import Topics
from gfcore.decoders.base import Status
from nodes.clock import SignalClock
from nodes.driver import Output, WallDriver
from nodes.events import ReadyGeneration, Stage
from nodes.results import Result
from nodes.storage.recorder import Recorder


@pytest.mark.parametrize(("third", "counted"), [(Status.LOST, "lost"), (Status.EXACT, "empty")])
async def test_a_later_version_replaces_the_counts_and_publishes_only_what_changed(
    network, tmp_path, third, counted
):
    def result(second, value, final):
        samples = np.array([[1.0], [value], [np.nan]]).repeat(20, axis=1)
        return Result(0, 0, 2, 1.0, (Status.EXACT, second, third), samples, final=final)

    results = {
        Stage.INTERIM: result(Status.ESTIMATED, 2.5, False),
        Stage.FINAL: result(Status.EXACT, 2.0, True),
    }
    node, buffers = network().receiver, {0: None}
    node.on_decoded = lambda *_: []
    recorder = Recorder(node, tmp_path / "capture", tmp_path / "journal")
    recorder.resume = lambda: [ReadyGeneration(0, 1.0, buffers, stage) for stage in results]
    output = Output(recorder, lambda ready: lambda: [results[ready.stage]])
    driver, published = WallDriver(node, Topics("t"), SignalClock(), output), []
    connection = SimpleNamespace(
        publish=lambda topic, message: published.append(message),
        subscribed=lambda: asyncio.sleep(0),
    )
    running = asyncio.create_task(driver.run(connection, lambda: None))
    while driver.undecoded and not running.done():
        await asyncio.sleep(0.005)
    running.cancel()
    recorder.close()
    traces = [obspy.read(io.BytesIO(message))[0] for message in published]
    assert [(t.stats.station, t.data[0]) for t in traces] == [("a", 1), ("b", 2.5), ("b", 2)]
    assert +driver.decoded == {Status.EXACT: 2, counted: 1}
