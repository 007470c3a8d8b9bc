"""From a scenario to the layers of its manifest: those that it lists, or a design for its loss."""

from itertools import pairwise
from typing import Any

from broker.links.loss import LOSS_MODELS
from gfcore.fields import BinaryField
from gfcore.sources.layers import Design, Problem, design_for_bytes, design_for_packets
from launch.errors import ScenarioError
from launch.scenario.schema import Network, Scenario
from nodes.schemes.layered import DIGEST_BYTES, PACKET_OVERHEAD, ROW_OVERHEAD
from nodes.specs import MAX_BUDGET, SendSpec
from nodes.wire.manifest import Layer

#: From a clean link to one that loses every second packet.
DEFAULT_LOSSES = (0.0, 0.5)
#: What a dense packet has beside its symbols: its header and digest.
DENSE_OVERHEAD = 45
#: The most bounded layers in a design. Under counts each adds to what lossless costs.
MOST_LAYERS = {"floats": 4, "counts": 2}
#: The shares of a byte budget that may be kept for the lossless layer, and what a count is taken
#: to need, headers included.
LOSSLESS_SHARES, USUAL_COUNT_BYTES = (0.0, 0.25, 0.5, 0.7), 1.15
#: The most bytes of a sample that listed layers may ask for; no string has a use for more.
MOST_BYTES = 8


def layer_keys(scenario: Scenario, sources: int, window: int) -> dict[str, Any]:
    """The manifest's keys for clusters of up to so many sources, and windows of so many samples."""
    relay, counts = scenario.relay, scenario.coding.range == "counts"
    packets = SendSpec(budget=relay.budget, redundancy=relay.redundancy).packets(sources)
    packets = min(max(packets, 1), MAX_BUDGET)
    last = min(sources, packets)
    if scenario.coding.layers is not None:
        layers = _listed(scenario, sources, window)
    else:
        packets, designed, _ = _designed(scenario, sources, window, packets)
        layers = list(designed)
        if relay.budget_bytes is not None:
            last = layers[-1][0]
        elif counts:
            # Nothing limits the lossless layer's bytes, so it takes over one that is no safer.
            layers = [layer for layer in layers if -(-sources // layer[0]) > -(-sources // last)]
    return {
        "field_kind": "binary",
        "bits": 8,
        "polynomial": BinaryField(8).polynomial,
        "packets": packets,
        "layers": (
            *(Layer(packets=need, size=size) for need, size in layers),
            *[Layer(packets=last, size=None)] * counts,
        ),
    }


def _frame(network: Network) -> int | None:
    """The bytes of a packet in one frame, by the keys of `[network]` or its loss model."""
    implied = getattr(LOSS_MODELS.get(network.loss_model or ""), "link_keys", {})
    mtu = network.mtu or implied.get("mtu")
    header = network.frame_header or implied.get("frame_header", 0)
    return max(mtu - header, 1) if mtu else None


def _listed(scenario: Scenario, sources: int, window: int) -> list[tuple[int, int]]:
    if scenario.coding.design_loss is not None:
        raise ScenarioError("coding.layers takes the place of coding.design_loss; remove one")
    layers = [(need, size) for need, size in scenario.coding.layers or ()]
    for (before, _), (after, _) in pairwise(layers):
        if after < before:
            raise ScenarioError(
                f"coding.layers: a layer of {after} packets follows one of {before}, without which "
                "it is of no use; list [packets, bytes] with the fewest packets first"
            )
    total, most = sum(size for _, size in layers), min(MOST_BYTES * window + 64, 1 << 19)
    if not 4 < total <= most:
        raise ScenarioError(
            f"coding.layers has {total:,} bytes in all; a window of {window} needs 5 to {most:,}"
        )
    return [(min(need, sources), size) for need, size in layers]


def _designed(scenario: Scenario, sources: int, window: int, packets: int) -> Design:
    coding, relay = scenario.coding, scenario.relay
    losses = DEFAULT_LOSSES if coding.design_loss is None else coding.design_loss
    least, most = (losses, losses) if isinstance(losses, int | float) else losses
    if least > most:
        raise ScenarioError(f"coding.design_loss is [least, most], not [{least}, {most}]")
    counts = coding.range == "counts"
    # The lossless layer's row, which has the digest, then comes beside the last bounded one's.
    last = DIGEST_BYTES + ROW_OVERHEAD * counts
    layers = MOST_LAYERS["counts" if counts else "floats"]
    overheads = PACKET_OVERHEAD, ROW_OVERHEAD, last
    problem = Problem(sources, window, (least, most), *overheads, layers, _frame(scenario.network))
    if relay.budget_bytes is not None:
        choose = _leaving_room if counts else design_for_bytes
        design = choose(problem, relay.budget_bytes, relay.budget or MAX_BUDGET)
    else:
        bits = (coding.bits or 10) - coding.discard_bits
        design = design_for_packets(
            problem, packets, DENSE_OVERHEAD + (window + sources) * bits // 8
        )
    if design is None:
        key = "relay.budget" if relay.budget_bytes is None else "relay.budget_bytes"
        raise ScenarioError(
            f"{key} leaves no room for a layer of {sources} sensors; raise it, lengthen "
            "coding.window, or list coding.layers"
        )
    return design


def _leaving_room(problem: Problem, total: int, most_packets: int) -> Design | None:
    """A design that leaves bytes for usual counts to be lossless at the least loss, if any can."""
    arriving = total * (1 - problem.losses[0]) / problem.sources
    for share in LOSSLESS_SHARES:
        design = design_for_bytes(problem, int(total * (1 - share)), most_packets)
        bounded = sum(size for _, size in design.layers) if design else 0
        if design and bounded + share * arriving >= USUAL_COUNT_BYTES * problem.samples:
            return design
    return design_for_bytes(problem, total, most_packets)
