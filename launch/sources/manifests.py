"""From a scenario's `[coding]` to the manifest: the field, the scaling, and the layers.

The field follows from `coding.bits` or, for lossless counts, from the data. The scaling gives each
trace its quantiser. A layered scheme also gets its layers: those that `coding.layers` lists, or a
design by `gfcore.sources.layers` for the expected loss and the relay's budget.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import ValidationError

from broker.links.loss import LOSS_MODELS
from gfcore.arrays import Floats
from gfcore.clustering import MAX_CLUSTER, split_by_position
from gfcore.fields import BinaryField, make_field
from gfcore.fields.prime import MAX_BITS
from gfcore.sources.layers import Design, Problem, design_for_bytes, design_for_packets
from gfcore.sources.quantiser import Quantiser, Range, fit_quantisers, lossless_bits
from launch.errors import ScenarioError
from launch.network.auto import USUAL_COUNT_BYTES, resolve
from launch.network.survey import DENSE_OVERHEAD
from launch.readers.paging import Rows
from launch.readers.recording import Channel
from launch.scenario.schema import Alignment, Coding, Network, Scenario
from launch.scenario.tables import set_aside, unread_notes, watching
from nodes.schemes import SCHEMES
from nodes.schemes.layered import DIGEST_BYTES, PACKET_OVERHEAD, ROW_OVERHEAD
from nodes.specs import MAX_BUDGET, SendSpec
from nodes.wire.formats import piece_header_size
from nodes.wire.manifest import (
    ENDLESS,
    MAX_PIECES,
    ArrayManifest,
    ClipManifest,
    Layer,
    Protection,
    Scale,
    Trace,
)

if TYPE_CHECKING:
    from launch.readers.video import Clip

DEFAULT_RANK_SHARE = 2 / 3

#: From a clean link to one that loses every second packet.
DEFAULT_LOSSES = (0.0, 0.5)
#: The most bounded layers in a design. Under counts each adds to what lossless costs.
MOST_LAYERS = {"floats": 4, "counts": 2}
#: The shares of a byte budget that may be kept for the lossless layer.
LOSSLESS_SHARES = (0.0, 0.25, 0.5, 0.7)
#: The most bytes of a sample that listed layers may ask for; no string has a use for more.
MOST_BYTES = 8


def coding_range(coding: Coding) -> Range:
    """The range of a quantiser that is the same throughout."""
    if isinstance(coding.range, list):
        return coding.range[0], coding.range[1]
    return "counts" if coding.range == "counts" else "peak"


def unused_source_keys(scenario: Scenario, read_elsewhere: Collection[str] = ()) -> list[str]:
    """Notes on the keys that went into neither the signal nor its manifest, once that is made."""
    source, coding = scenario.source, scenario.coding
    auto = scenario.auto and source.video is None
    protects = scenario.sensor.budget_bytes is not None and _is_layered(coding)
    of_planner = ["design_loss"] * (auto or protects) + ["bits"] * auto
    return [
        *unread_notes("source", source, but=read_elsewhere),
        *(unread_notes("source.synthetic", source.synthetic) if source.synthetic else ()),
        *unread_notes("alignment", scenario.alignment),
        *unread_notes("coding", coding, but=[*coding.OF_NODES, *of_planner]),
    ]


def with_choices(
    scenario: Scenario,
    channels: Sequence[Channel],
    positions: Floats,
    rate: float,
    samples: int | None,
    latency: float = 0.0,
) -> Scenario:
    """The scenario with the keys that `auto` chooses for these sensors written out."""
    if not scenario.auto and scenario.sensor.budget_bytes is None:
        return scenario
    coding = Coding(window=scenario.coding.window, cluster_size=scenario.coding.cluster_size)
    trace = {"mean": 0.0, "first": 0, "length": samples}
    with watching():
        outline = _array(
            Scenario(coding=coding),
            channels,
            positions,
            rate,
            samples,
            [trace] * len(channels),
            latency=latency,
        )
    return resolve(scenario, outline)[0]


def recorded_manifest(
    scenario: Scenario,
    channels: Sequence[Channel],
    positions: Floats,
    rate: float,
    samples: Floats,
    gains: Floats | None,
) -> ArrayManifest:
    """The manifest of (N, T) recorded samples. A "peak" or "counts" quantiser is fitted to them."""
    coding = scenario.coding

    def present() -> Iterator[Floats]:
        # One row at a time, so that a long recording is not held twice.
        return (row[~np.isnan(row)] for row in Rows(samples))

    traces: list[dict[str, Any]] = [{"mean": float(row.mean())} for row in present()]
    counts = coding.range == "counts"
    if _is_layered(coding) or coding.range == "adaptive":
        if counts and not all(map(_are_counts, present())):
            raise ScenarioError(
                'coding.range = "counts": the samples are not integers of 32 bits; use "adaptive"'
            )
        set_aside(scenario.alignment, "gains")
        return _array(scenario, channels, positions, rate, samples.shape[1], traces)
    bits = coding.bits or (_counts_bits(samples, coding) if counts else 10)
    quantisers = _fit(samples, coding, bits, coding_range(coding), gains)
    for trace, channel, quantiser, row in zip(traces, channels, quantisers, present(), strict=True):
        trace |= {
            "offset": quantiser.offset,
            "step": quantiser.step,
            "whole": counts and coding.discard_bits == 0 and _are_counts(row),
            "has_gaps": len(row) < channel.length,
        }
    return _array(scenario, channels, positions, rate, samples.shape[1], traces, bits=bits)


def causal_manifest(
    scenario: Scenario,
    channels: Sequence[Channel],
    positions: Floats,
    rate: float,
    samples: int | None,
    latency: float,
) -> ArrayManifest:
    """The manifest of live streams, in which nothing is fitted. Every trace spans the whole run."""
    coding, keys = scenario.coding, dict[str, Any](latency=latency)
    trace: dict[str, Any] = {"mean": 0.0, "first": 0, "length": samples}
    if scenario.alignment != Alignment():
        raise ScenarioError("[alignment] is for recordings, not live streams")
    if coding.range == "peak" and not _is_layered(coding):
        raise ScenarioError(
            'coding.range = "peak" needs the largest sample of the whole recording, which a live '
            'stream has yet to bring; use "adaptive", "counts" or [lo, hi]'
        )
    if _is_layered(coding):
        pass
    elif coding.range == "counts":
        most = MAX_BITS if coding.field == "prime" else 16
        keys |= {"scaling": "offset", "bits": coding.bits or most}
    elif isinstance(coding.range, list):
        keys["bits"] = coding.bits or 10
        (quantiser,) = _fit(np.zeros((1, 1)), coding, keys["bits"], coding_range(coding))
        trace |= {"offset": quantiser.offset, "step": quantiser.step, "mean": quantiser.offset}
    return _array(scenario, channels, positions, rate, samples, [trace] * len(channels), **keys)


def clip_manifest(scenario: Scenario, clip: "Clip", levels: Floats) -> ClipManifest:
    """`levels` are the values that the clip's pixels take."""
    coding = scenario.coding
    if (coding.window or 0) > MAX_CLUSTER:
        raise ScenarioError(f"coding.window counts frames for video, at most {MAX_CLUSTER}")
    if scenario.alignment != Alignment():
        raise ScenarioError("[alignment] is for sensor arrays, not video")
    if coding.range == "adaptive":
        raise ScenarioError('coding.range = "adaptive" is for sensor arrays, not video')
    if any(keys.seedlink is not None for keys in (scenario.receiver, *scenario.network.nodes)):
        raise ScenarioError("receiver.seedlink is for waveforms, not video")
    bits, range = coding.bits or 8, coding_range(coding) if coding.range else (0, 255)
    (quantiser,) = _fit(levels[None], coding, bits, range)
    with _limits():
        return ClipManifest(
            **_scheme_keys(scenario, "video"),
            **_field_keys(coding, bits),
            window=coding.window or 3,
            samples=len(clip.frames),
            rate=float(clip.rate),
            height=clip.frames.shape[1],
            width=clip.frames.shape[2],
            patch=coding.patch,
            frame_rate=(clip.rate.numerator, clip.rate.denominator),
            scale=Scale(offset=quantiser.offset, step=quantiser.step),
            motion=coding.motion,
            full_range=clip.full_range,
        )


def _array(
    scenario: Scenario,
    channels: Sequence[Channel],
    positions: Floats,
    rate: float,
    samples: int | None,
    traces: Sequence[dict[str, Any]],
    bits: int | None = None,
    **keys: Any,
) -> ArrayManifest:
    """Without `bits` there is no quantiser: the range is adaptive, or the scheme has its own."""
    coding, window = scenario.coding, scenario.coding.window or 300
    # To the millimetre, so that hosts whose sines differ in the last bit still agree.
    places = np.round(positions, 3)
    clusters = split_by_position(places, -(-len(channels) // coding.cluster_size))
    keys |= _scheme_keys(scenario, "waveforms")
    if _is_layered(coding):
        keys |= layer_keys(scenario, max(map(len, clusters)), window)
        generations = ENDLESS if samples is None else -(-samples // window)
        keys["protection"] = _protection(scenario, keys["layers"], len(channels), generations)
        # Layers are adaptive unless they are counts.
        if coding.range not in ("adaptive", "counts"):
            set_aside(coding, "range")
    else:
        keys |= _field_keys(coding, bits or coding.bits or 10)
        if bits is None:
            keys |= {"scaling": "adaptive", "rank_share": coding.rank_share or DEFAULT_RANK_SHARE}
    if keys.get("scaling") == "adaptive" and keys["compressed"]:
        raise ScenarioError(
            'coding.scheme = "compressed" has nothing to gain under an adaptive range; set '
            'coding.range to "peak", "counts" or [lo, hi], or use the scheme "layered"'
        )
    whole = coding.range == "counts" and (_is_layered(coding) or coding.discard_bits == 0)
    # What a sensor could not know yet: whether there will be gaps, and how loud it will be.
    unfitted = {"offset": 0.0, "step": 1.0, "whole": whole, "has_gaps": True}
    with _limits():
        return ArrayManifest(
            **keys,
            window=window,
            samples=samples,
            rate=rate,
            traces=tuple(
                Trace.model_validate(_identity(channel) | {"x": x, "y": y} | unfitted | trace)
                for channel, (x, y), trace in zip(channels, places.tolist(), traces, strict=True)
            ),
            clusters=tuple(tuple(cluster.tolist()) for cluster in clusters),
        )


def _identity(channel: Channel) -> dict[str, Any]:
    names = "id", "output_id", "first", "start_ns", "length"
    return {"node": channel.station} | {name: getattr(channel, name) for name in names}


@contextmanager
def _limits() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        reason = f"{place} {fault['msg']}".replace("Value error, ", "").strip()
        raise ScenarioError(f"the source is past a limit: {reason}") from None


def _is_layered(coding: Coding) -> bool:
    return SCHEMES[coding.scheme].layered


def _are_counts(row: Floats) -> bool:
    return bool(row.min() >= -(2**31) and row.max() < 2**31 and not (row % 1).any())


def _scheme_keys(scenario: Scenario, medium: str) -> dict[str, Any]:
    name = scenario.coding.scheme
    scheme = SCHEMES[name]
    listed = [(f"network.nodes.{i}", node.scheme) for i, node in enumerate(scenario.network.nodes)]
    for key, its in [("coding", name), ("relay", scenario.relay.scheme), *listed]:
        if its is not None and its != name and SCHEMES[its].has_own_payload():
            raise ScenarioError(
                f'{key}.scheme = "{its}" changes what sensors send, so it must be coding.scheme'
            )
    if medium not in scheme.media:
        raise ScenarioError(f'coding.scheme = "{name}" is not for {medium}')
    # Format 1 has a key of its own for this one.
    compressed = name == "compressed"
    own = name if scheme.has_own_payload() and not compressed else None
    return {
        "compressed": compressed,
        "scheme": own,
        "scheme_options": scheme.own_options(scenario.coding.scheme_options) if own else {},
        "feedback": scenario.network.feedback,
    }


def _field_keys(coding: Coding, bits: int) -> dict[str, Any]:
    """Check that the field exists, and give its polynomial too, so that the run records it."""
    _check_discard_bits(coding, bits)
    at_fault = "coding.bits"
    try:
        make_field(coding.field, bits - coding.discard_bits)
        at_fault = "coding.polynomial"
        field = make_field(coding.field, bits - coding.discard_bits, coding.polynomial)
    except ValueError as error:
        raise ScenarioError(f"{at_fault}: {error}") from None
    return {
        "field_kind": coding.field,
        "bits": bits,
        "discard_bits": coding.discard_bits,
        "polynomial": field.polynomial if isinstance(field, BinaryField) else None,
    }


def _check_discard_bits(coding: Coding, bits: int) -> None:
    if coding.discard_bits >= bits:
        raise ScenarioError(f"coding.discard_bits must be less than coding.bits, which is {bits}")


def _counts_bits(samples: Floats, coding: Coding) -> int:
    bits, most = lossless_bits(Rows(samples)), MAX_BITS if coding.field == "prime" else 16
    if bits - coding.discard_bits > most or bits > 32:
        raise ScenarioError(
            f'coding.range = "counts": the samples span {bits} bits, and a {coding.field} field '
            f'has at most {most}; set coding.discard_bits, or coding.range = "peak", or '
            'coding.scheme = "layered"'
        )
    return max(bits, coding.discard_bits + 1)


def _fit(
    samples: Floats, coding: Coding, bits: int, range: Range, gains: Floats | None = None
) -> list[Quantiser]:
    _check_discard_bits(coding, bits)
    try:
        scales = None if gains is None else gains.tolist()
        return fit_quantisers(Rows(samples), bits, coding.discard_bits, range, scales)
    except ValueError as error:
        way_out = '; change coding.bits, or use "peak"' if "bits" in str(error) else '; use "peak"'
        raise ScenarioError(f"coding.range = {coding.range!r}: {error}{way_out}") from None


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


def _protection(
    scenario: Scenario, layers: Sequence[Layer], traces: int, generations: int
) -> Protection | None:
    """The pieces that `[sensor]` lists. The lossless layer gets the bytes that the others leave."""
    sensor = scenario.sensor
    budget, packets = sensor.budget_bytes, sensor.packets
    spread, pieces = sensor.spread, sensor.pieces
    if budget is None or packets is None or spread is None or pieces is None:
        return None
    sizes = [layer.size for layer in layers if layer.size is not None]
    if len(pieces) != len(sizes) or not max(pieces) <= packets * spread <= MAX_PIECES:
        raise ScenarioError(
            f"sensor.pieces = {pieces} needs one entry for each of the {len(sizes)} layers, none "
            f"over sensor.packets × sensor.spread; that is {packets * spread}, and may be at most "
            f"{MAX_PIECES}"
        )
    lossless = len(layers) > len(sizes)
    sizes[-1] += DIGEST_BYTES * (not lossless)
    block = sum(-(-size // count) for size, count in zip(sizes, pieces, strict=True))
    header = piece_header_size(traces, generations)
    least = packets * (header + spread * (block + 2 * lossless))
    if budget < least:
        raise ScenarioError(
            f"sensor.budget_bytes is {budget:,}, and these layers and pieces need {least:,}; raise "
            "it, or leave out sensor.pieces or coding.layers to have them designed"
        )
    rest = min((budget // packets - header) // spread - block, 1 << 15) if lossless else None
    return Protection(packets=packets, spread=spread, pieces=tuple(pieces), rest=rest)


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
