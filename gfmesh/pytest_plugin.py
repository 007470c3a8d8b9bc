"""Fixtures for users' integration tests. Nothing else is imported until a test asks for one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

import gfmesh


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("gfmesh").addoption(
        "--gfmesh-broker",
        choices=("embedded", "mosquitto"),
        default="embedded",
        help="The kind of broker that the fixture gfmesh_broker starts.",
    )


@pytest.fixture
def gfmesh_broker(request: pytest.FixtureRequest) -> Iterator[gfmesh.Broker]:
    """A private MQTT broker on loopback, with `url`, `host`, `port`, `stop()` and `start()`.

    Its kind is "embedded" or "mosquitto": the indirect parameter, or else --gfmesh-broker.
    """
    kind = getattr(request, "param", None) or request.config.getoption("gfmesh_broker")
    with gfmesh.Broker(kind) as broker:
        yield broker


@pytest.fixture
def gfmesh_play(
    gfmesh_broker: gfmesh.Broker, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., gfmesh.Playing]]:
    """A function that starts a scenario on `gfmesh_broker`, with the arguments of `gfmesh.run`.

    Await what it returns, or call its `wait()`, for the `Result`. A run ends with its test.
    """
    with ExitStack() as runs:

        def play(*arguments: Any, **options: Any) -> gfmesh.Playing:
            options.setdefault("broker", gfmesh_broker.url)
            options.setdefault("out", tmp_path_factory.mktemp("gfmesh"))
            return runs.enter_context(gfmesh.Playing(*arguments, **options))

        yield play
