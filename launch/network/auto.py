"""Choosing the keys that a scenario leaves out, from its network alone.

Under `auto` this chooses the scheme, the layers or bits, what sensors send, and each relay's
budget. Without it, it only designs the pieces that `sensor.budget_bytes` asks for. A key that is
written is never changed. The result is a set of dotted keys, so a run with them written out is the
same run.

`survey` finds the network's paths and what each sender may spend, and `cuts` makes a `model` of
that. `design` finds the best layers for the model. Other schemes have few enough settings to try
them all. Each node's budget is then the packets that its allowance holds. On a shared channel,
`sharing` first sets the MAC's options, and `turns` gives each sender its turn. The choice holds for
the whole run, so it reacts to no change, and it never depends on a sample.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from gfcore.arrays import Ints
from gfcore.sources.layers import generic_snr, lane_count
from launch.errors import ScenarioError
from launch.network.cuts import make_model
from launch.network.design import CAUTION, Design, Given, design_layers, row_sizes
from launch.network.model import MOST_PIECES, WORST, Load
from launch.network.survey import DENSE_OVERHEAD, Survey, written_keys
from launch.network.turns import turn_keys
from launch.scenario.loading import assign
from launch.scenario.schema import Scenario
from launch.scenario.tables import watching
from nodes.schemes import SCHEMES
from nodes.schemes.layered import DIGEST_BYTES, PACKET_OVERHEAD, ROW_OVERHEAD
from nodes.specs import MAX_BUDGET, Role
from nodes.wire.formats import piece_header_size
from nodes.wire.manifest import ArrayManifest, Manifest

#: What a count is taken to need, and the room that a lossless layer wants for so many bytes.
USUAL_COUNT_BYTES, _LOSSLESS_MARGIN = 1.15, 1.2
#: Interleaving delays every window, so a longer spread must gain this many decibels.
_WORTH_OF_DELAY = 0.5
#: Decibels: how far a recording's peak is taken to lie above its mean power, and how far the
#: adaptive range stays under the embedded code at equal bytes.
_PEAK_TO_RMS, _ADAPTIVE_GAP = 18.0, 5.0
#: The keys of `[coding]` and `[receiver]` that only the paper's kind of scheme uses.
_OF_QUANTISERS = {"field", "discard_bits", "polynomial", "rank_share", "decoder", "max_rank"}


def resolve(scenario: Scenario, manifest: Manifest) -> tuple[Scenario, dict[str, Any]]:
    """The scenario with nothing left to choose, and the keys that were chosen.

    Of the manifest only the sensors, the clusters and the windows' times are read.
    """
    chosen: dict[str, Any] = {}
    # What is read here says nothing of which keys have an effect.
    with watching():
        if not scenario.auto and not _lacks_pieces(scenario):
            return scenario, chosen
        if isinstance(manifest, ArrayManifest):
            chosen = _mac_keys(scenario, manifest) if scenario.auto else {}
            chosen |= _choose(_with(scenario, chosen) if chosen else scenario, manifest)
        return _with(scenario, chosen | {"auto": False}), chosen


def _with(scenario: Scenario, keys: Mapping[str, Any]) -> Scenario:
    data = scenario.as_data()
    for dotted, value in keys.items():
        assign(data, dotted, value)
    return Scenario.model_validate(data)


def _mac_keys(scenario: Scenario, manifest: ArrayManifest) -> dict[str, Any]:
    """The options of each MAC. They come first, as they decide what the links lose and carry."""
    if not any(keys.mac for keys in (scenario.network, *scenario.network.links)):
        return {}
    survey = Survey(scenario, manifest)
    return survey.sharing.mac_keys(survey.needs(), survey.alone) if survey.sharing.radios else {}


def outages(scenario: Scenario, manifest: ArrayManifest) -> tuple[float, ...]:
    """Where sensors are to send pieces, the model's chance that a window lacks each layer."""
    layers = tuple((need, size) for need, size in scenario.coding.layers or ())
    with watching():
        return _best_design(Survey(scenario, manifest), layers, whole=False)[0].outages


def leaves_open(scenario: Scenario) -> bool:
    """Whether a scenario's keys would let `auto` design layers and pieces."""
    coding = scenario.coding
    open_scheme = coding.scheme == "layered" or (
        coding.scheme == "dense" and not _quantiser_keys(scenario)
    )
    return open_scheme and coding.layers is None and scenario.sensor.repeats == 1


def choice_notes(scenario: Scenario, chosen: Mapping[str, Any]) -> Iterator[str]:
    if chosen.get("coding.scheme") == "dense":
        with watching():
            keys = ", ".join(_quantiser_keys(scenario))
        yield (
            f'auto keeps the scheme "dense", as the scenario sets {keys}; with such keys left out '
            "it uses layers, which do far better where sensors' links lose packets"
        )


def _quantiser_keys(scenario: Scenario) -> list[str]:
    """The written keys that layers do not use."""
    receivers = (scenario.receiver.under(entry) for entry in (None, *scenario.network.nodes))
    written = {
        key for table in (scenario.coding, *receivers) for key in written_keys(scenario, table)
    }
    fixed = scenario.coding.range not in (None, "adaptive", "counts")
    return ["range"] * fixed + sorted(written & _OF_QUANTISERS)


def _lacks_pieces(scenario: Scenario) -> bool:
    sensor = scenario.sensor
    protects = sensor.budget_bytes is not None and SCHEMES[scenario.coding.scheme].layered
    return protects and None in (
        scenario.coding.layers,
        sensor.packets,
        sensor.spread,
        sensor.pieces,
    )


def _choose(scenario: Scenario, manifest: ArrayManifest) -> dict[str, Any]:
    coding = scenario.coding
    scheme = coding.scheme
    if scenario.auto and "scheme" not in coding.model_fields_set:
        scheme = "dense" if _quantiser_keys(scenario) else "layered"
    layered = SCHEMES[scheme].layered
    survey = Survey(scenario, manifest, layered)
    keys = _layered_keys(survey) if layered else _quantised_keys(survey, scheme)
    data = scenario.as_data()

    def is_open(dotted: str) -> bool:
        table, key = dotted.split(".")
        return data[table].get(key) is None

    keys = {"coding.scheme": scheme} | keys
    # The chosen keys hold all the effect of these, which would now be reported as unused.
    spent = ("coding.design_loss", "coding.bits" if layered else "sensor.budget_bytes")
    return {key: value for key, value in keys.items() if key == "network.nodes" or is_open(key)} | {
        key: "none" for key in spent if not is_open(key)
    }


# Layers.


def _layered_keys(survey: Survey) -> dict[str, Any]:
    coding, sensor = survey.scenario.coding, survey.scenario.sensor
    layers = tuple((min(need, survey.sources), size) for need, size in coding.layers or ())
    if layers and sensor.pieces and len(layers) != len(sensor.pieces):
        raise ScenarioError(
            f"sensor.pieces = {sensor.pieces} needs one entry for each of the {len(layers)} layers"
        )
    of_pieces = sensor.budget_bytes, sensor.packets, sensor.spread, sensor.pieces
    repeated = any(repeats > 1 for repeats in survey.site.repeats.values())
    repeated |= "repeats" in written_keys(survey.scenario, sensor)
    whole = of_pieces == (None,) * 4 and (survey.repairs or repeated)
    keys: dict[str, Any] = {}
    spread, pieces = sensor.spread or 1, sensor.pieces or [1]
    if not layers or not (whole or None not in of_pieces):
        best, budget = _best_design(survey, layers, whole)
        bounded = len(best.layers) if layers or sensor.pieces else _bounded(best, survey)
        layers, spread, pieces = best.layers, best.spread, list(best.pieces)
        keys["coding.layers"] = [list(layer) for layer in layers[:bounded]]
        if not whole:
            keys |= {"sensor.budget_bytes": budget, "sensor.packets": best.packets}
            keys |= {"sensor.spread": spread, "sensor.pieces": pieces[:bounded]}
        elif survey.repairs:
            keys["coding.layers"] = _for_repairs(best, survey)
        else:
            keys["sensor.repeats"] = best.packets
    sizes = np.array([[size for _, size in layers]])
    lanes = np.array([[lane_count(survey.sources, need) for need, _ in layers]])
    rows = row_sizes(survey.sources, sizes, lanes)
    for name in filter(survey.counts_bytes, survey.recoders) if not coding.layers else ():
        allowance = survey.allowance(name, spread)
        packets = survey.fewest_packets(name, int(lanes[0, 0]))
        if allowance.size < packets * allowance.packet_size(rows, lanes)[0]:
            raise ScenarioError(
                f'budget_bytes at "{name}" carries no layer of the sensors that '
                "depend on it; raise it, or lower coding.cluster_size"
            )
    # Layers of the same k are solved together, and the lossless layer has a k of its own.
    parts = 1 if whole else len(set(pieces)) + (coding.range == "counts")
    return keys | _budget_keys(survey, spread, rows, lanes, parts)


def _best_design(
    survey: Survey, layers: tuple[tuple[int, int], ...], whole: bool
) -> tuple[Design, int]:
    """The best design of any spread, and the bytes that it gives a sensor for each window."""
    scenario, manifest, sensor = survey.scenario, survey.manifest, survey.scenario.sensor
    # Where only some sensors have repeats of their own, those of the others are still to choose.
    repeats = sensor.repeats if "repeats" in sensor.model_fields_set or survey.repairs else None
    given = Given(
        packets=repeats if whole else sensor.packets,
        layers=layers or None,
        pieces=tuple(sensor.pieces or ()) or None,
        whole=whole,
        # The least that a piece of the lossless layer takes.
        reserved=2 * (scenario.coding.range == "counts" and not whole),
    )
    header = piece_header_size(len(manifest.traces), manifest.generations)
    if whole:
        header = PACKET_OVERHEAD + max(len(trace.node) for trace in manifest.traces)
    most = 1 if whole or survey.repairs else survey.most_spread()
    best: tuple[Design, int] | None = None
    for spread in [sensor.spread] if sensor.spread else sorted({1, max(most - 1, 1), most}):
        model = make_model(survey, spread, header)
        found = design_layers(model, replace(given, spread=spread))
        if found and (best is None or found.merit > best[0].merit + _WORTH_OF_DELAY):
            budget = model.own.bytes
            if survey.sharing.radios and not whole:
                # The lossless layer fills the budget, and must not spill into further frames.
                budget = min(budget, found.packets * model.own.longest(found.packets))
            best = found, budget
        if not any(link[WORST].typical for hop, _ in model.first_hops for link in hop.listeners):
            break
    if best is not None:
        return best
    if sensor.pieces:
        rounds = sensor.spread or most
        # The shortest packet has a byte of each layer for each window.
        shortest = np.array(header + rounds * len(sensor.pieces))
        packets = sensor.packets or int(make_model(survey, rounds, header).own.fitting(shortest))
        if max(sensor.pieces) > (chances := min(packets * rounds, MOST_PIECES)):
            cure = "sensor.packets" if sensor.packets else "sensor.budget_bytes or the links' rate"
            raise ScenarioError(
                f"sensor.pieces = {sensor.pieces} needs {max(sensor.pieces)} packets of a window, "
                f"and a sensor can send only {chances}: {packets} in a round, at a spread of "
                f"{rounds}; lower sensor.pieces, or raise {cure}"
            )
    raise ScenarioError(
        "no layer fits the sensors' packets; raise sensor.budget_bytes or the links' rate, "
        "lengthen coding.window or receiver.timeout, or leave out coding.layers and sensor.pieces"
        + ("; a shared channel may need fewer sensors or hops" if survey.sharing.radios else "")
    )


def _bounded(found: Design, survey: Survey) -> int:
    """How many layers keep their size. Where counts fit, the lossless rest takes the last one's."""
    total = sum(size for _, size in found.layers)
    lossless = total >= _LOSSLESS_MARGIN * USUAL_COUNT_BYTES * survey.manifest.window
    last_is_rest = survey.scenario.coding.range == "counts" and lossless and len(found.layers) > 1
    return len(found.layers) - last_is_rest


def _for_repairs(found: Design, survey: Survey) -> list[list[int]]:
    """A small first layer, which is repaired first and so is on time whatever else is."""
    total, sources = sum(size for _, size in found.layers), survey.sources
    first = max(min(total // 3, survey.manifest.window * 2 // 5), 5)
    if frame := survey.sharing.frame:
        # The first layer goes in packets of its own, which should fill their frames.
        longest = max(len(name.encode()) for name, _ in survey.sharing.radios)
        header = PACKET_OVERHEAD + ROW_OVERHEAD + max(longest - 5, 0)
        frames = max((first + header) // frame, -(-(header + 5) // frame))
        first = min(frames * frame - header, total)
    rest = total - first - DIGEST_BYTES
    if survey.scenario.coding.range == "counts":
        return [[sources, first]]
    return [[sources, first], [sources, rest]] if rest > first else [[sources, total]]


# Other schemes.


def _quantised_keys(survey: Survey, scheme: str) -> dict[str, Any]:
    """Trade bits for packets. Only the model decoder on dense packets can do with a lower rank."""
    scenario, window = survey.scenario, survey.manifest.window
    coding, model = scenario.coding, make_model(survey, 1, 0)
    adaptive = coding.range in (None, "adaptive") and scheme != "compressed"
    rateless = SCHEMES[scheme].rateless and all(
        decode.decoder == "model" for decode in survey.site.decodes.values()
    )
    caps = (d.max_rank for d in survey.site.decodes.values() if d.max_rank is not None)
    top = min(min(caps, default=survey.sources) / survey.sources, 1.0)
    shares = np.array([round(top * share, 2) or 0.01 for share in (1, 0.85, 0.7, 0.55, 0.4)])
    if coding.rank_share or not (adaptive and rateless):
        shares = np.array([coding.rank_share or 1.0])
    fixed = coding.bits or (16 if coding.range == "counts" else 0)
    sent_bits = [coding.polynomial.bit_length() - 1] if coding.polynomial else range(2, 17)
    widths = sorted({min(coding.discard_bits + sent, 32) for sent in sent_bits})

    # Of equal settings the first wins: that of the fewest bits, and then of the highest rank.
    bits, share = map(np.array, zip(*product([fixed] if fixed else widths, shares), strict=True))
    sent, ones = np.maximum(bits - coding.discard_bits, 1), np.ones((len(bits), 1), np.int64)
    own = DENSE_OVERHEAD + window * sent // 8
    row = own - PACKET_OVERHEAD + survey.sources * sent // 8 + survey.sources * 3 * adaptive
    repeats = np.minimum(model.own.fitting(own), 100)
    if "repeats" in scenario.sensor.model_fields_set or survey.repairs:
        repeats = scenario.sensor.repeats * (repeats > 0)
    snr = 6.02 * sent - _PEAK_TO_RMS
    if adaptive:
        snr = generic_snr(share * sent * window / 8, window) - _ADAPTIVE_GAP
    load = Load(own, repeats, ones, row[:, None], ones, share[:, None], 1 << sent[:, None])
    lost = model.outages(load, CAUTION)[:, 0]
    best = (lost + (1 - lost) * np.minimum(10 ** (-snr / 10), 0.9)).round(12).argmin()
    keys: dict[str, Any] = {"sensor.repeats": max(int(repeats[best]), 1)}
    keys |= {} if fixed else {"coding.bits": int(bits[best])}
    if adaptive:
        keys |= {"coding.range": "adaptive", "coding.rank_share": float(share[best])}
    return keys | _budget_keys(survey, 1, load.rows[[best]], ones[:1])


# Budgets.


def _budget_keys(
    survey: Survey, spread: int, rows: Ints, lanes: Ints, parts: int = 1
) -> dict[str, Any]:
    """The keys that give each node as many packets of these (1, L) rows as its allowance has.

    A window reaches a relay in so many `parts`.
    """
    scenario = survey.scenario
    keys, holds = turn_keys(survey, spread)
    if not scenario.auto or survey.repairs:
        return keys
    budgets: dict[str, dict[str, float]] = {name: {"budget": 0} for name in survey.silenced}
    for name in survey.recoders:
        allowance = survey.allowance(name, spread)
        packets = max(int(allowance.fitting(allowance.packet_size(rows, lanes))[0]), 1)
        if survey.copies(name):
            # It passes on each part as a short packet, which counts like a whole one.
            packets = min(packets + (parts - 1) * allowance.reach, MAX_BUDGET)
        # A node that sends each packet once has no use for more, and fewer would drop windows.
        if not survey.counts_packets(name) and survey.copies(name) != 1:
            budgets[name] = {"budget": packets}
        # The lossless layer has no fixed size, so only a budget of bytes bounds it.
        if scenario.coding.range == "counts" and not survey.counts_bytes(name):
            budgets.setdefault(name, {})["budget_bytes"] = allowance.bytes
    for name, hold in holds.items():
        budgets.setdefault(name, {})["hold"] = hold
    entries = []
    for role in (Role.SENSOR, Role.RELAY):
        names = survey.site.fabric.layout.having(role)
        its = [budgets.get(name) for name in names if name in survey.recoders or name in budgets]
        if (
            its
            and all(one == its[0] for one in its)
            and (role is Role.RELAY or set(its[0] or ()) <= {"budget"})
        ):
            keys |= {f"{role}.{key}": value for key, value in (its[0] or {}).items()}
        elif len(its) == len(names) > 1 and its[0] and all(one == its[0] for one in its):
            entries.append({"name": f"@{role}s", **its[0]})
        else:
            entries += [{"name": name, **budgets[name]} for name in names if name in budgets]
    if entries:
        keys["network.nodes"] = scenario.as_data()["network"]["nodes"] + entries
    return keys
