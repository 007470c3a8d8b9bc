"""The shared channel alone, under CSMA/CA, beside ns-3 and beside real motes.

    python -m benchmarks.channel [--table ns3.csv] [--motes 802_15_4_MACperf_30s.csv]

Without arguments it builds `channel_ns3.cc` on Debian's libns3-dev 3.37, and gives both simulators
the same offers: with acknowledgements and retries, and with other sizes and layouts. It then
compares their processor time for a frame on air. The exit status is 1 if a target is missed.

`--table` compares with stored runs of ns-3 instead, one `Case` and its `delivery` on each row.
`--motes` sets our figures beside the measurements of Kulin, De Poorter, Kazaz and Moerman in Ghent
(doi:10.5281/zenodo.228613, CC BY 4.0), without the jammer.

The radios are ns-3's: 0 dBm, a path loss of 46.6777 + 30·log10(d) dB, noise at −106.99 dBm and a
queue of 32 frames. `forget_ended` is on beside ns-3, and off beside the motes.
"""

import argparse
import csv
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from statistics import mean, median
from typing import Any, NamedTuple

from benchmarks.measure import Row
from broker.links import LinkSpec
from broker.links.channel import Channel, ChannelSpec, Fate, Member, Packet
from broker.links.ieee802154 import LINK_KEYS, NAME

PATHS = {"reference_loss": 46.6777, "shadowing": 0, "noise": -106.99}
#: A case is repeated under new seeds until so many frames were offered, five times at most.
ENOUGH = 12_000


@dataclass(frozen=True)
class Case:
    """Node 0 is the sink.

    `traffic` is "poisson" at a `load` of payload over 250 kbit/s; "burst", 4 frames from each
    sender at each whole second; "jitter", the same at a random time in the first 0.9 s;
    "saturated"; or "chain", in which the far node is saturated and each node passes frames on.

    `layout` is "ring" with its radius in metres; "spread", from 5 to 20 m; "pair" or "wall" with
    the distance to each side of the sink, the wall hiding the two from each other; "line" with its
    step; or "field", at random in a square of that side.
    """

    traffic: str
    layout: str
    senders: int
    load: float = 0.0
    seconds: int = 60
    payload: int = 100
    retries: int = 0

    def __str__(self) -> str:
        load = f" at {self.load:g}" * bool(self.load)
        frames = f"{self.payload} B, {self.retries} retries"
        return f"{self.traffic}{load}, {self.senders} in {self.layout}, {frames}"

    @property
    def in_line(self) -> bool:
        return self.layout.startswith("line")

    def positions(self) -> list[tuple[float, float]]:
        shape, count = self.layout.rstrip("0123456789"), self.senders
        size, random = float(self.layout.removeprefix(shape) or 0), Random(0)
        places = [(0.0, 0.0)]
        for index in range(count):
            radius = 5 + 15 * (index + 0.5) / count if shape == "spread" else size
            angle = 2 * math.pi * index / count
            if shape == "line":
                places.append((size * (index + 1), 0.0))
            elif shape == "field":
                places.append((size * (random.random() - 0.5), size * (random.random() - 0.5)))
            else:
                places.append((radius * math.cos(angle), radius * math.sin(angle)))
        return places

    def offers(self, seed: int) -> list[tuple[float, int]]:
        """When each frame is offered, and to which node. Saturated nodes get only their first."""
        random, senders = Random(seed), range(1, self.senders + 1)
        senders = senders[-1:] if self.in_line else senders
        if self.traffic in ("saturated", "chain"):
            return [(0.0, node) for node in senders]
        if self.traffic == "poisson":
            offers, now = [], 0.0
            while (
                now := now + random.expovariate(self.load * 31_250 / self.payload)
            ) < self.seconds:
                offers.append((now, random.choice(senders)))
            return offers
        spread = 0.9 * (self.traffic == "jitter")
        times = [(s + spread * random.random(), n) for s in range(self.seconds) for n in senders]
        return sorted(times * 4)


class Outcome(NamedTuple):
    offered: int
    delivered: int
    on_air: int
    seconds: float


class Ours:
    """Plays one case on our channel."""

    def __init__(self, case: Case, seed: int, **options: Any) -> None:
        self._case, self._seed = case, seed
        self._offered = self._delivered = 0
        keys: dict[str, Any] = {**LINK_KEYS, "loss_model": NAME, "loss_options": PATHS}
        link = LinkSpec(**keys, queue=31, mac_options={"retries": case.retries, **options})
        members = {str(node): Member(place, link) for node, place in enumerate(case.positions())}
        self._next = {str(n): (str((n - 1) * case.in_line),) for n in range(1, case.senders + 1)}
        links = {(sender, hop): (link, ()) for sender, (hop,) in self._next.items()}
        if case.layout.startswith("wall"):
            links["1", "2"] = replace(link, loss_options=PATHS | {"reference_loss": 246.7}), ()
        self._channel = Channel(ChannelSpec(11, "csma", 250_000, members, links), seed, self)

    def play(self) -> Outcome:
        offers, began = self._case.offers(self._seed), time.process_time()
        for now, node in offers:
            self._channel.run(now)
            self._offer(str(node), now)
        self._channel.run(math.inf)
        seconds = time.process_time() - began
        return Outcome(self._offered, self._delivered, self._channel.counts.frames, seconds)

    def on_fate(self, packet: Packet, listener: str, fate: Fate, now: float) -> None:
        if fate is Fate.RECEIVED and listener == "0":
            self._delivered += 1
        elif fate is Fate.RECEIVED:
            self._channel.send(Packet(listener, self._next[listener], packet.size), now)

    def on_departure(self, packet: Packet, busy: float, now: float) -> None:
        if packet.contents and now < self._case.seconds:
            self._offer(packet.sender, now)

    def _offer(self, node: str, now: float) -> None:
        self._offered += 1
        again = self._case.traffic in ("saturated", "chain")
        self._channel.send(Packet(node, self._next[node], self._case.payload, again), now)


def ours(case: Case, seed: int) -> Outcome:
    return Ours(case, seed, forget_ended=True).play()


class Ns3:
    """Plays cases whose offers are known in advance on ns-3."""

    def __init__(self, folder: Path) -> None:
        self._program = folder / "channel_ns3"
        modules = "core", "network", "mobility", "propagation", "spectrum", "lr-wpan"
        source = Path(__file__).with_name("channel_ns3.cc")
        command = ["g++", "-std=c++17", "-O2", str(source), "-o", str(self._program)]
        if subprocess.run([*command, *(f"-lns3-{module}" for module in modules)]).returncode:
            sys.exit("cannot build the peer; install Debian's g++, libns3-dev and libgsl-dev")

    def __call__(self, case: Case, seed: int) -> Outcome:
        places, offers = case.positions(), case.offers(seed)
        rows: list[tuple[float, ...]] = [
            (seed, case.payload, case.retries, int(case.in_line), len(places), len(offers)),
            *((x, y, (node - 1) * case.in_line) for node, (x, y) in enumerate(places)),
            *offers,
        ]
        text = "\n".join(" ".join(map(str, row)) for row in rows)
        answer = subprocess.check_output([self._program], input=text, text=True).split()
        return Outcome(len(offers), int(answer[0]), int(answer[1]), float(answer[2]))


def delivery(play: Any, case: Case) -> float:
    """The percentage of offered frames that reach the sink."""
    offered = delivered = 0
    for seed in range(1, 6):
        if offered < ENOUGH:
            outcome = play(case, seed)
            offered, delivered = offered + outcome.offered, delivered + outcome.delivered
    return 100 * delivered / offered


def compare(title: str, theirs: Iterator[tuple[Case, float]], tolerance: float) -> bool:
    gaps = []
    for case, expected in theirs:
        found = delivery(ours, case)
        gaps.append(abs(found - expected))
        print(f"{case!s:60} ours {found:5.1f}%  ns-3 {expected:5.1f}%  {found - expected:+.1f}")
    verdict = "holds" if max(gaps) <= tolerance else "MISSED"
    print(
        f"{title}: {len(gaps)} cases differ by {mean(gaps):.2f} points on average and "
        f"{max(gaps):.2f} at most | target ≤ {tolerance:g}: {verdict}\n",
        flush=True,
    )
    return max(gaps) <= tolerance


def stored(table: Path) -> Iterator[tuple[Case, float]]:
    for row in csv.DictReader(table.read_text().splitlines()):
        numbers = int(row["senders_or_hops"]), float(row["load"] or 0), int(row["seconds"])
        yield Case(row["traffic"], row["layout"], *numbers), 100 * float(row["delivery"])


WITH_RETRIES = [
    *(Case("poisson", "ring10", n, load, 40, retries=3) for n in (2, 10) for load in (0.3, 0.8)),
    Case("poisson", "ring10", 1, 0.8, 40, retries=3),
    Case("poisson", "spread", 30, 0.5, 40, retries=3),
    Case("poisson", "spread", 10, 0.5, 20, payload=30, retries=7),
    *(Case("burst", "ring10", n, retries=3) for n in (5, 30)),
    Case("jitter", "ring10", 30, retries=1),
    *(Case("poisson", "pair80", 2, load, retries=3) for load in (0.1, 0.3, 0.5)),
    Case("poisson", "ring106", 1, 0.3, retries=1),
    Case("poisson", "field160", 20, 0.3, retries=3),
    *(
        Case("poisson", line, 4, load, retries=3)
        for line in ("line80", "line5")
        for load in (0.1, 0.2)
    ),
]
OTHERS = [
    *(Case("poisson", "spread", 10, 0.4, 20, payload) for payload in (6, 20, 50, 116)),
    *(Case("burst", "ring10", 10, payload=payload) for payload in (20, 53, 116)),
    *(Case("burst", "field160", n, seconds=40) for n in (8, 60)),
    *(Case("poisson", field, 20, 0.5, 40) for field in ("field100", "field160", "field240")),
    Case("poisson", "ring80", 6, 0.5, 30, payload=60),
    *(Case("poisson", line, 6, 0.2, payload=70) for line in ("line80", "line40")),
]


def speed(peer: Ns3) -> Row:
    case = Case("poisson", "ring10", 30, 0.8, 15)
    runs = [[play(case, seed) for play in (ours, peer)] for seed in range(1, 6)]
    costs = [[1e6 * run.seconds / run.on_air for run in pair] for pair in runs]
    return Row(
        "Processor time for a frame on air, 30 senders",
        "ns-3",
        [mine / theirs for mine, theirs in costs],
        target=1,
        at_most=True,
        detail=f"{median(mine for mine, _ in costs):.0f} µs",
    )


def beside_motes(table: Path) -> None:
    """Rows are binned by the load that was counted, since their stated density often disagrees."""
    rows = [
        (float(row["throughput"]) / share / 250_000, share, float(row["throughput"]) / 1000)
        for row in csv.DictReader(table.read_text().splitlines())
        if float(row["COR"]) == 0 and (share := float(row["PRR"])) > 0
    ]
    for least, most in (0.05, 0.15), (0.2, 0.4), (0.65, 0.95), (1.0, 1.4):
        chosen = [row for row in rows if least <= row[0] < most]
        load, share, rate = (median(column) for column in zip(*chosen, strict=True))
        found = delivery(lambda *run: Ours(*run).play(), Case("poisson", "ring10", 10, load))
        print(
            f"load {load:.2f} ({len(chosen)} rows): motes {share:.0%} and {rate:.0f} kbit/s, "
            f"ours {found:.0f}% and {2.5 * found * load:.0f} kbit/s"
        )


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.channel", description=__doc__)
    parser.add_argument("--table", type=Path)
    parser.add_argument("--motes", type=Path)
    arguments = parser.parse_args()
    if arguments.motes:
        beside_motes(arguments.motes)
    if arguments.table:
        return not compare("Stored runs", stored(arguments.table), 2)
    if arguments.motes:
        return 0
    with tempfile.TemporaryDirectory() as folder:
        peer = Ns3(Path(folder))
        held = [
            compare(title, ((case, delivery(peer, case)) for case in cases), tolerance)
            for title, cases, tolerance in (("Retries", WITH_RETRIES, 3), ("Others", OTHERS, 2))
        ]
        print(row := speed(peer))
    return not (all(held) and row.holds)


if __name__ == "__main__":
    sys.exit(main())
