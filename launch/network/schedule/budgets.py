"""How each node sends, and how many packets it may."""

from collections.abc import Mapping
from dataclasses import replace

from gfcore.rlnc import Mixing
from launch.network.schedule.sources import Sources
from launch.network.wiring import Wiring
from launch.scenario.schema import NodeEntry, RelayKeys, Scenario
from nodes.schemes import SCHEMES
from nodes.specs import SendSpec
from nodes.wire.messages import Fate


def send_specs(
    scenario: Scenario, entries: Mapping[str, NodeEntry], wiring: Wiring, sources: Sources
) -> dict[str, SendSpec]:
    """What the scenario writes for each node."""
    relay = scenario.relay
    of_sensors = RelayKeys(
        budget=scenario.sensor.budget, redraw=relay.redraw, keep_bytes=relay.keep_bytes
    )
    sends = {}
    for name in wiring.order:
        sensor = name in sources.own
        keys = (of_sensors if sensor else relay).under(entries.get(name))
        scheme = keys.scheme or scenario.coding.scheme
        sends[name] = SendSpec(
            scheme,
            scenario.coding.density,
            keys.budget,
            keys.redundancy,
            keys.budget_bytes,
            # Otherwise what it holds when it sends would depend on a race.
            eager=not sensor and len(wiring.heard[name]) == len(wiring.upstream[name]),
            redraw=keys.redraw,
            keep_bytes=keys.keep_bytes,
            # A sensor's own window has gone as it is already.
            alone=not (sensor and wiring.heard[name])
            and all(len(wiring.heard[hearer]) == 1 for hearer in wiring.hearers[name]),
            scheme_options=SCHEMES[scheme].own_options(scenario.coding.scheme_options),
        )
    return sends


def with_sensor_budgets(
    sends: Mapping[str, SendSpec], wiring: Wiring, sources: Sources
) -> dict[str, SendSpec]:
    """In a single turn, a sensor's default is a mix for itself and one for each that it relays."""
    sends = dict(sends)
    behind: dict[str, int] = {}
    for name in wiring.order:
        behind[name] = sources.own.get(name, 0)
        for sender in wiring.upstream[name]:
            behind[name] |= behind[sender]
        send = sends[name]
        relays = sources.plain and name in sources.own and not passes_on_all(send)
        if relays and send.budget is None and send.budget_bytes is None:
            relayed = (behind[name] & sources.group_of[name].mask).bit_count()
            sends[name] = replace(send, budget=send.packets(relayed))
    return sends


def passes_on_all(send: SendSpec) -> bool:
    """Whether a node sends as many packets as it hears, rather than as its rank calls for."""
    return Fate.REDUNDANT in SCHEMES[send.scheme].forwards


def mixes_at_random(send: SendSpec) -> bool:
    """Whether any of a node's packets is as good as any other."""
    scheme = SCHEMES[send.scheme]
    return scheme.mixing is Mixing.DENSE and not scheme.forwards


def picks_rows(send: SendSpec) -> bool:
    """Whether a budget below the node's rank may leave some of its rows out altogether."""
    return not mixes_at_random(send) and not passes_on_all(send)


def shared(budget: int, needs: list[int]) -> list[int]:
    """Share a budget in proportion. If it covers all the needs, each share covers its own.

    >>> shared(6, [2, 1, 1]), shared(1, [2, 2])
    ([3, 2, 1], [1, 0])
    """
    total, shares, given, needed = sum(needs), [], 0, 0
    for need in needs:
        needed += need
        shares.append(-(-budget * needed // total) - given)
        given += shares[-1]
    return shares
