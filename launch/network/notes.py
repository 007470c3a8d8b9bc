"""What a user should know of a plan before trusting its results.

Each function looks for one kind of trouble, and yields a sentence for each finding: paths that are
missing or too slow, radio links out of range, loss traces that run in step, rates too low for the
timeout, and packets that need several frames.

A link is out of range if bit errors let fewer than 10% of its packets through, throughout the
timeline. The check also covers the key `bit_error_rate`, and plug-in loss models with an attribute
of that name.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from broker.links import Link
from launch.errors import listing
from launch.network.graph import hops_from
from launch.network.layout import Edge
from launch.network.links import Fabric
from launch.network.schedule import Schedule
from nodes.specs import NodeSpec, Role
from nodes.wire.manifest import Manifest

#: A link that delivers a smaller share of its packets is out of range. This is the usual bound of
#: the "disconnected region" of low-power radios.
LEAST_USABLE = 0.1


def path_notes(fabric: Fabric, specs: Mapping[str, NodeSpec]) -> Iterator[str]:
    if fabric.wiring.stranded:
        yield f"no path leads to a receiver from {', '.join(fabric.wiring.stranded)}"
    late = (
        f'"{sender}" may send {neighbour.wait:g} s after a generation is due and its link '
        f'takes {neighbour.forward.link.delay:g} s, which is past the timeout of "{name}"'
        for name in fabric.layout.having(Role.RECEIVER)
        for sender, neighbour in specs[name].senders.items()
        if neighbour.wait + neighbour.forward.link.delay >= specs[name].wait
    )
    if first := next(late, None):
        yield first


def range_warnings(fabric: Fabric, seed: int, size: int) -> Iterator[str]:
    """The sensors whose every path to a receiver has a link that bit errors make useless."""
    layout = fabric.layout
    chances = {
        edge: Link(fabric.specs[edge], seed, *edge, fabric.changes.get(edge, ())).chance_intact(
            size
        )
        for edge in layout.edges
        if any(link.loss_model or link.bit_error_rate for link in fabric.settings(edge))
    }
    weak = {edge: chance for edge, chance in chances.items() if chance < LEAST_USABLE}
    if not weak:
        return
    senders = {
        name: [u for u in its if fabric.works((u, name))]
        for name, its in fabric.wiring.senders.items()
    }
    usable = {name: [u for u in its if (u, name) not in weak] for name, its in senders.items()}
    for receiver in layout.having(Role.RECEIVER):
        linked, served = hops_from([receiver], senders), hops_from([receiver], usable)
        sensors = [s for s in layout.having(Role.SENSOR) if s in linked and s not in served]
        if not sensors:
            continue
        stuck = hops_from(sensors, fabric.wiring.next_hops)
        gaps = [(a, b) for b in served for a in senders[b] if a in stuck and a not in served]
        best = max(gaps, key=lambda gap: (weak[gap], -(fabric.specs[gap].distance or 0)))
        if (distance := fabric.specs[best].distance) is None:
            length, cure = "", "lower bit_error_rate, or shorten coding.window"
        else:
            length = f", {distance:,.0f} m long,"
            cure = "give nodes nearer x and y in [[network.nodes]], add relays, or see loss_options"
        yield (
            f'no usable radio path leads to "{receiver}" from {listing(sensors)}: the best link '
            f'across the gap, from "{best[0]}" to "{best[1]}"{length} delivers {weak[best]:.1%} of '
            f"its packets; {cure}"
        )


def trace_notes(fabric: Fabric) -> Iterator[str]:
    """Links that replay one trace from the same place lose the same packets, under any seed."""
    sharing: dict[int, dict[Edge, None]] = defaultdict(dict)
    traces = {}
    for edge in fabric.layout.edges:
        for link in fabric.settings(edge):
            if link.trace and not link.trace_offset:
                traces[id(link.trace)] = link.trace
                sharing[id(link.trace)][edge] = None
    # Several entries may name one file. A long trace is hashed once for each, not for each link.
    in_step: dict[tuple[bool, ...], dict[Edge, None]] = defaultdict(dict)
    for number, edges in sharing.items():
        in_step[traces[number]] |= edges
    for trace, edges in in_step.items():
        if len(edges) > 1 and len(set(trace)) > 1:
            yield (
                f"{len(edges):,} links replay one trace in step, so they lose the same packets "
                f"under every seed ({listing((f'{a} to {b}' for a, b in edges), 3)}); set "
                "trace_offset = true to start each at an offset of its own"
            )


def rate_notes(schedule: Schedule, timeout: float, window: float) -> Iterator[str]:
    """Whether the links' rates suit the timeout, and a generation every `window` seconds."""
    timing = schedule.timing
    if timing.delays < timeout <= timing.soonest:
        yield (
            f"at the links' rates a generation needs up to {timing.soonest:.3g} s to arrive, and "
            f"receiver.timeout is {timeout:g} s"
        )
    busy = {edge: air.each * timing.packets[edge[0]] for edge, air in timing.air_times.items()}
    if busy and busy[slowest := max(busy, key=busy.__getitem__)] > window:
        yield (
            f'the link from "{slowest[0]}" to "{slowest[1]}" needs up to {busy[slowest]:.3g} s for '
            f"each generation, and there is one every {window:.3g} s"
        )


def radio_notes(
    fabric: Fabric, manifest: Manifest, packet_size: Callable[[Manifest], int], auto: bool
) -> Iterator[str]:
    """`auto` plans for the frames, so it is told only of a window that would fit in one."""
    settings = {id(spec): spec for edge in fabric.layout.edges for spec in fabric.settings(edge)}
    size = packet_size(manifest)
    link = max(settings.values(), key=lambda link: link.frames(size))
    if link.mtu is None or link.frames(size) == 1:
        return

    def size_at(window: int) -> int:
        return packet_size(manifest.model_copy(update={"window": window}))

    window = bisect_right(range(1, manifest.window), 1, key=lambda w: link.frames(size_at(w)))
    if window:
        cure = f"coding.window = {window} would fit in one frame"
    elif auto:
        return
    elif manifest.layers and size_at(1) == size:
        cure = "the layers set that size, whatever the window"
    else:
        cure = f"no window would fit, as coding.window = 1 still makes {size_at(1):,} bytes"
    room = f"{link.mtu - link.frame_header:,} bytes"
    if link.frame_header:
        room += f" beside its header of {link.frame_header}"
    yield (
        f"at mtu = {link.mtu} a frame holds {room}, so a packet of up to {size:,} bytes is cut "
        f"into {link.frames(size)} frames, and is lost with any of them; {cure}"
    )
