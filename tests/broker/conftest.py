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


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """Run an `async def` test on its own loop, and fail it on any error that the loop logs."""
    test = pyfuncitem.obj
    if asyncio.iscoroutinefunction(test):

        async def watched(**arguments):
            logged = []
            asyncio.get_running_loop().set_exception_handler(lambda _, it: logged.append(it))
            await test(**arguments)
            assert not logged

        pyfuncitem.obj = lambda **arguments: asyncio.run(watched(**arguments))
    return (yield)
