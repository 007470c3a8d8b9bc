"""The topology "k7": the motes and links of a testbed, with the losses that were measured on it.

Each node stands on one mote. Nodes that the option `motes` does not place take the free motes in
order: receivers first, since mote 0 is a 6TiSCH network's root, then sensors, then listed relays.
The motes that are left may serve as relays.

Most measured links are poor or lead away from the receivers. The schedule counts hops and knows no
losses, so it would rely on them. As RPL does (RFC 6550), we therefore rank the motes by their
expected transmissions (ETX) to a receiver, and link each mote only to motes of a lower rank: to its
best parent, and to every other that gets `least_delivery` of its frames. Ranks come from the means
over the whole file, and hold for the whole run. Only the losses change.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from broker.errors import SettingsError
from broker.links.k7 import Connectivity, Series, read_k7
from launch.errors import ScenarioError
from launch.network.graph import hops_from
from launch.network.layout import Edge, Layout
from launch.scenario.schema import Network
from nodes.specs import Role

_PLACE = "network.topology_options"


def k7(
    layout: Layout,
    network: Network,
    channel: int | None = None,
    motes: Mapping[str, int | str] | None = None,
    start: float = 0.0,
    pace: float = 1.0,
    least_delivery: float = 0.8,
) -> None:
    """Link the nodes as the file `network.trace` does, from `start` seconds into it.

    `pace` is the seconds of the file that pass in one second of the run.
    """
    if network.trace is None:
        raise ScenarioError('network.topology = "k7" needs network.trace, the .k7 file')
    if not isinstance(channel, int | None):
        raise ScenarioError(f"{_PLACE}: channel is one integer, or left out for all of them")
    try:
        file = read_k7(Path(network.trace), channel)
    except SettingsError as error:
        raise ScenarioError(f"network.trace: {error}") from None
    _check_range("start", start, 0, file.duration)
    _check_range("pace", pace, 1e-6, 1e6)
    _check_range("least_delivery", least_delivery, 0, 1)
    names = _place(layout, file, {} if motes is None else motes)
    # Under feedback a link is only as good as the reports that come back over it.
    delivery = {
        (names[a], names[b]): file.mean((a, b)) * (file.mean((b, a)) if network.feedback else 1)
        for a, b in file.delivery
    }
    receivers = layout.having(Role.RECEIVER)
    next_hops: dict[str, dict[str, None]] = defaultdict(dict)
    for receiver in receivers:
        usable = {edge: ratio for edge, ratio in delivery.items() if edge[0] not in receivers}
        for sender, next_hop in _links_towards(receiver, usable, least_delivery):
            next_hops[sender][next_hop] = None
    reached = hops_from(layout.having(Role.SENSOR), next_hops)
    used = [name for name in names.values() if name in reached]
    for name in used:
        if name not in layout.roles:
            layout.add(name, Role.RELAY)
    layout.connect((name, next_hop) for name in used for next_hop in next_hops[name])
    ids = {name: mote for mote, name in names.items()}
    for edge in layout.edges:
        for a, b in (edge, edge[::-1]):
            series = file.delivery.get((ids[a], ids[b]), [(0.0, 0.0)])
            layout.losses[a, b] = _losses(series, start, pace)
    layout.measured_until = (file.duration - start) / pace if file.duration else math.inf


def _check_range(name: str, value: object, least: float, most: float) -> None:
    if not isinstance(value, int | float) or not least <= value <= most:
        raise ScenarioError(
            f"{_PLACE}: {name} is a number from {least:g} to {most:g}, not {value!r}"
        )


def _place(layout: Layout, file: Connectivity, motes: Mapping[str, int | str]) -> dict[str, str]:
    """The name of the node on each mote."""
    if not isinstance(motes, Mapping):
        raise ScenarioError(f"{_PLACE}: motes is a table such as {{ receiver = 0 }}")
    names: dict[str, str] = {}
    for pattern, mote in motes.items():
        for name in layout.select(pattern, f"{_PLACE}.motes"):
            if str(mote) not in file.motes:
                raise ScenarioError(
                    f"{_PLACE}.motes: the file has no mote {mote}; its ids run from "
                    f"{file.motes[0]} to {file.motes[-1]}"
                )
            if str(mote) in names or name in names.values():
                raise ScenarioError(
                    f'{_PLACE}.motes: "{name}" or mote {mote} is given twice; give each node a '
                    "mote of its own"
                )
            names[str(mote)] = name
    if len(layout.roles) > len(file.motes):
        raise ScenarioError(
            f"network.trace has {len(file.motes)} motes, and the scenario has {len(layout.roles)} "
            "nodes; choose fewer sensors in [source]"
        )
    nodes = (n for role in (Role.RECEIVER, Role.SENSOR, Role.RELAY) for n in layout.having(role))
    waiting = iter([name for name in nodes if name not in names.values()])
    return {mote: names.get(mote) or next(waiting, f"mote{mote}") for mote in file.motes}


def _links_towards(receiver: str, delivery: Mapping[Edge, float], least: float) -> Iterator[Edge]:
    """Dijkstra's algorithm by ETX, backwards. A mote's rank is final when it leaves the queue."""
    senders: dict[str, list[str]] = defaultdict(list)
    for (sender, listener), ratio in delivery.items():
        senders[listener] += [sender] * (ratio > 0)
    queue, ranks = [(0.0, receiver, "")], dict[str, float]()
    while queue:
        rank, name, parent = heapq.heappop(queue)
        if name in ranks:
            continue
        for other in ranks:
            if other == parent or delivery.get((name, other), 0) >= max(least, 1e-9):
                yield name, other
        ranks[name] = rank
        for sender in senders[name]:
            heapq.heappush(queue, (rank + 1 / delivery[sender, name], sender, name))


def _losses(delivery: Series, start: float, pace: float) -> Series:
    """A link's losses on the run's clock."""
    losses = {max(time - start, 0.0) / pace: round(1 - ratio, 6) for time, ratio in delivery}
    return list(losses.items())
