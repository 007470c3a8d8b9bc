"""What ARQ must do on any network, from what it observes alone. All on the virtual clock."""

import cProfile
import pstats
import random

import numpy as np
import pytest

from launch.network.plan import make_plan
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from launch.studies.sweep.workers import measure
from nodes.node import Node

pytestmark = pytest.mark.usefixtures("coded_once")


def play(keys, seeds=(1,)):
    """The totals of each seed's run of a small made-up array."""
    base = {"source": {"synthetic": {"sensors": 4, "layout": "grid"}, "end": 10}}
    base |= {"coding": {"window": 100}, "receiver": {"decoder": "exact"}}
    scenarios = [load_scenario(base, {"network.feedback": True, **keys, "seed": s}) for s in seeds]
    original = read_original(scenarios[0])
    return [measure(make_plan(one, original.manifest), original)[0] for one in scenarios]


def mean(rows, key):
    return np.mean([row[key] for row in rows])


def last_hop(forward, reverse):
    return [
        {"from": "relay", "to": "receiver"} | forward,
        {"from": "receiver", "to": "relay"} | reverse,
    ]


def test_a_sender_does_nothing_about_a_change_before_it_happens(monkeypatch):
    heard, on_message = [], Node.on_message

    def listen(node, sender, data, now):
        if now < 6:
            heard[-1].append((sender, data, now))
        return on_message(node, sender, data, now)

    monkeypatch.setattr(Node, "on_message", listen)
    keys = {"network.loss": 0.3, "network.delay": 0.05, "network.rate": 20000, "relay.hold": 0.8}
    for change in ({"loss": 0.3}, {"delay": 0.9, "loss": 0.6}, {"rate": 3000}, {"cut": True}):
        heard.append([])
        play(keys | {"timeline": [{"at": 6, "action": "link"} | change]})
    assert len(heard[0]) > 40 and all(packets == heard[0] for packets in heard)


@pytest.mark.parametrize(
    ("forward", "reverse"),
    [
        ({"delay": 0.6}, {"delay": 0.0}),
        ({"delay": 0.3, "jitter": 0.2}, {"delay": 0.3, "jitter": 0.2}),
    ],
)
def test_a_sender_learns_the_delay_and_stops_repeating_what_is_on_its_way(forward, reverse):
    keys = {"network.links": last_hop(forward, reverse), "receiver.timeout": 4}
    short, long = (play(keys | {"source.end": end})[0] for end in (20, 60))
    assert long["bit_exact_share"] == 1
    # Each of the 160 further windows needs one packet on each hop.
    assert long["sent"] - short["sent"] <= 1.05 * 2 * 160


def test_a_slow_reverse_link_does_not_make_a_sender_wait_twice():
    def delay(forward, reverse):
        links = last_hop({"delay": forward, "loss": 0.3}, {"delay": reverse, "loss": 0})
        keys = {"network.links": links, "receiver.timeout": 8, "source.end": 60}
        return mean(play(keys | {"coding.scheme": "systematic"}, (1, 2)), "median_delay") - forward

    assert delay(0.0, 1.2) <= 1.2 * delay(0.6, 0.6)


def test_redundancy_goes_ahead_where_no_repair_could_come_in_time():
    links = [{"from": "relay", "to": "receiver", "delay": 0.7, "loss": 0.3}]
    keys = {"network.links": links, "source.end": 40}
    assert mean(play(keys | {"network.feedback": False}), "bit_exact_share") < 0.4
    assert mean(play(keys), "bit_exact_share") > 0.9


def test_reports_do_not_crowd_data_out_of_a_radio_that_only_just_carries_it():
    keys = {"network.topology": "mesh", "network.radio_rate": 5000, "receiver.timeout": 4}
    assert play(keys)[0]["bit_exact_share"] == 1


@pytest.mark.parametrize("number", range(8))
def test_feedback_does_no_harm_under_tight_rates_and_long_delays(number):
    rng = random.Random(number)
    timeout, redundancy = rng.choice([1, 2, 4]), rng.choice([0, 0.5, 1])
    keys = {
        "coding.scheme": rng.choice(["dense", "layered", "layered", "systematic", "uncoded"]),
        "network.topology": rng.choice(["star", "mesh"]),
        "network.loss": rng.choice([0, 0.1, 0.3, 0.5]),
        "network.delay": timeout * rng.choice([0, 0.08, 0.15, 0.25]),
        rng.choice(["network.rate", "network.radio_rate"]): 5440
        * (1 + redundancy)
        * rng.choice([1, 1.5, 5]),
        "relay.redundancy": redundancy,
        "receiver.timeout": timeout,
    }
    without, with_it = (play(keys | {"network.feedback": on}, range(4)) for on in (False, True))
    assert mean(with_it, "snr_db") >= mean(without, "snr_db") - 1, keys


def test_a_dead_sensor_under_backfill_costs_work_in_proportion_to_the_run():
    def calls(end, timeline):
        keys = {"coding.scheme": "systematic", "receiver.backfill": 3600, "source.end": end}
        with cProfile.Profile() as profile:
            play(keys | {"timeline": timeline})
        return pstats.Stats(profile).total_calls

    kill = [{"at": 0.5, "action": "kill", "nodes": "S1"}]
    calls(2, kill)
    first, second, third = (calls(end, kill) for end in (10, 40, 70))
    assert third - second <= 1.05 * (second - first)


def test_backfill_goes_on_asking_often_enough_for_links_that_lose_most_packets():
    keys = {"source.synthetic.sensors": 1, "source.end": 3, "network.loss": 0.85}
    assert mean(play(keys | {"receiver.backfill": 300}, range(6)), "bit_exact_share") > 0.9


def test_a_next_hop_that_has_died_on_a_slow_link_no_longer_sets_the_pace():
    keys = {"network.receivers": 2, "network.loss": 0.2, "source.end": 20, "receiver.backfill": 5}
    keys["network.links"] = [{"from": "relay", "to": "receiver2", "rate": 2000}]
    keys["timeline"] = [{"at": 0.5, "action": "kill", "nodes": "receiver2"}]
    assert play(keys)[0]["bit_exact_share"] == 1


@pytest.mark.parametrize("scheme", ["dense", "layered"])
@pytest.mark.parametrize("fast", [None, 12000])
def test_a_link_that_is_too_slow_does_not_hold_up_another_receiver(scheme, fast):
    links = [{"to": "receiver1", "rate": fast}, {"to": "receiver2", "rate": 2000}]
    keys = {"network.receivers": 2, "network.links": links, "coding.scheme": scheme}
    assert play(keys | {"source.end": 20})[0]["bit_exact_share"] == 1
