"""summary.json: the totals of a run, and the warnings without which they could mislead.

Each receiver's `Account` gives its scores, and the run's `Traffic` gives the counters of nodes and
links. `causes` explains any shortfall, and `advice` says what would help. `compare_decoders` plays
a receiver's capture through each other decoder, so that all are scored on the same packets. A live
run is summarised repeatedly while it is `running`, and the warnings that need final counts are then
left out.

A share counts quiet and loud windows alike. So a warning appears if at least half are bit-exact
while the loudest window, or the whole run, is under 10 dB.
"""

import platform
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from typing import Any

from gfcore.decoders import decoder_names
from gfcore.decoders.base import Status
from launch.live.faults import station_warnings
from launch.results.account import Account
from launch.results.advice import advice
from launch.results.causes import causes
from launch.results.description import Description
from launch.results.folder import RunFolder
from launch.results.media import output_of
from launch.results.scoring.delivery import Delivery
from launch.results.scoring.scored import Original
from launch.results.traffic import Traffic
from launch.results.wording import counted, listed, share, stretch
from nodes.media.guard import FAILED, REFUSED
from nodes.storage.capture import first_whole_generation
from nodes.storage.recorder import keeps_step, play
from nodes.storage.records import RecordReader

FORMAT = 1
_PACKAGES = ("gfmesh", "numpy", "numba", "obspy", "msgpack", "aiomqtt")

FITTED_GAIN = (
    'coding.range = "peak" fits the gain to the whole recording, which a real sensor cannot do. '
    "It rounds what is quieter than the peak to few levels, and that flatters the bit-exact share"
)
#: An event that comes back under this SNR, in dB, did not come through.
LOST_EVENT_DB = 10.0


@dataclass
class Comparison:
    #: By decoder: its totals, or what it raised.
    totals: dict[str, dict[str, Any]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def compare_decoders(
    folder: RunFolder,
    description: Description,
    receiver: str,
    original: Original | None,
    interrupted: Callable[[], bool],
) -> Comparison:
    comparison, capture = Comparison(), folder.capture(receiver)
    settings = description.receivers[receiver]
    # Layers need no decoder.
    if description.manifest.layers:
        return comparison
    # With the capture's start rotated away, the others would not see the same packets.
    if first_whole_generation(capture, description.manifest, settings):
        return comparison
    for decoder in decoder_names(description.manifest.kind):
        if decoder == settings.decoder:
            continue
        account = Account(description, receiver, original)
        try:
            node = description.receiver_node(receiver, decoder=decoder)
            in_step = keeps_step(description.manifest, settings, node.spec.decode)
            for versions in play(node, RecordReader.open(capture), in_step=in_step):
                if interrupted():
                    return comparison
                account.add(versions)
        except Exception as error:
            # Anyone's code may be a decoder, and the run's own results are worth more than it.
            comparison.failures[decoder] = f"{type(error).__name__}: {error}"
        else:
            deque(account.end(complete=True), 0)
            comparison.totals[decoder] = account.totals()
    return comparison


def summarise(
    description: Description,
    traffic: Traffic,
    original: Original | None,
    accounts: Mapping[str, Account],
    comparisons: Mapping[str, Comparison],
    running: bool,
) -> dict[str, Any]:
    manifest, output = description.manifest, output_of(description.manifest)
    receivers = {
        name: _receiver(
            description, traffic, name, account, comparisons.get(name, Comparison()), running
        )
        for name, account in accounts.items()
    }
    slow = list(_speed_warnings(description, traffic, accounts))
    warnings = [*description.warnings, *slow, *_run_warnings(description, traffic, running)]
    for name, receiver in receivers.items():
        warnings += _receiver_warnings(name, receiver, running)
        if original:
            warnings += _scoring_warnings(name, accounts[name].delivery)
    generations = manifest.generations
    if manifest.live:
        generations = max((account.delivery.reached for account in accounts.values()), default=0)
    scenario = description.resolved_scenario()
    fitted = _gain_is_fitted(scenario) and not manifest.layers
    samples, delivered = (
        sum(receiver["delivery"][key] for receiver in receivers.values())
        for key in ("samples", "delivered_samples")
    )
    return {
        "format": FORMAT,
        "mode": description.mode,
        "run": description.run,
        "delivered_share": delivered / samples if samples else None,
        "running": running,
        "complete": traffic.complete and not running,
        "kept_up": not slow,
        "warnings": warnings,
        "notes": [*[FITTED_GAIN] * fitted, *description.notes],
        "status": {
            status.value: sum(receiver["status"][status] for receiver in receivers.values())
            for status in Status
        },
        "source": {
            "kind": manifest.kind,
            "live": manifest.live,
            "clusters": manifest.cluster_count,
            "generations": generations,
            "rate": manifest.rate,
            "duration": manifest.window_end(generations - 1),
            "clipped": original.clipped if original else None,
            "gain_fitted": fitted,
            **output.facts(),
            "unit": output.words.sources,
        },
        "field": {
            "name": str(manifest.field),
            "order": manifest.field.order,
            "polynomial": manifest.polynomial,
        },
        "trigger": description.trigger.as_data(manifest.rate),
        "receivers": receivers,
        "sent": traffic.total("sent", description.senders),
        "sent_bytes": traffic.total("sent_bytes", description.senders),
        "air_time": traffic.air_time,
        "energy": traffic.energy,
        **traffic.model_dump(mode="json", include={"metered", "air_load", "channels"}),
        **traffic.model_dump(
            mode="json", include={"links", "nodes", "outages", "stations", "timing"}
        ),
        "chosen": description.chosen,
        "choice": description.choice,
        "scenario": scenario,
        "versions": _versions(),
    }


def _receiver(
    description: Description,
    traffic: Traffic,
    name: str,
    account: Account,
    others: Comparison,
    running: bool,
) -> dict[str, Any]:
    # While it runs, what sensors have taken in may still be on its way.
    intake = {} if running else traffic.stations
    totals = account.totals(intake.values())
    settings = description.receivers[name]
    data = settings.model_dump() | {"layers": len(description.manifest.layers)} | totals
    data["causes"] = causes(description, traffic, name, account)
    data["advice"] = advice(description, traffic, name, totals, account.score.shortfalls)
    data["decoders"] = {settings.decoder: totals} | others.totals
    data["failed_decoders"] = others.failures
    return data | ({"stations": account.stations.close(intake)} if account.stations else {})


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def _gain_is_fitted(scenario: dict[str, Any]) -> bool:
    coding = scenario.get("coding")
    return isinstance(coding, dict) and coding.get("range") == "peak"


def _speed_warnings(
    description: Description, traffic: Traffic, accounts: Mapping[str, Account]
) -> Iterator[str]:
    if traffic.timing is None:
        return
    if traffic.timing.clock == "elastic":
        if abandoned := traffic.timing.abandoned:
            yield (
                f"the clock went on without {counted(abandoned, 'packet')} that the broker did not "
                "deliver in time; check the broker's load, queue limits and ACL"
            )
        return
    opening = f"the run could not keep up with speed = {traffic.timing.speed:g}"
    manifest = description.manifest
    # A shorter lag is made up within the next generation.
    tolerance = max(
        2 * manifest.window / manifest.rate,
        *(receiver.timeout for receiver in description.receivers.values()),
        0.0,
    )
    if overdue := sum(node.overdue or 0 for node in traffic.nodes.values()):
        yield (
            f"{opening}: {overdue:,} packets missed deadlines that the emulated network would "
            'have met; lower speed, or set runtime.clock = "elastic"'
        )
    elif traffic.timing.lag > tolerance:
        yield f"{opening}: timers fired up to {traffic.timing.lag:.3g} signal seconds late"
    for name, account in accounts.items():
        restarted = name in traffic.nodes and traffic.nodes[name].restarts
        if account.score.backlog > tolerance and not restarted:
            yield (
                f'{opening}: "{name}" decoded up to {account.score.backlog:.3g} signal seconds '
                "behind, which changes only its output delay"
            )


def _run_warnings(description: Description, traffic: Traffic, running: bool) -> Iterator[str]:
    if not traffic.complete and not running:
        why = f" ({traffic.failure})" if traffic.failure else ""
        yield f"the run ended early{why}; these results cover only what was decoded by then"
    yield from _outages(traffic)
    if (traffic.air_load or 0) > 1:
        yield (
            f"the nodes were on air for {traffic.air_load:.3g} s for each second of signal, which "
            "could not fit one channel unless distant nodes reuse it; here links share nothing, so "
            'set network.mac = "csma" or "tdma" before you quote these results for radios'
        )
    if late_packets := sum(channel.late for channel in traffic.channels):
        packets = sum(channel.packets for channel in traffic.channels)
        yield (
            f"{late_packets:,} of {packets:,} packets reached the shared channel more than a "
            "frame's time late, which changes how they contend; lower speed, or use simulate"
        )
    lost = sum(link.broker_lost or 0 for link in traffic.links)
    # While it runs, packets on their way cannot be told from lost ones.
    if lost and not running:
        yield f"the broker itself lost {lost:,} deliveries, apart from emulated loss"
    if silent := [name for name, node in traffic.nodes.items() if node.sent is None]:
        yield f"{listed(silent)} stopped without sending final counters, so some counts are unknown"
    yield from station_warnings(traffic.stations)
    if dropping := [name for name, node in traffic.nodes.items() if node.dropped]:
        rows = counted(traffic.total("dropped", dropping), "row")
        yield f"{listed(dropping)} dropped {rows} kept for repair; raise relay.keep_bytes"
    for link in traffic.links if description.mode == "node" and not running else ():
        if link.arrived == 0 and not link.feedback:
            yield (
                f'"{link.receiver}" got nothing from "{link.sender}"; '
                "check that it runs, and that the broker's ACL allows its topic"
            )


def _outages(traffic: Traffic) -> Iterator[str]:
    if down := [stretch(o.since, o.until) for o in traffic.outages if o.node is None]:
        yield f"the broker was down {listed(down, quoted=False)}"
        return
    cut_off = [outage for outage in traffic.outages if outage.node is not None]
    names = [outage.node for outage in cut_off if outage.node]
    names += [name for name, node in traffic.nodes.items() if node.reconnects]
    if names:
        when = dict.fromkeys(stretch(outage.since, outage.until, 0) for outage in cut_off)
        yield (
            f"{listed(list(dict.fromkeys(names)))} lost the connection to the broker"
            f"{' ' * bool(when)}{listed(list(when), quoted=False)}; "
            "packets that were sent meanwhile may be lost"
        )


def _scoring_warnings(name: str, delivery: Delivery) -> Iterator[str]:
    if delivery.unscored:
        yield (
            f'"{name}": the scores leave out {delivery.unscored:,} of the {delivery.delivered:,} '
            "samples delivered, whose original is not on this host"
        )


def _receiver_warnings(name: str, receiver: dict[str, Any], running: bool) -> Iterator[str]:
    if refused := receiver["remarks"].get(REFUSED):
        yield (
            f'"{name}": {receiver["decoder"]} refused {counted(refused, "generation")}, whose '
            f"solution sets are past receiver.max_candidates = {receiver['max_candidates']:,}"
        )
    if not (running or receiver["delivery"]["delivered_samples"]):
        yield f'"{name}" decoded nothing, so its file in decoded/ holds no signal'
    if hidden := _hidden_event(receiver):
        exact = share(receiver["bit_exact_share"], 0)
        yield f'"{name}": {exact} of windows are bit-exact, but {hidden}'
    for totals in receiver["decoders"].values():
        failures = {r: n for r, n in totals["remarks"].items() if r.startswith(FAILED)}
        if failures:
            yield (
                f'"{name}": in {counted(sum(failures.values()), "generation")} the decoder '
                f"{next(iter(failures)).removeprefix(FAILED)}; only what elimination solved is kept"
            )
    for decoder, error in receiver["failed_decoders"].items():
        yield f'the decoder "{decoder}" failed on the packets of "{name}", and is left out: {error}'


def _hidden_event(receiver: dict[str, Any]) -> str | None:
    """What a share of windows that looks good conceals."""
    if not receiver.get("loudest_window") or not 0.5 <= (receiver["bit_exact_share"] or 0) < 1:
        return None
    window, decibels = receiver["loudest_window"], receiver["loudest_snr_db"]
    held = f"the bit-exact ones hold {share(receiver['bit_exact_energy_share'], 0)} of the energy"
    if not Status(window["status"]).bit_exact and decibels is not None and decibels < LOST_EVENT_DB:
        outcome = "was lost" if window["status"] == Status.LOST else f"has {decibels:.1f} dB"
        return f"the loudest one, of {window['source']} at {window['start']}, {outcome}; {held}"
    overall = receiver["snr_db"]
    if overall is not None and overall < LOST_EVENT_DB:
        return f"the SNR is only {overall:.1f} dB; {held}"
    return None
