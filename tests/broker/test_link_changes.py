"""A link under a timeline, against worked cases and a simulation that goes bit by bit."""

import math
import random
from dataclasses import replace

import pytest

from broker.links import Link, LinkSpec, busy_time

#: A byte a second.
SLOW = LinkSpec(rate=8)


def arrivals(link, sizes, now=0.0):
    return [next((time for time, _ in link.carry(bytes(size), now)), None) for size in sizes]


@pytest.mark.parametrize(
    ("later", "expected", "counts"),
    [
        ({"rate": None}, [10, 15, 15, 15], {}),
        ({"rate": 80}, [10, 15.5, 16.5, 17.5], {}),
        ({"rate": 4}, [10, 25, 45, 65], {}),
        ({"rate": 0}, [10, None, None, None], {"overflowed": 3}),
        ({"cut": True}, [10, None, None, None], {"cut": 3}),
        ({"queue": 1}, [10, 20, 30, None], {"overflowed": 1}),
        ({"loss": 1}, [10, None, None, None], {"lost": 3}),
        ({"delay": 2}, [10, 22, 32, 42], {}),
    ],
)
def test_a_change_applies_to_the_queue(later, expected, counts):
    link = Link(SLOW, 1, "a", "b", [(15, replace(SLOW, **later))])
    assert arrivals(link, [10] * 4) == expected
    for cause in ("overflowed", "cut", "lost"):
        assert getattr(link.counts, cause) == counts.get(cause, 0)


def test_a_queue_waits_out_a_rate_of_zero_and_a_cut_empties_it():
    link = Link(SLOW, 1, "a", "b", [(5, LinkSpec(rate=0)), (50, SLOW)])
    assert arrivals(link, [10, 10]) == [55, 65]
    link = Link(SLOW, 1, "a", "b", [(5, replace(SLOW, cut=True)), (6, SLOW)])
    assert arrivals(link, [10, 10]) + arrivals(link, [10], now=7) == [None, None, 17]


def test_a_spike_of_delay_holds_up_nothing_after_it():
    link = Link(LinkSpec(delay=100), 1, "a", "b", [(2, LinkSpec(delay=1))])
    assert arrivals(link, [1], now=1) + arrivals(link, [1], now=3) == [101, 4]


def test_a_loss_pattern_outlasts_changes_of_other_settings():
    spec = LinkSpec(trace=(True, False, False))
    link = Link(
        spec, 1, "a", "b", [(0.5, replace(spec, delay=0.1)), (3.5, LinkSpec(trace=(True,)))]
    )
    assert [not link.carry(b"x", now) for now in range(6)] == [True, False, False, True, True, True]


def bit_by_bit(spec, changes, packets, ticks):
    """Each tick: the change, then arrivals, then a second of sending. Rates are 0 or 1."""
    queue, left = [], [None] * len(packets)
    for tick in range(ticks):
        spec = changes.get(tick, spec)
        queue = [] if spec.cut else queue[: spec.queue + 1]
        for number, (time, size) in enumerate(packets):
            if time == tick and spec.rate and not spec.cut and len(queue) <= spec.queue:
                queue.append([number, 8 * size])
        if queue and spec.rate:
            queue[0][1] -= 1
            if not queue[0][1]:
                number = queue.pop(0)[0]
                left[number] = None if changes.get(tick + 1, spec).cut else tick + 1
    return left


def test_random_timelines_match_the_bit_by_bit_simulation():
    rng = random.Random(1)

    def settings():
        return LinkSpec(rate=rng.choice([0, 1, 1]), queue=rng.randrange(5), cut=rng.random() < 0.2)

    delivered = 0
    for _ in range(150):
        spec, changes = settings(), {t: settings() for t in sorted(rng.sample(range(1, 120), 6))}
        packets = sorted((rng.randrange(100), rng.randint(1, 2)) for _ in range(15))
        link = Link(spec, 1, "a", "b", list(changes.items()))
        ours = [arrivals(link, [size], time)[0] for time, size in packets]
        assert ours == bit_by_bit(spec, changes, packets, 250)
        delivered += link.counts.delivered
    assert delivered > 500


def test_busy_time_is_when_the_next_packet_may_begin():
    spec = LinkSpec(rate=800, duty_cycle=0.25, mtu=60, frame_header=10)
    changes = [(2.0, replace(spec, rate=400))]
    busy = busy_time(spec, changes, 100, 0.0)
    second = arrivals(Link(spec, 1, "a", "b", changes), [100, 100])[1]
    assert second == pytest.approx(busy + 8 * 120 / 400)
    assert busy_time(LinkSpec(), (), 100, 5.0) == 0
    assert busy_time(LinkSpec(rate=0), (), 100, 5.0) == math.inf


def test_settings_that_a_change_at_the_start_replaces_are_not_a_links_best():
    noisy = LinkSpec(bit_error_rate=0.1)
    assert Link(LinkSpec(), 1, "a", "b", [(0.0, noisy)]).chance_intact(100) < 1e-6
    assert Link(LinkSpec(), 1, "a", "b", [(0.5, noisy)]).chance_intact(100) == 1
