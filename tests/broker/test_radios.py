"""Frames, bit errors, duty cycles, shared radios and IEEE 802.15.4, to four standard errors."""

import math
from dataclasses import replace

import numpy as np
import pytest

from broker.errors import SettingsError
from broker.links import Link, LinkSpec, Radio, RadioSpec
from broker.links.ieee802154 import Propagation, bit_error_rate

PACKETS = 3000
#: ns-3 3.37: the share of 127-byte frames lost at each SNR in dB.
NS3 = {-1: 0.689011, 0: 0.151364, 1: 0.013033}


def lost(size, seed=1, ends=("a", "b"), packets=PACKETS, **settings):
    link = Link(LinkSpec(**settings), seed, *ends)
    return [not link.carry(bytes(size), now) for now in range(packets)]


def near(share):
    return pytest.approx(share, abs=4 * math.sqrt(share * (1 - share) / PACKETS))


@pytest.mark.parametrize(("size", "frames"), [(90, 1), (91, 2), (450, 5)])
def test_a_packet_is_lost_with_any_of_its_frames(size, frames):
    assert np.mean(lost(size, loss=0.1, mtu=100, frame_header=10)) == near(1 - 0.9**frames)


def test_a_packet_that_fits_its_frame_meets_the_same_fate_as_without_one():
    assert lost(50, loss=0.3, burst=3, mtu=50) == lost(50, loss=0.3, burst=3)


def test_a_trace_counts_frames():
    trace = True, False, False, False, False, False
    assert lost(20, packets=6, trace=trace, mtu=10) == [True, False, False] * 2


def test_bit_errors_lose_long_packets_and_reach_headers_but_not_preambles():
    assert np.mean(lost(50, bit_error_rate=1e-3)) == near(1 - 0.999**400)
    framed = lost(100, bit_error_rate=1e-3, mtu=75, frame_header=25, preamble=100, loss=0.1)
    assert np.mean(framed) == near(1 - 0.999**1200 * 0.9**2)


def test_a_duty_cycle_keeps_silence_after_each_packet_until_it_is_lifted():
    spec = LinkSpec(rate=800, duty_cycle=0.1)
    link = Link(spec, 1, "a", "b", [(15, replace(spec, duty_cycle=1))])
    times = [link.carry(bytes(100), 0)[0][0] for _ in range(4)]
    assert times == pytest.approx([1, 11, 16, 17])


def test_one_radio_suits_all_its_links_and_rests_in_their_place():
    fast = LinkSpec(radio_rate=1600, duty_cycle=0.5, rate=1e9)
    slow = LinkSpec(radio_rate=800, mtu=50, frame_header=10, preamble=10)
    radio = Radio(RadioSpec.of([(fast, ()), (slow, [(5.0, LinkSpec())])]))
    assert [radio.send(80, 0), radio.send(80, 0)] == pytest.approx([1.2, 3.6])
    assert radio.free == pytest.approx(4.8)
    assert radio.send(80, 10) == pytest.approx(10.4)
    assert radio.counts.air_time == pytest.approx(2.8)
    link = Link(replace(fast, rate=800), 1, "a", "b")
    assert [link.carry(bytes(100), 0)[0][0] for _ in range(2)] == [1, 2]


def test_without_a_shared_rate_the_radio_only_counts_air_time():
    assert RadioSpec.of([(LinkSpec(), ())]) is None
    radio = Radio(RadioSpec.of([(LinkSpec(rate=rate), ()) for rate in (None, 0, 800, 8000)]))
    assert [radio.send(100, 0) for _ in range(3)] == [0, 0, 0]
    assert (radio.counts.air_time, radio.counts.overflowed) == (3, 0)


@pytest.mark.parametrize("snr", NS3)
def test_802154_loses_the_frames_that_ns3_does(snr):
    assert 1 - (1 - bit_error_rate(snr)) ** (8 * 127) == pytest.approx(NS3[snr], abs=5e-7)
    # 100 m cost 40 + 60 dB, which is all that there is above the noise.
    options = {"power": snr, "reference_loss": 40, "shadowing": 0}
    radio = {"mtu": 127, "frame_header": 11, "loss_model": "802.15.4", "loss_options": options}
    assert np.mean(lost(116, distance=100, **radio)) == near(NS3[snr])
    assert np.mean(lost(116, distance=100, loss=0.5, **radio)) == near(1 - (1 - NS3[snr]) / 2)


def test_802154_at_its_extremes():
    assert bit_error_rate(-200) == pytest.approx(0.5) and bit_error_rate(2000) == 0
    assert Propagation().snr(0, 1 << 63) == Propagation().snr(1, 1 << 63) == pytest.approx(59.8)


def test_shadowing_is_normal_and_belongs_to_the_pair_of_nodes():
    draws = np.random.default_rng(1).integers(1 << 64, size=PACKETS, dtype=np.uint64).tolist()
    snrs = [Propagation(shadowing=6).snr(10, draw) for draw in draws]
    assert (np.mean(snrs), np.std(snrs)) == pytest.approx((29.8, 6), abs=0.45)

    def dead(*ends):
        # So deep that a link is all or nothing.
        edge = {"loss_model": "802.15.4", "distance": 100, "loss_options": {"shadowing": 999}}
        return [lost(100, seed, ends, 1, **edge)[0] for seed in range(40)]

    assert dead("a", "b") == dead("b", "a") != dead("a", "c")
    assert 8 < sum(dead("a", "b")) < 32


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss_options": {"powr": 1}}, 'options are power, .* not "powr"'),
        ({"loss_options": {"shadowing": -1}}, "shadowing is a number from 0"),
        ({"distance": None}, "needs the key distance"),
        ({"loss_model": "burst"}, "needs the key burst"),
        ({"loss_model": "other"}, "must be one of"),
    ],
)
def test_bad_settings_of_a_model_are_named(settings, message):
    with pytest.raises(SettingsError, match=message):
        lost(1, **{"loss_model": "802.15.4", "distance": 1} | settings)
