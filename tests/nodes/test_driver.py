"""The driver's account of windows that are decoded more than once."""

import asyncio
from types import SimpleNamespace

from broker.topics import Topics
from gfcore.decoders.base import Status
from nodes.clock import SignalClock
from nodes.driver import Driver
from nodes.events import ReadyGeneration, Stage
from nodes.specs import NodeSpec, Role


def version(*windows):
    """A result whose sources have these statuses and messages."""
    statuses, messages = zip(*windows, strict=True)
    return SimpleNamespace(
        cluster=0, generation=0, status=statuses, as_miniseed=lambda *_: messages
    )


async def test_a_later_version_replaces_the_counts_and_publishes_only_what_changed():
    versions = {
        Stage.INTERIM: version((Status.EXACT, b"a"), (Status.ESTIMATED, b"b?")),
        Stage.FINAL: version((Status.EXACT, b"a"), (Status.EXACT, b"b")),
    }
    node = SimpleNamespace(
        spec=NodeSpec("receiver", Role.RECEIVER),
        codec=SimpleNamespace(manifest=None),
        tally=None,
        finished=False,
        next_deadline=lambda: None,
        on_decoded=lambda *_: [],
    )
    recorder = SimpleNamespace(
        resume=lambda: [ReadyGeneration(0, 0.0, {0: None}, stage) for stage in versions],
        decode=lambda ready, now: [versions[ready.stage]],
    )
    driver, published = Driver(node, Topics("t"), SignalClock(), recorder), []
    connection = SimpleNamespace(publish=lambda topic, message: published.append(message))
    running = asyncio.create_task(driver.run(connection, lambda: None))
    while driver.undecoded and not running.done():
        await asyncio.sleep(0.005)
    running.cancel()
    assert published == [b"a", b"b?", b"b"] and +driver.decoded == {Status.EXACT: 2}
