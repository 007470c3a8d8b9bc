"""Our configuration of the embedded broker: rumqttd, from the iotcore wheel."""

from broker.endpoint import MAX_PACKET

#: rumqttd keeps each topic's latest messages, read or not, and a subscriber that falls further
#: behind loses some. So these bytes, shared among the nodes, trade memory for tolerance of stalls.
_HISTORY = 256 << 20
_LEAST_PER_TOPIC, _MOST_PER_TOPIC = 1 << 20, 64 << 20
_SEGMENTS = 32


def embedded_config(host: str, port: int, nodes: int) -> str:
    """Return the TOML for a broker that about `nodes` nodes publish on."""
    per_topic = min(max(_HISTORY // max(nodes, 1), _LEAST_PER_TOPIC), _MOST_PER_TOPIC)
    return f"""\
id = 0

[router]
max_connections = 8000
max_outgoing_packet_count = 200
max_segment_size = {per_topic // _SEGMENTS}
max_segment_count = {_SEGMENTS}

[v4.1]
name = "gfmesh"
listen = "{host}:{port}"
next_connection_delay_ms = 0

[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = {MAX_PACKET}
max_inflight_count = 200
dynamic_filters = false
"""
