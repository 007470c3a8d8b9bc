"""The tables of the network: its topology, nodes, links and timeline."""

from typing import Annotated, Literal

from pydantic import (
    Field,
)

from launch.scenario.roles import ReceiverKeys, RelayKeys, SensorKeys
from launch.scenario.tables import Entry, Metres, Name, Names, Seconds, Share, Table, key


class LinkKeys(Table):
    loss: Share = key(0.0, "The mean share of packets lost.")
    burst: Annotated[float, Field(ge=1)] | None = key(
        None, "The mean length of a run of losses (Gilbert-Elliott); by default independent loss."
    )
    trace: str | None = key(None, "A file of 0 and 1 (lost), replayed in a cycle in place of loss.")
    delay: Seconds = key(0.0, "The delay of each packet.")
    jitter: Seconds = key(0.0, "Delays are uniform in delay ± jitter; order is kept.")
    rate: Annotated[float, Field(ge=0)] | None = key(None, "Bits a second; by default no limit.")
    queue: int = key(100, "Packets that may wait under a rate limit.", ge=0, le=1_000_000)
    duplicate: Share = key(0.0, "The share of packets delivered twice.")
    reorder: Share = key(0.0, "The share of packets held back, so that later ones overtake.")
    reorder_delay: Seconds = key(0.1, "How long those are held back.")
    corrupt: Share = key(0.0, "The share of packets with one bit flipped.")
    cut: bool = key(False, "Whether the link passes nothing.")


class LinkEntry(Entry, LinkKeys):
    """Links to make, in an explicit topology, or to change. It also takes every link key."""

    senders: Names = key("*", "The sending nodes.", alias="from")
    receivers: Names = key("*", "The hearing nodes.", alias="to")
    both_ways: bool = key(False, "Whether the opposite direction is meant too.")


class Event(LinkEntry):
    """Something that happens in mid-run. A "link" event takes the keys of a link entry."""

    at: Seconds = key(0.0, "When.")
    action: Literal["link", "partition", "heal", "kill", "restart", "restart_broker"] = key(
        "link", '"link", "partition", "heal", "kill", "restart" or "restart_broker".'
    )
    nodes: Names = key([], "The nodes to kill, to restart, or to cut off from all others.")
    down: Seconds = key(1.0, "How long the broker stays away.")


class NodeEntry(Entry, SensorKeys, RelayKeys, ReceiverKeys):
    """A relay or receiver to add, or settings for one node. It takes the keys of its role."""

    name: Name = key("receiver", "The node's name.")
    role: Literal["sensor", "relay", "receiver"] | None = key(
        None, '"relay" or "receiver" adds the node. Sensors come from the recording.'
    )
    x: Metres | None = key(None, "Its position, east.")
    y: Metres | None = key(None, "Its position, north.")


class Network(LinkKeys):
    """The topology, and the link keys that hold on every link unless it says otherwise."""

    topology: str = key(
        "star",
        '"star": sensors, one relay, a receiver. "mesh": by radio range. "explicit": listed.',
    )
    receivers: int = key(1, "How many receivers there are, if none is listed.", ge=1, le=64)
    relays: list[Annotated[int, Field(ge=1, le=1024)]] | None = key(
        None,
        "Relays in each hop of a mesh, if none is listed; by default one for every 10 sensors, "
        "then one for every 30.",
        min_length=1,
        max_length=32,
    )
    radio_range: Annotated[float, Field(ge=0)] | None = key(
        None, "How far a sensor is heard in a mesh; by default a little past its own relay."
    )
    relay_range: Annotated[float, Field(ge=0)] | None = key(
        None, "How far a relay is heard in a mesh; by default well past the next hop."
    )
    nodes: list[NodeEntry] = key([], "See [[network.nodes]].", max_length=8192)
    links: list[LinkEntry] = key([], "See [[network.links]].")
