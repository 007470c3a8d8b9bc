"""What a node may expect of either broker."""

import asyncio
import os
import random
from contextlib import AsyncExitStack

import pytest

from broker.client import MAX_PAYLOAD, Connection
from broker.errors import BrokerError
from broker.server import PrivateBroker
from broker.topics import Topics

pytestmark = pytest.mark.usefixtures("quiet_loop")


@pytest.fixture(scope="module")
def endpoint(kind):
    with PrivateBroker(kind) as broker:
        yield broker.endpoint


@pytest.fixture
def topics(request):
    return Topics(request.node.name)


def talker(endpoint):
    return Connection(endpoint, "talker", [], print)


async def test_bursts_arrive_whole_and_in_order(endpoint, topics, inbox):
    names = [topics.data("a"), topics.data("b")]
    payloads = [b"%400d" % number for number in range(4000)]
    async with Connection(endpoint, "ear", names, inbox), talker(endpoint) as mouth:
        assert all(mouth.publish(name, payload) for payload in payloads for name in names)
        await inbox.holds(2 * len(payloads))
    for name in names:
        assert [payload for topic, payload in inbox if topic == name] == payloads


async def test_empty_and_largest_payloads_arrive(endpoint, topics, inbox):
    topic = topics.data("a")
    payloads = [b"", random.Random(0).randbytes(MAX_PAYLOAD), b"", b"end"]
    async with Connection(endpoint, "a", [topic], inbox) as connection:
        assert all(connection.publish(topic, payload) for payload in payloads)
        await inbox.holds(len(payloads))
        with pytest.raises(ValueError, match="at most"):
            connection.publish(topic, bytes(MAX_PAYLOAD + 1))
        with pytest.raises(ValueError, match="filter"):
            connection.publish(topics.all_presence, b"")
    assert inbox == [(topic, payload) for payload in payloads]
    assert {type(payload) for _, payload in inbox} == {bytes}


async def test_awkward_names_stay_apart(endpoint, topics, inbox):
    names = ["+", "#", "a/b", "a%2Fb", "BW.RJOB..EHZ", "$SYS", "two words", "\n\0", "Zürich", ""]
    async with AsyncExitStack() as stack:
        for name in names:
            node = Connection(endpoint, name, [topics.data(name)] * 2, inbox)
            await stack.enter_async_context(node)
        for name in names:
            node.publish(topics.data(name), name.encode())
        await inbox.holds(len(names))
        await node.flush()
    assert sorted(inbox) == sorted((topics.data(name), name.encode()) for name in names)


async def test_leaving_flushes_and_nothing_is_retained(endpoint, topics, inbox):
    async with talker(endpoint) as mouth:
        mouth.publish(topics.presence("early"), b"before anybody listens")
    async with Connection(endpoint, "ear", [topics.all_presence], inbox):
        # It hears itself, and closing a socket with unread bytes would reset it.
        async with Connection(endpoint, "ear", [topics.all_presence], lambda *_: None) as mouth:
            for _ in range(500):
                mouth.publish(topics.presence("late"), bytes(2000))
        assert not mouth.connected and not mouth.publish(topics.presence("late"), b"")
        await inbox.holds(500)
    assert inbox == [(topics.presence("late"), bytes(2000))] * 500


async def test_a_full_backlog_drops_and_recovers(endpoint, topics):
    payload = bytes(1 << 20)
    async with talker(endpoint) as mouth:
        taken = [mouth.publish(topics.data("a"), payload) for _ in range(100)]
        assert taken == sorted(taken, reverse=True) and 32 < sum(taken) <= 64
        await mouth.flush()
        assert mouth.publish(topics.data("a"), payload)


async def test_a_handler_can_answer(endpoint, topics, until):
    counts = []

    def count_on(topic, payload):
        counts.append(int(payload))
        if counts[-1] < 50:
            connection.publish(topic, b"%d" % (counts[-1] + 1))

    async with Connection(endpoint, "a", [topics.data("a")], count_on) as connection:
        connection.publish(topics.data("a"), b"0")
        await until(lambda: len(counts) > 50)
    assert counts == list(range(51))


async def test_an_exception_in_the_handler_ends_the_body(endpoint, topics):
    with pytest.raises(ZeroDivisionError):
        async with Connection(endpoint, "a", [topics.data("a")], lambda *_: 1 / 0) as connection:
            connection.publish(topics.data("a"), b"")
            await asyncio.sleep(60)
            pytest.fail("the body went on")
    assert asyncio.current_task().cancelling() == 0


async def test_cancelling_at_any_moment_leaves_nothing_behind(endpoint, topics, inbox, until):
    async def stay():
        async with Connection(endpoint, "a", [topics.data("a")], inbox):
            await asyncio.sleep(60)

    descriptors = len(os.listdir("/dev/fd"))  # noqa: PTH208
    for turns in range(40):
        task = asyncio.create_task(stay())
        for _ in range(turns):
            await asyncio.sleep(0.0001)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
    await until(lambda: len(asyncio.all_tasks()) == 1)
    await until(lambda: len(os.listdir("/dev/fd")) <= descriptors)  # noqa: PTH208


async def test_four_hundred_connections(endpoint, topics, inbox):
    async with AsyncExitStack() as stack:
        for _ in range(400):
            node = Connection(endpoint, "same name", [topics.all_manifests], inbox)
            await stack.enter_async_context(node)
        node.publish(topics.manifest("a"), b"hello")
        await inbox.holds(400)


async def test_a_restart_is_followed_by_resubscription(kind, topics, inbox, until):
    topic = topics.data("a")
    with PrivateBroker(kind) as broker:
        async with Connection(broker.endpoint, "a", [topic], inbox) as connection:
            for restarts in (1, 2):
                await asyncio.to_thread(broker.stop)
                await until(lambda: not connection.connected)
                assert not connection.publish(topic, b"into the void")
                await connection.flush()
                await asyncio.to_thread(broker.start)
                await until(lambda: connection.connected)
                assert connection.publish(topic, b"back") and connection.reconnects == restarts
                await inbox.holds(restarts)
    assert inbox == [(topic, b"back")] * 2


async def test_entering_waits_for_a_late_broker_but_not_for_ever(kind):
    with PrivateBroker(kind) as broker:
        broker.stop()
        with pytest.raises(BrokerError, match=f"cannot reach .*:{broker.endpoint.port}"):
            async with Connection(broker.endpoint, "a", [], print, patience=0.1):
                pass
        starting = asyncio.create_task(asyncio.to_thread(broker.start))
        async with Connection(broker.endpoint, "a", [], print, patience=60) as connection:
            assert connection.connected and connection.reconnects == 0
        await starting
