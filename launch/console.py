"""What the user sees in the terminal: progress on stderr, and the closing summary on stdout."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

from gfcore.decoders.base import Status
from launch.errors import printable
from nodes.decoding import REFUSED

#: Without a terminal, progress is this many plain lines.
PLAIN_STEPS = 10


class Meter:
    """A live bar on a terminal, and plain lines anywhere else."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._bar: Progress | None = None
        self._shown: object = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(printable(text))

    def show(self, share: float, text: str) -> None:
        share = min(share, 1.0)
        if not sys.stderr.isatty():
            if (step := int(share * PLAIN_STEPS)) != self._shown:
                self._shown = step
                self.say(text)
        elif (int(200 * share), text) != self._shown:
            self._shown = int(200 * share), text
            if self._bar is None:
                # Refreshed by hand: a thread must not be running when the launcher forks.
                columns = BarColumn(20), TextColumn("{task.description}", markup=False)
                self._bar = Progress(
                    *columns, console=self._console, auto_refresh=False, transient=True
                )
                self._bar.start()
                self._bar.add_task("", total=1)
            self._bar.update(TaskID(0), completed=share, description=text, refresh=True)

    def signal(self, now: float, horizon: float, decoded: Counter[Status] | None = None) -> None:
        digits = 0 if horizon >= 20 else 1
        text = f"{min(now, horizon):.{digits}f} of {horizon:.{digits}f} s"
        if decoded is not None:
            text += ": " + ", ".join(f"{decoded[status]:,} {status}" for status in Status)
        self.show(now / horizon, text)


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    source = summary["source"]
    things = "frames a window" if source["kind"] == "video" else "sensors"
    lines = [
        f"{source['sources']} {things}, {source['generations']} generations, "
        f"{summary['field']['name']}; {summary['sent']:,} packets, "
        f"{summary['sent_bytes']:,} bytes sent"
    ]
    for name, receiver in summary["receivers"].items():
        if not receiver["windows"]:
            continue
        counts = ", ".join(f"{count:,} {status}" for status, count in receiver["status"].items())
        lines.append(
            f"{name}: {counts}; mean rank {receiver['mean_rank']:.1f}, below full rank in "
            f"{receiver['generations_below_full_rank']} of {receiver['generations']}"
        )
        for decoder, totals in receiver["decoders"].items():
            refused = totals["remarks"].get(REFUSED)
            lines.append(
                f"  {'*' if decoder == receiver['decoder'] else ' '} {decoder:<11}"
                f"{totals['bit_exact_share']:7.1%} bit-exact   {quality(totals)}"
                + (f"   (refused {refused}: too many solutions)" if refused else "")
            )
    lines += [f"note: {note}" for note in summary["notes"]]
    lines += [f"warning: {warning}" for warning in summary["warnings"]]
    print(printable("\n".join([*lines, f"Report: {folder / 'report.html'}"])))


def quality(totals: dict[str, Any]) -> str:
    """A receiver's SNR or PSNR in words."""
    key = "snr_db" if "snr_db" in totals else "psnr_db"
    if totals[key] is None:
        return "no error" if totals["mse"] == 0 else "not scored"
    return f"{key.removesuffix('_db').upper()} {round(totals[key], 1) + 0:.1f} dB"
