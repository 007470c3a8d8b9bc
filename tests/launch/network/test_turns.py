"""`auto` and feedback on a shared channel.

At a quarter of the usual rate, a few sensors fill the channel as thirty would.
"""

import pytest

import gfmesh

SLOW = {
    "auto": True,
    "source": {"synthetic": {"sensors": 6, "layout": "grid", "spacing": 8}, "end": 9},
    "network": {"mac": "csma", "radio_rate": 62500, "loss_options": {"shadowing": 0}},
    "receiver": {"timeout": 6},
    "report": {"compare": False},
}
#: Relays 70 m apart, so that each is hidden from the next but one.
LINE = {
    "network.topology": "explicit",
    "network.nodes": [
        {"name": name, "role": role, "x": 70 * hop, "y": 0}
        for hop, (name, role) in enumerate([("a", "relay"), ("b", "relay"), ("c", "receiver")], 1)
    ],
    "network.links": [{"from": a, "to": b} for a, b in [("@sensors", "a"), ("a", "b"), ("b", "c")]],
}
MESH = {"network.topology": "mesh", "network.relays": [2, 1]}
FAST_WITH_FEEDBACK = {"mac": "csma", "feedback": True}
CONTENTION = ("collided", "access_failed", "half_duplex")


def summary(settings):
    return gfmesh.simulate(SLOW, settings).summary


def receiver(result):
    (found,) = result["receivers"].values()
    return found


@pytest.mark.parametrize("mac", ["csma", "tdma"])
@pytest.mark.parametrize("shape", [{}, LINE, MESH], ids=["star", "line", "mesh"])
def test_senders_fill_the_channel_in_turns(mac, shape):
    # The last window is short, and so ends in the turns of the one before.
    result = summary(shape | {"network.mac": mac, "source.end": 7})
    assert not sum(link[key] for link in result["links"] for key in CONTENTION)
    assert receiver(result)["bit_exact_share"] == 1
    assert receiver(result)["snr_db"] > 45


def test_what_was_chosen_gives_the_same_run_and_written_keys_win():
    keys = LINE | {
        "network.loss": 0.2,
        "network.mac_options": {"retries": 2},
        "sensor.stagger": 0.5,
    }
    result = summary(keys)
    assert result["chosen"]["network.mac_options"]["retries"] == 2
    assert "sensor.stagger" not in result["chosen"]
    assert summary(keys | result["chosen"] | {"auto": False})["links"] == result["links"]


@pytest.mark.parametrize("mtu", [80, 127])
def test_a_sensor_fills_its_frames(mtu):
    first = summary({"network.mtu": mtu, "source.end": 3, "receiver.timeout": 3})["links"][0]
    assert -first["sent_bytes"] // first["sent"] % (mtu - 11) < 12


@pytest.mark.parametrize(("mac", "shape"), [("csma", LINE), ("csma", MESH), ("tdma", MESH)])
def test_feedback_does_no_harm(mac, shape):
    keys = shape | {"network.mac": mac, "network.loss": 0.2}
    without, with_it = (summary(keys | {"network.feedback": on}) for on in (False, True))
    assert receiver(with_it)["snr_db"] > receiver(without)["snr_db"] - 1


def test_feedback_keeps_a_very_short_last_window_out_of_the_turns_before_it():
    result = gfmesh.simulate(SLOW | {"source": {"end": 3.2}, "network": FAST_WITH_FEEDBACK}).summary
    assert receiver(result)["snr_db"] > 90


@pytest.mark.parametrize("scheme", ["uncoded", "systematic"])
@pytest.mark.parametrize(("loss", "bits"), [(0, 13), (0.2, 7)])
def test_retries_leave_the_air_to_the_bits_of_a_scheme_without_layers(scheme, loss, bits):
    keys = {"coding.scheme": scheme, "receiver.decoder": "exact", "network.loss": loss}
    result = summary(keys | {"source.end": 5})
    assert result["chosen"]["sensor.repeats"] == 1
    assert result["chosen"]["coding.bits"] >= bits
    assert receiver(result)["bit_exact_share"] == 1


def test_sensors_that_are_not_staggered_back_off():
    keys = {"auto": False, "network.radio_rate": 250_000, "source.synthetic.sensors": 20}
    keys |= {"network.feedback": True, "receiver.decoder": "exact", "receiver.timeout": 3}
    result = summary(keys)
    assert receiver(result)["bit_exact_share"] > 0.85
    # Each window has to cross two hops, in four frames.
    assert result["channels"][0]["frames"] < 2 * (3 * 20 * 2 * 4)


def test_the_bundled_scenario_is_lossless_on_time():
    result = gfmesh.simulate("channel", {"source.end": 6, "report.compare": False}).summary
    assert receiver(result)["at_timeout"]["bit_exact_share"] == 1
