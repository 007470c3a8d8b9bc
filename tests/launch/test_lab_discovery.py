"""What lab hosts tell each other, with no broker."""

import msgpack

from broker.topics import Topics
from launch.live.source import Heartbeat
from launch.runtime.lab.discovery import HostDiscovery
from launch.scenario.loading import load_scenario
from launch.scenario.schema import Scenario


def test_heartbeats_travel_under_their_released_keys():
    one, other = (HostDiscovery(Topics("lab"), [name], Scenario(), None, print) for name in "AB")
    heartbeat = Heartbeat(clock=4, watermark=7, flowing=2, busy=True)
    one.exchange_heartbeats(heartbeat)
    ((topic, data),) = one.due()
    sent = {"clock": 4, "frontier": 7, "flowing": 2, "busy": True}
    assert msgpack.unpackb(data)["standing"] == sent
    other.on_message(topic, data)
    assert other.exchange_heartbeats(Heartbeat()) == [heartbeat]


def test_a_host_agrees_with_one_of_version_1_1_on_the_same_scenario():
    def fingerprints(settings):
        host = HostDiscovery(Topics("lab"), ["A"], load_scenario("storm", settings), None, print)
        ((_, data),) = host.due()
        return msgpack.unpackb(data)["fingerprints"]

    released = {
        "seed": "6b86b273ff34fce1",
        "speed": "fbd04e1aae9ce0b1",
        "alignment": "df877192df74d883",
        "coding": "c61c5595de29fb2d",
        "network": "1305b9421997c95b",
        "sensor": "51543052e07bbdba",
        "relay": "2df02af84c0b3839",
        "receiver": "d6a997659464ce4e",
        "timeline": "bce461545756a990",
    }
    assert fingerprints({}) == released
    assert fingerprints({"network.trace_offset": True})["network"] != released["network"]
