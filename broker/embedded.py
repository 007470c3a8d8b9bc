"""Our configuration of the embedded broker: rumqttd, from the iotcore wheel."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from broker.endpoint import MAX_PACKET

#: rumqttd keeps each subscription's latest messages, read or not, and a subscriber that falls
#: further behind loses some. So these bytes, shared among the nodes, trade memory for tolerance of
#: stalls, and the broker grows until every topic has used its share.
_HISTORY = 256 << 20
_LEAST_PER_TOPIC, _MOST_PER_TOPIC = 32 << 10, 64 << 20
_SEGMENTS = 16


@dataclass(frozen=True)
class History:
    """The bytes that are worth keeping: of most topics, and of those that match some filters."""

    usual: int = _MOST_PER_TOPIC
    busy: Mapping[str, int] = field(default_factory=dict)
    #: Filters to keep though nobody may subscribe. A message that matches none is compared with
    #: every subscription, each time.
    unread: Sequence[str] = ()


def embedded_config(host: str, port: int, nodes: int, history: History) -> str:
    """Return the TOML for a broker that about `nodes` nodes publish on."""
    share = _HISTORY // max(nodes, 1)
    usual = min(history.usual, share)
    busy = "".join(
        f'[router.custom_segment."{topic}"]\n{_segments(size)}\n'
        for topic, size in history.busy.items()
    )
    return f"""\
id = 0

[router]
max_connections = 16000
max_outgoing_packet_count = 200
initialized_filters = {json.dumps(list(history.unread))}
{_segments(usual)}
{busy}[v4.1]
name = "gfmesh"
listen = "{host}:{port}"
next_connection_delay_ms = 0

[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {MAX_PACKET}
max_inflight_count = 200
dynamic_filters = false
"""


def _segments(size: int) -> str:
    each = min(max(size, _LEAST_PER_TOPIC), _MOST_PER_TOPIC) // _SEGMENTS
    return f"max_segment_size = {each}\nmax_segment_count = {_SEGMENTS}\n"
