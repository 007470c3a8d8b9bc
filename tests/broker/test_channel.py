"""The shared channel alone: against the standard's times, against ns-3, and against itself."""

import math
import runpy
from collections import Counter
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

from broker.links import LinkSpec, channel
from broker.links.channel import Channel, ChannelSpec, Fate, Member, Packet
from broker.links.ieee802154 import LINK_KEYS

RADIO = LinkSpec(**LINK_KEYS, loss_model="802.15.4", loss_options={"shadowing": 0}, queue=10_000)


class Played:
    """Offers of (time, sender, size), each for all of its sender's listeners."""

    def __init__(self, places, edges, offers, mac="csma", link=RADIO, seed=1, **options):
        link = replace(link, mac_options=options)
        members = {name: Member(place, link) for name, place in places.items()}
        spec = ChannelSpec(11, mac, 250_000, members, dict.fromkeys(edges, (link, ())))
        self.channel, self.told, self.left = Channel(spec, seed, self), [], []
        for number, (time, sender, size) in enumerate(offers):
            self.channel.run(time)
            listeners = tuple(b for a, b in edges if a == sender)
            self.channel.send(Packet(sender, listeners, size, number), time)
        self.channel.run(math.inf)
        self.fates = Counter(fate for *_, fate in self.told)

    def on_fate(self, packet, listener, fate, now):
        self.told.append((now, packet.sender, listener, fate))

    def on_departure(self, packet, busy, now):
        self.left.append((now, busy))


PAIR = {"a": (0, 0), "b": (0, 0)}, [("a", "b")]


def mesh(seed, side=400, count=24):
    random = Random(seed)
    places = {str(n): (random.uniform(0, side), random.uniform(0, side)) for n in range(count)}
    edges = [(a, b) for a in places for b in places if 0 < math.dist(places[a], places[b]) < 75]
    senders = sorted({a for a, _ in edges})
    offers = [(n / 20, a, random.choice([9, 60, 300])) for n in range(8) for a in senders]
    return places, edges, offers


@pytest.mark.parametrize(
    ("size", "options", "microseconds"),
    [
        # Assessment, turnaround, the frame, and then the gap or the acknowledgement and the gap.
        (100, {}, 128 + 192 + 3744 + 640),
        (7, {}, 128 + 192 + 768 + 192),
        (100, {"retries": 3}, 128 + 192 + 3744 + 192 + 352 + 640),
        (116 + 100, {}, 2 * (128 + 192 + 640) + 4256 + 3744),
    ],
)
def test_a_lone_sender_keeps_the_standards_times(size, options, microseconds):
    played = Played(*PAIR, [(0.0, "a", size)] * 3, min_be=0, **options)
    assert played.fates == {Fate.RECEIVED: 3}
    assert played.left[2][0] - played.left[1][0] == pytest.approx(microseconds / 1e6)
    assert played.left[2][1] == pytest.approx(microseconds / 1e6)


@pytest.mark.parametrize(
    ("case", "percent"),
    [
        # Each figure is ns-3 3.37's, from `python -m benchmarks.channel`.
        (("burst", "ring10", 30, 0, 20, 100, 3), 13.3),
        (("burst", "field160", 8, 0, 100), 44.6),
        (("poisson", "pair80", 2, 0.5, 20, 100, 3), 28.1),
        (("poisson", "ring106", 1, 0.3, 25, 100, 1), 89.6),
        (("poisson", "line80", 6, 0.2, 25, 70), 50.0),
    ],
)
def test_delivery_is_that_of_ns3(case, percent, monkeypatch):
    root = Path(__file__).parents[2]
    monkeypatch.syspath_prepend(root)
    benchmark = runpy.run_path(str(root / "benchmarks" / "channel.py"))
    outcome = benchmark["ours"](benchmark["Case"](*case), 1)
    assert 100 * outcome.delivered / outcome.offered == pytest.approx(percent, abs=3)


def test_each_loss_has_its_cause():
    def fates(places, edges, offers, **options):
        return {t[1:3]: t[3] for t in Played(places, edges, offers, min_be=0, **options).told}

    together, one_later = [(0, "a", 100), (0, "b", 100)], [(0, "a", 100), (0.001, "b", 100)]
    to_sink = [("a", "sink"), ("b", "sink")]
    both = fates(PAIR[0], [("a", "b"), ("b", "a")], together)
    assert set(both.values()) == {Fate.HALF_DUPLEX}
    near = fates(PAIR[0] | {"sink": (9, 0)}, to_sink, one_later, max_backoffs=0)
    assert near == {("a", "sink"): Fate.RECEIVED, ("b", "sink"): Fate.ACCESS_FAILED}
    # A stronger frame that comes later drowns the first, and the sink does not change to it.
    hidden = fates({"a": (-90, 0), "b": (60, 0), "sink": (0, 0)}, to_sink, one_later)
    assert set(hidden.values()) == {Fate.COLLIDED}
    far = fates({"a": (0, 0), "b": (120, 0)}, PAIR[1], together[:1])
    assert far == {("a", "b"): Fate.LOST}


def test_the_choices_of_ns3_are_options():
    def received(reach, **options):
        places, random = {"a": (-reach, 0), "b": (reach, 0), "sink": (0, 0)}, Random(1)
        offers = sorted((random.uniform(0, 2), name, 100) for name in "ab" * 200)
        played = Played(places, [("a", "sink"), ("b", "sink")], offers, **options)
        return played.fates[Fate.RECEIVED]

    assert received(75, capture_margin=3) < received(75) < received(75, forget_ended=True)
    assert received(55, busy_when_locked=False) < 0.9 * received(55)


@pytest.mark.parametrize("retries", [0, 1, 3])
def test_retries_meet_the_links_own_loss_and_deliver_no_packet_twice(retries):
    played = Played(*PAIR, [(0.0, "a", 50)] * 1000, link=replace(RADIO, loss=0.4), retries=retries)
    assert len(played.told) == 1000
    assert played.fates[Fate.LOST] / 1000 == pytest.approx(0.4 ** (retries + 1), abs=0.035)
    # An attempt fails if the frame or its acknowledgement is lost.
    attempts = sum((1 - 0.6**2) ** n for n in range(retries + 1))
    assert played.channel.counts.frames / 1000 == pytest.approx(attempts, rel=0.05)


@pytest.mark.parametrize("mac", ["csma", "tdma"])
def test_a_sender_waits_for_an_acknowledgement_with_a_longer_preamble(mac):
    played = Played(*PAIR, [(0.0, "a", 50)] * 3, mac, replace(RADIO, preamble=30), retries=3)
    assert played.channel.counts.frames == played.fates[Fate.RECEIVED] == 3


@pytest.mark.parametrize(("fade", "lost"), [(1.0, 0.3), (1e-5, 0.3**4)])
def test_retries_do_not_outlast_a_long_fade(fade, lost):
    offers, link = [(9.0 * n, "a", 50) for n in range(400)], replace(RADIO, loss=0.3)
    played = Played(*PAIR, offers, link=replace(link, burst_time=fade), retries=3)
    assert played.fates[Fate.LOST] / 400 == pytest.approx(lost, abs=0.06)


def test_a_packet_that_its_sender_gave_up_does_not_arrive():
    played = Played(*PAIR, [(0.0, "a", 200)] * 600, link=replace(RADIO, loss=0.4), retries=1)
    # The first frame must be acknowledged. The second need only arrive.
    expected = (1 - (1 - 0.6**2) ** 2) * (1 - 0.4**2)
    assert played.fates[Fate.RECEIVED] / 600 == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("mac", ["csma", "tdma"])
@pytest.mark.parametrize("seed", range(2))
def test_neither_the_order_of_one_instant_nor_forgetting_frames_matters(mac, seed, monkeypatch):
    places, edges, offers = mesh(seed)
    first = Played(places, edges, offers, mac, retries=2)
    assert len(first.left) == len(offers)
    Random(seed).shuffle(offers)
    offers.sort(key=lambda offer: offer[0])
    monkeypatch.setattr(channel, "_KEPT_FRAMES", 0)
    assert Played(places, edges, offers, mac, retries=2).told == first.told


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("seed", range(2))
def test_tdma_reuses_slots_and_loses_nothing(seed, retries):
    places, edges, offers = mesh(seed, 600, 40)
    played = Played(places, edges, offers, "tdma", retries=retries)
    assert set(played.fates) == {Fate.RECEIVED}
    assert played.channel.macs["0"].cycle < 0.7 * len({sender for sender, _ in edges})
    reckless = Played(places, edges, offers, "tdma", retries=retries, reuse_below=30)
    assert reckless.fates[Fate.COLLIDED]


def test_busy_time_counts_overlapping_frames_once_and_keeps_few_bins():
    offers = [(second, name, 100) for second in range(0, 5000, 100) for name in "ab"]
    counts = Played(PAIR[0], [("a", "b"), ("b", "a")], offers, min_be=0).channel.counts
    assert sum(counts.busy) == 50 * 3_744_000
    assert len(counts.busy) <= channel.BINS


def test_a_duty_cycle_rests_the_radio():
    played = Played(*PAIR, [(0.0, "a", 100)] * 2, link=replace(RADIO, duty_cycle=0.01), min_be=0)
    assert played.left[1][0] - played.left[0][0] == pytest.approx(0.3744 + 0.000_320)
