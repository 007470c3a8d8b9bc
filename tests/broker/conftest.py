import asyncio
import time

import pytest


class Inbox(list):
    """An `on_message` that keeps what it gets."""

    def __call__(self, topic, payload):
        self.append((topic, payload))

    async def holds(self, count):
        await wait_until(lambda: len(self) >= count)


async def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        await asyncio.sleep(0.005)


@pytest.fixture
def inbox():
    return Inbox()


@pytest.fixture
def until():
    return wait_until


@pytest.fixture(scope="module", params=["embedded", "mosquitto"])
def kind(request):
    if request.param == "mosquitto":
        request.getfixturevalue("mosquitto")
    return request.param


@pytest.fixture
async def quiet_loop():
    """Fail the test on any error that its event loop logs."""
    logged = []
    asyncio.get_running_loop().set_exception_handler(lambda _, error: logged.append(error))
    yield
    assert not logged
