"""What lab hosts tell each other, with no broker."""

import msgpack

from broker.topics import Topics
from launch.live.source import Heartbeat
from launch.runtime.lab.discovery import HostDiscovery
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
