"""What the user sees in the terminal: progress on stderr, and the closing summary on stdout."""

import math
import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TextIO

from gfcore.decoders.base import Status
from launch.errors import printable
from launch.results import wording
from launch.results.traffic import Traffic
from nodes.media.guard import FAILED, REFUSED
from nodes.results import EMPTY

if TYPE_CHECKING:
    from rich.progress import Progress

#: Without a terminal, progress is this many plain lines.
PLAIN_STEPS = 10
#: A run with no end fills the bar once in so many signal seconds, and has a plain line a minute.
LAP = 600.0
#: The summary mentions a run that took this many times as long as its speed would have it.
_NOTABLE_SLOWDOWN = 1.1


class Meter:
    """A live bar on a terminal, and plain lines anywhere else."""

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._shown: object = 0
        self._terminal = sys.stderr.isatty()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar:
            self._bar.stop()

    def say(self, text: str) -> None:
        if self._bar:
            self._bar.console.print(wrapped(text, sys.stderr))
        else:
            print(wrapped(text, sys.stderr), file=sys.stderr, flush=True)

    def show(self, share: float, text: str) -> None:
        share = min(share, 1.0)
        if not self._terminal:
            if (step := int(share * PLAIN_STEPS)) != self._shown:
                self._shown = step
                self.say(text)
        elif (int(200 * share), text) != self._shown:
            self._shown = int(200 * share), text
            bar = self._bar = self._bar or _started_bar()
            bar.update(bar.task_ids[0], completed=share, description=text, refresh=True)

    def signal(
        self,
        now: float,
        horizon: float,
        decoded: Counter[str] | None = None,
        sent: tuple[int, int] | None = None,
    ) -> None:
        """Show the signal time, and what was decoded or else the packets and bytes sent."""
        share = now / horizon if horizon < math.inf else now % LAP / LAP
        # The simulator calls this at every step.
        if not self._terminal and int(min(share, 1.0) * PLAIN_STEPS) == self._shown:
            return
        digits = 0 if horizon >= 20 else 1
        end = f" of {horizon:.{digits}f}" if horizon < math.inf else ""
        text = f"{min(now, horizon):.{digits}f}{end} s"
        if decoded is not None:
            text += ": " + ", ".join(f"{decoded[status]:,} {status}" for status in Status)
            text += f", {decoded[EMPTY]:,} {EMPTY}" if decoded[EMPTY] else ""
        elif sent is not None:
            text += f": {sent[0]:,} packets, {sent[1]:,} bytes sent"
        self.show(share, text)


def _started_bar() -> "Progress":
    # Slow to import, and only a terminal needs it.
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    # Refreshed by hand: a thread must not be running when the launcher forks.
    bar = Progress(*columns, console=console, auto_refresh=False, transient=True)
    bar.start()
    bar.add_task("", total=1)
    return bar


def wrapped(text: str, stream: TextIO) -> str:
    """Text that is safe to print, and on a terminal broken between words. Logs keep whole lines."""
    if not stream.isatty():
        return printable(text)
    width = max(shutil.get_terminal_size().columns - 1, 30)
    return "\n".join(
        textwrap.fill(
            line,
            width,
            subsequent_indent=" " * (len(line) - len(line.lstrip()) + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in printable(text).split("\n")
    )


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    print(wrapped(summary_text(summary), sys.stdout))
    # Never broken, so that it can be copied.
    print(printable(f"Report: {folder / 'report.html'}"))


def print_sent(traffic: Traffic) -> None:
    """The closing line of a host that has no receiver."""
    packets, size = (traffic.total(key, traffic.nodes) for key in ("sent", "sent_bytes"))
    sent = (
        "an unknown number of packets"
        if packets is None
        else f"{packets:,} packets, {size:,} bytes"
    )
    print(f"{wording.counted(len(traffic.nodes), 'node')} here sent {sent}")


def summary_text(summary: dict[str, Any]) -> str:
    source = summary["source"]
    lines = [
        *wording.deliveries(summary),
        f"{source['sources']} {source['unit']}, {source['generations']} generations, "
        f"{summary['field']['name']}; {wording.traffic(summary)}",
        # A summary that an earlier release stored has no choice and no advice.
        *filter(None, [summary.get("choice")]),
    ]
    for name, receiver in summary["receivers"].items():
        if receiver["windows"]:
            statuses = summary["nodes"].get(name, {}).get("packets") or {}
            lines += _receiver_lines(name, receiver, statuses.get("late", 0))
    timing = summary.get("timing") or {}
    if (slowdown := timing.get("slowdown") or 1) >= _NOTABLE_SLOWDOWN:
        lines.append(
            f"The signal took {slowdown:.3g} times as long as at speed {timing['speed']:g}; "
            "the elastic clock waited for the machine."
        )
    lines += [f"note: {note}" for note in summary["notes"]]
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    return "\n".join(lines)


def _receiver_lines(name: str, receiver: dict[str, Any], late: int) -> Iterator[str]:
    counts = ", ".join(f"{count:,} {status}" for status, count in receiver["status"].items())
    if empty := wording.empty_windows(receiver):
        counts += f" ({empty:,} of these windows are empty, and in no share)"
    yield (
        f"{name}: {counts}; mean rank {receiver['mean_rank']:.1f}, below full rank in "
        f"{receiver['generations_below_full_rank']} of {receiver['generations']}"
        + (f"; {wording.counted(late, 'packet')} late" if late else "")
    )
    width = max(10, *map(len, receiver["decoders"]))
    for decoder, totals in receiver["decoders"].items():
        refused = totals["remarks"].get(REFUSED)
        yield (
            f"  {'*' if decoder == receiver['decoder'] else ' '} "
            f"{wording.decoder(receiver, decoder):<{width}} "
            f"{wording.share(totals['bit_exact_share']):>7} bit-exact   {wording.quality(totals)}"
            + "   (failed: see the warning)" * any(r.startswith(FAILED) for r in totals["remarks"])
            + (f"   (refused {refused}: too many solutions)" if refused else "")
        )
    if receiver["mse"] and (extremes := wording.extremes(receiver)):
        yield f"  {extremes}"
    if triggers := wording.triggers(receiver):
        yield f"  STA/LTA triggers: {triggers}"
    if (early := receiver.get("at_timeout")) and receiver["final_delay"]:
        yield (
            f"  when first out: {wording.share(early['bit_exact_share'])} bit-exact, "
            f"{wording.quality(early)}; {wording.counted(receiver['backfilled'], 'window')} "
            f"improved later, and all were final after {receiver['final_delay']['max']:.3g} s"
        )
    if receiver["causes"]:
        yield "  why windows were lost or estimated:"
        yield from (f"    {cause['text']}" for cause in receiver["causes"])
    if receiver.get("advice"):
        yield f"  what would help: {receiver['advice']['text']}"
