"""The 6TiSCH simulator's .k7 connectivity files: the delivery ratio of each link through time.

A file has one line of JSON, a line of headings, and a row for each measurement:

    datetime,src,dst,channel,mean_rssi,pdr,tx_count
    2020-05-01T12:00:00.0,3,7,11,-80.5,0.6,100

A ratio holds until the link's next measurement on that channel, and the first one also holds before
its time. A row with no channel stands for all channels.

Testbeds measure in rounds: one mote sends `tx_length` frames on one channel, `interframe_duration`
milliseconds apart, and each mote that hears any of them makes a row. If the JSON describes such
rounds and no row has a ratio of 0, a listener that is missing from a round heard nothing. Holding
its last ratio, as the 6TiSCH simulator does, would hide the link's outages.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, TypeAlias

from broker.errors import SettingsError
from broker.links.trace import split_cells
from broker.text import read_lines

#: Values, each with the time from which it holds, in order. The first time is 0.
Series: TypeAlias = list[tuple[float, float]]

_NEEDED = ("datetime", "src", "dst", "pdr")


class _Row(NamedTuple):
    time: float
    sender: str
    listener: str
    channel: int | None
    delivery: float


@dataclass(frozen=True)
class Connectivity:
    #: The motes' ids, in order.
    motes: list[str]
    #: The seconds from the first measurement to the last.
    duration: float
    #: By (sender, listener), the delivery ratio.
    delivery: dict[tuple[str, str], Series]

    def mean(self, link: tuple[str, str]) -> float:
        """A link's delivery ratio over the whole file. Its last counts as long as a usual one."""
        series = self.delivery.get(link, [(0.0, 0.0)])
        end = max(self.duration, series[-1][0] * len(series) / max(len(series) - 1, 1)) or 1.0
        ends = [*(time for time, _ in series[1:]), end]
        return (
            sum((stop - at) * ratio for (at, ratio), stop in zip(series, ends, strict=True)) / end
        )


def read_k7(path: Path, channel: int | None = None) -> Connectivity:
    """The links on one channel, or by default their mean over all, as under channel hopping."""
    stat = path.stat() if path.is_file() else None
    return _read(path, channel, stat and (stat.st_mtime_ns, stat.st_size))


# A run lays its network out several times, and a real file has 100,000 rows.
@lru_cache(2)
def _read(path: Path, channel: int | None, _version: object) -> Connectivity:
    lines = enumerate(read_lines(path, "connectivity file"), 1)
    filled = [(number, line) for number, line in lines if line.strip(" \t,;")]
    try:
        header = dict(json.loads(filled[0][1]))
        round_time = header.get("tx_length", 0) * float(header.get("interframe_duration", 0)) / 1000
    except (IndexError, TypeError, ValueError):
        raise SettingsError(
            f'{path}: a .k7 file begins with one line of JSON, such as {{"node_count": 50}}, and '
            'this one does not; a trace of 0 and 1 needs a topology other than "k7"'
        ) from None
    rows = sorted(_rows(path, filled[1:]), key=lambda row: row.time)
    if not rows:
        raise SettingsError(f"{path}: no measurements follow the headings; copy the file again")
    channels = sorted({row.channel for row in rows if row.channel is not None})
    if channel is not None and channels and channel not in channels:
        raise SettingsError(
            f"{path} has no channel {channel!r}; choose from {', '.join(map(str, channels))}"
        )
    wanted = channels if channel is None and channels else [channel]
    sent: dict[tuple[str, int | None], list[_Row]] = defaultdict(list)
    for row in rows:
        for one in wanted if row.channel is None else {row.channel}.intersection(wanted):
            sent[row.sender, one].append(row)
    if any(row.delivery == 0 for row in rows):
        round_time = 0
    measured: dict[tuple[str, str], list[tuple[float, int | None, float]]] = defaultdict(list)
    for (sender, one), its in sent.items():
        for time, listener, ratio in _with_silences(its, round_time):
            measured[sender, listener].append((time - rows[0].time, one, ratio))
    motes = {mote for row in rows for mote in (row.sender, row.listener)}
    return Connectivity(
        sorted(motes, key=lambda mote: (len(mote), mote)),
        rows[-1].time - rows[0].time,
        {link: _mean_of_channels(its, len(wanted)) for link, its in measured.items()},
    )


def _rows(path: Path, lines: list[tuple[int, str]]) -> Iterator[_Row]:
    first = lines[0][1] if lines else ""
    mark = max(",;\t", key=first.count)
    headings = [heading.lower() for heading in split_cells(first, mark)]
    if missing := [name for name in _NEEDED if name not in headings]:
        raise SettingsError(
            f'{path}: there is no column "{missing[0]}"; the line after the JSON must name '
            f"{', '.join(_NEEDED)}"
        )
    seconds = cache(_seconds)
    for number, line in lines[1:]:
        try:
            row = dict(zip(headings, split_cells(line, mark), strict=True))
            time, delivery = seconds(row["datetime"]), float(row["pdr"])
            # Older files have a list, as "[11;12]".
            listed = row.get("channel", row.get("channels", "")).strip("[]")
            channels = [int(one) for one in listed.split(";")] if listed else [None]
        except ValueError:
            delivery = math.nan
        if not 0 <= delivery <= 1:
            raise SettingsError(
                f"{path} line {number}: cannot read {line[:80]!r}; a row has {len(headings)} "
                "values, with a datetime such as 2020-05-01T12:00:00, an integer channel and a "
                "pdr from 0 to 1"
            )
        # A row without a sender or a listener is a mean over the network.
        if row["src"] and row["dst"] and row["src"] != row["dst"]:
            yield from (_Row(time, row["src"], row["dst"], one, delivery) for one in channels)


def _seconds(text: str) -> float:
    time = datetime.fromisoformat(text)
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _with_silences(rows: list[_Row], round_time: float) -> Iterator[tuple[float, str, float]]:
    """One sender's (time, listener, ratio) on one channel, with 0 for any missing from a round."""
    if not round_time:
        yield from ((row.time, row.listener, row.delivery) for row in rows)
        return
    silent = dict.fromkeys((row.listener for row in rows), 0.0)
    rounds: list[tuple[float, dict[str, float]]] = []
    heard: set[str] = set()
    for row in rows:
        # A row is dated by the first frame that its listener heard, to the second.
        if not rounds or row.time > rounds[-1][0] + round_time + 1 or row.listener in heard:
            rounds.append((row.time, dict(silent)))
            heard = set()
        rounds[-1][1][row.listener] = row.delivery
        heard.add(row.listener)
    for time, ratios in rounds:
        yield from ((time, listener, ratio) for listener, ratio in ratios.items())


def _mean_of_channels(measured: list[tuple[float, int | None, float]], channels: int) -> Series:
    """From (time, channel, ratio). A channel on which the link was never heard counts as 0."""
    measured.sort(key=lambda one: one[0])
    ratios = {channel: ratio for _, channel, ratio in reversed(measured)}
    series = [(0.0, round(sum(ratios.values()) / channels, 6))]
    for time, together in groupby(measured, lambda one: one[0]):
        ratios.update((channel, ratio) for _, channel, ratio in together)
        if (mean := round(sum(ratios.values()) / channels, 6)) != series[-1][1]:
            series.append((time, mean))
    return series
