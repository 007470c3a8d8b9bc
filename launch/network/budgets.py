"""How many packets each node may send, and so how high a rank can reach each."""

from collections.abc import Mapping

from launch.network.layout import Layout
from launch.network.schedule import Schedule
from launch.scenario.schema import NodeEntry, RelayKeys, Scenario
from nodes.specs import Role, Scheme, SendSpec
from nodes.wire.manifest import CAMERA, ArrayManifest, Manifest


def send_specs(
    scenario: Scenario,
    manifest: Manifest,
    layout: Layout,
    schedule: Schedule,
    entries: Mapping[str, NodeEntry],
) -> dict[str, SendSpec]:
    sends = {}
    behind: dict[str, set[str]] = {}
    for name in schedule.order:
        sensor = layout.roles[name] is Role.SENSOR
        behind[name] = {name} if sensor else set()
        behind[name].update(*(behind[sender] for sender in schedule.upstream[name]))
        defaults = RelayKeys(budget=scenario.sensor.budget) if sensor else scenario.relay
        keys = defaults.under(entries.get(name))
        budget = keys.budget
        if sensor and isinstance(manifest, ArrayManifest) and budget is keys.budget_bytes is None:
            cluster = manifest.seats[name][0]
            relayed = sum(manifest.seats[other][0] == cluster for other in behind[name])
            budget = SendSpec(redundancy=keys.redundancy).packets(relayed)
        sends[name] = SendSpec(
            Scheme(scenario.coding.scheme),
            scenario.coding.density,
            budget,
            keys.redundancy,
            keys.budget_bytes,
            # Otherwise what it holds when it sends would depend on a race.
            eager=not sensor and schedule.heard[name] == schedule.upstream[name],
        )
    return sends


def reachable_ranks(
    manifest: Manifest, layout: Layout, schedule: Schedule, sends: Mapping[str, SendSpec]
) -> dict[str, dict[int, int]]:
    """For each node and cluster: no more than the sources upstream, nor the packets they send."""
    own: dict[str, dict[int, set[int]]] = {name: {} for name in layout.roles}
    if isinstance(manifest, ArrayManifest):
        own |= {name: {cluster: {source}} for name, (cluster, source) in manifest.seats.items()}
    else:
        own[CAMERA] = {c: set(range(manifest.window)) for c in range(manifest.cluster_count)}
    held: dict[str, dict[int, set[int]]] = {}
    reaches: dict[str, dict[int, int]] = {}
    for name in schedule.order:
        sources = {cluster: set(mine) for cluster, mine in own[name].items()}
        packets = {cluster: len(mine) for cluster, mine in own[name].items()}
        for sender in schedule.heard[name]:
            mixes = sender in schedule.upstream[name]
            for cluster, theirs in (held[sender] if mixes else own[sender]).items():
                if own[name] and cluster not in own[name]:
                    continue
                rank = reaches[sender][cluster] if mixes else 1
                if mixes and (sends[sender].budget is not None or not sends[sender].budget_bytes):
                    plain = isinstance(manifest, ArrayManifest) and cluster in own[sender]
                    rank = min(rank, sends[sender].packets(rank) + plain)
                sources.setdefault(cluster, set()).update(theirs)
                packets[cluster] = packets.get(cluster, 0) + rank
        held[name] = sources
        reaches[name] = {c: min(len(sources[c]), packets[c]) for c in sorted(sources)}
    return reaches
