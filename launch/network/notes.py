"""What a user should know of a plan before trusting its results."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping

from broker.links import LinkSpec
from launch.network.fabric import Fabric
from launch.network.schedule import Schedule
from nodes.specs import NodeSpec, Role
from nodes.wire.manifest import Manifest


def path_notes(fabric: Fabric, specs: Mapping[str, NodeSpec]) -> Iterator[str]:
    if fabric.wiring.stranded:
        yield f"no path leads to a receiver from {', '.join(fabric.wiring.stranded)}"
    late = (
        f'"{sender}" may send {heard.wait:g} s after a window\'s end and its link takes '
        f'{heard.forward.link.delay:g} s, which is past the timeout of "{name}"'
        for name in fabric.layout.having(Role.RECEIVER)
        for sender, heard in specs[name].senders.items()
        if heard.wait + heard.forward.link.delay >= specs[name].wait
    )
    if first := next(late, None):
        yield first


def rate_notes(schedule: Schedule, timeout: float, window: float) -> Iterator[str]:
    """Whether the links' rates suit the timeout, and a generation every `window` seconds."""
    timing = schedule.timing
    if timing.delays < timeout <= timing.soonest:
        yield (
            f"at the links' rates a generation needs up to {timing.soonest:.3g} s to arrive, and "
            f"receiver.timeout is {timeout:g} s"
        )
    busy = {edge: pace.each * timing.packets[edge[0]] for edge, pace in timing.paces.items()}
    if busy and busy[slowest := max(busy, key=busy.__getitem__)] > window:
        yield (
            f'the link from "{slowest[0]}" to "{slowest[1]}" needs up to {busy[slowest]:.3g} s for '
            f"each generation, and there is one every {window:.3g} s"
        )


def radio_notes(
    fabric: Fabric, manifest: Manifest, packet_size: Callable[[Manifest], int]
) -> Iterator[str]:
    settings = {id(spec): spec for edge in fabric.layout.edges for spec in fabric.settings(edge)}
    links = list(settings.values())
    if any(link.duty_cycle < 1 for link in links) and not any(
        link.duty_cycle < 1 and (link.rate or link.radio_rate) for link in links
    ):
        yield "duty_cycle does nothing without a rate or a radio_rate, as packets take no time"
    size = packet_size(manifest)
    tightest = max(links, key=lambda link: link.frames(size))
    if tightest.frames(size) > 1:
        yield (
            f"at mtu = {tightest.mtu}, a packet of up to {size:,} bytes is cut into "
            f"{tightest.frames(size)} frames, and is lost with any of them; "
            + _window_that_fits(tightest, manifest, packet_size)
        )


def _window_that_fits(
    link: LinkSpec, manifest: Manifest, packet_size: Callable[[Manifest], int]
) -> str:
    def size_at(window: int) -> int:
        return packet_size(manifest.model_copy(update={"window": window}))

    window = bisect_right(range(1, manifest.window), 1, key=lambda w: link.frames(size_at(w)))
    if window:
        return f"coding.window = {window} would fit in one"
    return f"no window would fit in one, as coding.window = 1 still makes {size_at(1):,} bytes"
