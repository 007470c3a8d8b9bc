"""The warnings without which a summary's numbers could mislead."""

from collections.abc import Iterator, Mapping
from typing import Any

from gfcore.decoders.base import Status
from launch.results.account import Account
from launch.results.description import Description
from launch.results.scoring.delivery import Delivery
from launch.results.traffic import Traffic
from launch.results.wording import counted, listed, share, stretch
from nodes.media.guard import FAILED, REFUSED

FITTED_GAIN = (
    'coding.range = "peak" fits the gain to the whole recording, which a real sensor cannot do. '
    "It rounds what is quieter than the peak to few levels, and that flatters the bit-exact share"
)
#: An event that comes back under this SNR, in dB, did not come through.
LOST_EVENT_DB = 10.0


def gain_is_fitted(scenario: dict[str, Any]) -> bool:
    coding = scenario.get("coding")
    return isinstance(coding, dict) and coding.get("range") == "peak"


def slowness(
    description: Description, traffic: Traffic, accounts: Mapping[str, Account]
) -> Iterator[str]:
    if traffic.timing is None:
        return
    opening = f"the run could not keep up with speed = {traffic.timing.speed:g}"
    manifest = description.manifest
    # Less than this is a hiccup that the next window makes up for.
    tolerance = max(
        2 * manifest.window / manifest.rate,
        *(receiver.timeout for receiver in description.receivers.values()),
        0.0,
    )
    if overdue := sum(node.overdue or 0 for node in traffic.nodes.values()):
        yield (
            f"{opening}: {overdue:,} packets missed deadlines that the emulated network would "
            "have met; lower speed, or use simulate"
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


def of_run(description: Description, traffic: Traffic, running: bool) -> Iterator[str]:
    if not traffic.complete and not running:
        why = f" ({traffic.failure})" if traffic.failure else ""
        yield f"the run ended early{why}; these results cover only what was decoded by then"
    yield from _outages(traffic)
    lost = sum(link.broker_lost or 0 for link in traffic.links)
    # While it runs, packets on their way cannot be told from lost ones.
    if lost and not running:
        yield f"the broker itself lost {lost:,} deliveries, apart from emulated loss"
    if silent := [name for name, node in traffic.nodes.items() if node.sent is None]:
        yield f"a life of {listed(silent)} ended with no last account, so some counts are unknown"
    if late := [name for name, station in traffic.stations.items() if station.late]:
        samples = sum(traffic.stations[name].late for name in late)
        yield f"{counted(samples, 'sample')} of {listed(late)} came too late; raise source.latency"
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


def of_scoring(name: str, delivery: Delivery) -> Iterator[str]:
    if delivery.unscored:
        yield (
            f'"{name}": the scores leave out {delivery.unscored:,} of the {delivery.delivered:,} '
            "samples delivered, whose original is not on this host"
        )


def of_receiver(name: str, receiver: dict[str, Any], running: bool) -> Iterator[str]:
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
        fate = "was lost" if window["status"] == Status.LOST else f"has {decibels:.1f} dB"
        return f"the loudest one, of {window['source']} at {window['start']}, {fate}; {held}"
    overall = receiver["snr_db"]
    if overall is not None and overall < LOST_EVENT_DB:
        return f"the SNR is only {overall:.1f} dB; {held}"
    return None
