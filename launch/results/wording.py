"""Phrases that the terminal, the summary and the report share."""

from collections.abc import Mapping, Sequence
from typing import Any

from nodes.wire.manifest import Manifest

#: The most names in a list.
MAX_LISTED = 4


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def listed(names: Sequence[str], quoted: bool = True) -> str:
    shown = ", ".join(f'"{name}"' if quoted else name for name in names[:MAX_LISTED])
    return shown + (f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else "")


def stretch(since: float, until: float | None, digits: int = 1) -> str:
    start = f"from {round(since, digits):g} s"
    return f"{start} on" if until is None else f"{start} to {round(until, digits):g} s"


def share(value: float | None, digits: int = 1) -> str:
    """A percentage that is never rounded to all or nothing. None is a share of nothing."""
    if value is None:
        return "n/a"
    least = 10.0 ** -(digits + 2)
    return f"{min(max(value, least), 1 - least) if 0 < value < 1 else value:.{digits}%}"


def choice(auto: bool, chosen: Mapping[str, Any], manifest: Manifest) -> str | None:
    """What the planner chose, or None if it was not asked."""
    if auto and manifest.kind == "video":
        return "auto chose nothing: it is for sensor arrays, and video keeps its defaults"
    if not (parts := [*_coding_chosen(chosen, manifest), *_sending_chosen(chosen, manifest)]):
        return "auto chose nothing: the scenario sets every key that it would" if auto else None
    opening = "auto chose" if auto else "designed for sensor.budget_bytes"
    return f"{opening}: {'; '.join(parts)}"


def _coding_chosen(chosen: Mapping[str, Any], manifest: Manifest) -> list[str]:
    words = {
        "coding.scheme": 'the scheme "{}"',
        "coding.bits": "{} bits",
        "coding.range": "the {} range",
        "coding.rank_share": "a rank_share of {}",
    }
    # A key that is chosen as "none" only cancels one that the scenario wrote.
    keys = [key for key in words if chosen.get(key, "none") != "none"]
    parts = [words[key].format(chosen[key]) for key in keys]
    if "coding.layers" in chosen:
        sizes = [f"{layer.size:,}" for layer in manifest.layers if layer.size]
        rest = " and a lossless one" * (len(sizes) < len(manifest.layers))
        parts = [f"{counted(len(sizes), 'layer')} of {' + '.join(sizes)} bytes a window{rest}"]
    return [", ".join(parts)] if parts else []


def _sending_chosen(chosen: Mapping[str, Any], manifest: Manifest) -> list[str]:
    parts = []
    if (pieces := manifest.protection) and any(key.startswith("sensor.") for key in chosen):
        size = chosen.get("sensor.budget_bytes")
        parts.append(
            f"each sensor sends {counted(pieces.packets, 'packet')} a window"
            + (f", in at most {size:,} bytes" if size else "")
            + f", and spreads a window over {pieces.spread} such rounds" * (pieces.spread > 1)
        )
    elif repeats := chosen.get("sensor.repeats"):
        parts.append(
            f"each sensor sends its window {f'{repeats} times' if repeats > 1 else 'once'}"
        )
    if "relay.budget" in chosen:
        parts.append(f"each relay sends {counted(chosen['relay.budget'], 'packet')} a generation")
    elif "relay.budget_bytes" in chosen:
        parts.append(f"each relay sends up to {chosen['relay.budget_bytes']:,} bytes a generation")
    return parts + ["nodes have budgets of their own"] * ("network.nodes" in chosen)


def empty_windows(totals: dict[str, Any]) -> int:
    return sum(totals["empty"].values())


def deliveries(summary: dict[str, Any]) -> list[str]:
    """What leads a summary: a line for each receiver that lacks any of the input's samples."""
    reasons = {
        "gap_samples": "missing in the input" + " or too late" * summary["source"]["live"],
        "lost_samples": "lost",
        "uncarried_samples": "not yet carried when the run ended",
    }
    return [
        f"{name}: {counts['delivered_samples']:,} of {counts['samples']:,} samples delivered "
        f"({share(counts['delivered_share'])}); "
        + ", ".join(f"{counts[key]:,} {why}" for key, why in reasons.items() if counts[key])
        for name, receiver in summary["receivers"].items()
        for counts in [receiver["delivery"]]
        if counts["delivered_samples"] < counts["samples"]
    ]


def delivery_range(shares: Sequence[float], over: str) -> list[str]:
    """What leads a summary of many runs: one line, if any of them lacks samples."""
    if min(shares, default=1) == 1:
        return []
    ends = dict.fromkeys(map(share, (min(shares), max(shares))))
    return [f"{' to '.join(ends)} of the samples delivered" + f", {over}" * (len(ends) > 1)]


def decoder(receiver: dict[str, Any], name: str) -> str:
    """Layers decode by themselves, whichever decoder is set."""
    return "layered" if receiver["layers"] else name


def measure_of(totals: dict[str, Any]) -> str:
    return "snr_db" if "snr_db" in totals else "psnr_db"


def score(totals: dict[str, Any], of: str = "") -> str:
    """The score of all samples, or of the "loudest" or "worst" window."""
    key = measure_of(totals)
    decibels, sums = totals[f"{of}_{key}" if of else key], totals[f"{of}_window"] if of else totals
    if decibels is None:
        return "no error" if sums and sums["mse"] == 0 else "not scored"
    lost = of and sums["status"] == "lost"
    return "lost" if lost else f"{round(decibels, 1) + 0:.1f} dB"


def quality(totals: dict[str, Any]) -> str:
    """A receiver's SNR or PSNR."""
    words = score(totals)
    name = measure_of(totals).removesuffix("_db").upper()
    return f"{name} {words}" if words.endswith("dB") else words


def extremes(totals: dict[str, Any]) -> str:
    """The loudest and the worst window, where they are known."""
    known = (of for of in ("loudest", "worst") if totals.get(f"{of}_window"))
    return ", ".join(f"{of} window {score(totals, of)}" for of in known)


def triggers(totals: dict[str, Any]) -> str:
    """How the STA/LTA trigger fared, if it fired at all."""
    found, missed, false = (totals.get(f"triggers_{k}") for k in ("found", "missed", "false"))
    if not (found or missed or false):
        return ""
    error = f", {totals['trigger_time_error']:.2g} s off on average" if found else ""
    return f"{found:,} found, {missed:,} missed, {false:,} false{error}"


def traffic(summary: dict[str, Any]) -> str:
    """What was sent in all; or, where that is unknown, what arrived here."""
    if summary["sent"] is not None:
        reports = sum(node["reports"] or 0 for node in summary["nodes"].values())
        return (
            f"{summary['sent']:,} packets{f' and {reports:,} reports' * bool(reports)}, "
            f"{summary['sent_bytes']:,} bytes sent"
            + (f", {summary['air_time']:.4g} s on air" if summary["air_time"] else "")
            + (f", {summary['energy']:.4g} J" if summary.get("energy") else "")
        )
    nodes = (summary["nodes"].get(name, {}) for name in summary["receivers"])
    statuses = [node["packets"] for node in nodes if node.get("packets")]
    received = f", {sum(sum(f.values()) for f in statuses):,} received" if statuses else ""
    return f"packets sent unknown{received}"
