"""How the hosts of a live lab, each with only its own stations, come to one manifest.

Every host says which streams it has found, and which stations its scenario lists. Once all that
has settled, one host makes the manifest from the whole, and the others take it from there.
"""

import re
from collections.abc import Awaitable, Callable, Iterable

from launch.errors import ScenarioError
from launch.network.plan import make_plan
from launch.runtime.lab.lobby import Lobby
from launch.runtime.live.manifest import live_manifest
from launch.runtime.outcome import Observer
from launch.scenario.schema import Scenario
from nodes.seedlink.address import Address
from nodes.signals.live.discovery import Stream, find_streams
from nodes.signals.settings import as_tuple
from nodes.specs import Role

#: Seconds without a new host after which the streams are settled: if every listed station has its
#: host, and if some have none or are given by a pattern.
SETTLED, SETTLED_AT_LAST = 2.0, 10.0
_OUTRIGHT = re.compile(r"([\w-]+)\.([\w-]+)(\..*)?")


async def own_streams(
    scenario: Scenario, sensors: list[str], over: Callable[[], bool]
) -> list[Stream]:
    """The streams of these nodes, which may be given by patterns."""
    everything = any(name.startswith("@") or name == "*" for name in sensors)
    address = Address.parse(str(scenario.source.seedlink))
    return await find_streams(address, scenario.source, None if everything else sensors, over)


async def agree_on_streams(
    lobby: Lobby, scenario: Scenario, observer: Observer, pause: Callable[[str], Awaitable[None]]
) -> None:
    """Return once the lobby has a manifest. `pause` is one step of waiting for somebody."""
    patterns = as_tuple(scenario.source.station)
    listed = [match for pattern in patterns if (match := _OUTRIGHT.fullmatch(pattern.upper()))]
    blanks = [Stream(id=f"{match[1]}.{match[2]}..") for match in listed]
    lobby.streams = tuple(_without_doubles([*lobby.streams, *blanks]))
    seen, since, awaited = None, 0.0, "a host with sensors"
    while lobby.manifest is None:
        hosts = lobby.hosts()
        if (state := {(h.host, h.searching, len(h.streams)) for h in hosts}) != seen:
            seen, since = state, lobby.age
        finders = [h.host for h in hosts if any(stream.rate for stream in h.streams)]
        if min(finders, default=None) == hosts[0].host and lobby.age > since + SETTLED:
            streams = _without_doubles(stream for host in hosts for stream in host.streams)
            whole = len(listed) == len(patterns) > 0 and all(stream.rate for stream in streams)
            searching = [host.nodes[0] for host in hosts if host.searching and host.nodes]
            if searching:
                awaited = f"the streams of {searching[0]}"
            elif whole or lobby.age > since + SETTLED_AT_LAST:
                awaited = _describe(lobby, scenario, streams, observer) or awaited
                since = lobby.age - (0 if whole else SETTLED_AT_LAST - SETTLED)
        await pause(awaited)


def _describe(
    lobby: Lobby, scenario: Scenario, streams: list[Stream], observer: Observer
) -> str | None:
    """Give the lobby its manifest, or say who must come first."""
    manifest, notes = live_manifest(scenario, streams)
    try:
        layout = make_plan(scenario, manifest).layout
    except ScenarioError as error:
        # The network may name a sensor whose host is still to come.
        return f"the other sensors ({error})"
    present = lobby.nodes(lambda host: True)
    # A receiver's scenario may list stations that no other does.
    for name, role in layout.roles.items():
        if role is not Role.SENSOR and name not in present:
            return name
    lobby.adopt(manifest)
    for note in notes:
        observer.say(f"note: {note}")
    return None


def _without_doubles(streams: Iterable[Stream]) -> list[Stream]:
    """Of each stream the fullest account, and a bare station only if it has no stream."""
    known = {stream.id: stream for stream in sorted(streams, key=lambda s: s.rate is not None)}
    described = {stream.codes[:2] for stream in known.values() if stream.codes.channel}
    kept = (s for s in known.values() if s.codes.channel or s.codes[:2] not in described)
    return sorted(kept, key=lambda stream: stream.id)
