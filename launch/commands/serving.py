"""The commands that need no real station: serve, and live-demo."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace

from broker.processes import Parent, fork
from launch.actions import Access, Request
from launch.commands import runs
from launch.errors import ScenarioError
from launch.interruption import deferred_interrupts
from launch.live.player import Player
from launch.scenario.bundled import BUNDLED
from launch.scenario.schema import Source
from launch.sources import DEMO_CREDIT
from nodes.seedlink.address import LOOPBACK, Address
from nodes.seedlink.ring import Ring, ring_file
from nodes.seedlink.server import SeedLinkServer

#: Bursts of loss in the demo's network bring the rank down to about this share.
_DEMO_RANK_SHARE = 0.4
_HOW_TO_WATCH = """\
The recording plays again and again as live stations. Ctrl-C ends the run.
Once the first windows are out, in about half a minute, this plots them:

    from obspy import UTCDateTime
    from obspy.clients.seedlink import Client
    now = UTCDateTime()
    Client("{host}", {port}).get_waveforms("*", "*", "*", "*", now - 60, now).plot()
"""


def serve(request: Request, listen: str, speed: float, once: bool) -> None:
    """Play a scenario's recording on a SeedLink server until Ctrl-C."""
    address = _address(listen, "--listen")
    if not 0 < speed < math.inf:
        raise ScenarioError("--speed should be more than 0, such as 1 for real time")
    source = request.load().source
    player = _player(source, once)
    _give_credit(source)

    def announce(bound: Address) -> None:
        count, first = len(player.ids), player.ids[0]
        print(f"Serving {count:,} streams, from {first} on, at {bound}. Ctrl-C ends.", flush=True)

    with deferred_interrupts() as interrupted:
        asyncio.run(_serve(player, address, speed, announce, interrupted))


def live_demo(request: Request, listen: str, started: float) -> None:
    """Run a scenario with its recording played as live stations, and serve what is decoded."""
    address, scenario = _address(listen, "--listen"), request.load()
    data = scenario.as_data()
    kept = ("stations", "channel", "latency", "keep")
    with fork("the process that plays the recording", _play_stations, scenario.source) as stations:
        upstream = stations.receive()
        source = {key: value for key, value in data["source"].items() if key in kept}
        data["source"] = {"channel": "*", **source, "seedlink": str(upstream)}
        data["speed"] = 1
        if request.scenario is None and not any(
            key.startswith("coding") for key in request.settings
        ):
            data["coding"]["rank_share"] = _DEMO_RANK_SHARE
        data["receiver"] = {**data.get("receiver", {}), "seedlink": str(address)}
        _give_credit(scenario.source)
        print(_HOW_TO_WATCH.format(host=address.host, port=address.port), flush=True)
        runs.run(replace(request, scenario=data, settings={}), Access("embedded"), started)


def _address(text: str, option: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError as error:
        raise ScenarioError(f"{option} {error}") from None


def _give_credit(source: Source) -> None:
    if source.waveforms == str(BUNDLED / "brady" / "brady.mseed"):
        print(f"note: {DEMO_CREDIT}")


def _player(source: Source, once: bool) -> Player:
    if source.video is not None or source.seedlink is not None:
        raise ScenarioError("only recorded waveforms can be served; set source.waveforms")
    recording = source.recording()
    return Player(recording, None if once else time.time_ns() // 10**6 * 10**6, repeat=not once)


async def _serve(
    player: Player,
    address: Address,
    speed: float,
    announce: Callable[[Address], None],
    ended: Callable[[], bool],
) -> None:
    async with AsyncExitStack() as exits:
        ring = Ring(player.ids, exits.enter_context(ring_file()))
        try:
            server = await exits.enter_async_context(SeedLinkServer(address, ring))
        except OSError as error:
            raise ScenarioError(str(error)) from None
        announce(server.address)
        playing = asyncio.create_task(player.play(server, speed))
        exits.callback(playing.cancel)
        while not ended():
            await asyncio.sleep(0.1)
            if playing.done():
                playing.result()
                ring.settle_all()
                server.wake()


def _play_stations(parent: Parent, source: Source) -> None:
    """Serve a recording on a free port, and send the parent its address."""
    player, address = _player(source, once=False), Address(LOOPBACK, 0)
    asyncio.run(_serve(player, address, 1.0, parent.send, lambda: False))
