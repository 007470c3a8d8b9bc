"""The tables of the network: its topology, nodes, links and timeline."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, get_type_hints

from pydantic import Field, create_model

from broker.links.spec import KEYS, LinkSpec
from launch.scenario.roles import ReceiverKeys, RelayKeys, SensorKeys
from launch.scenario.tables import Entry, Metres, Name, Names, Options, Seconds, Table, key
from launch.scenario.usage import Watched

Range: TypeAlias = Annotated[float, Field(ge=0)]


def _link_keys() -> dict[str, Any]:
    """Each setting of a link as a key: its type and its field."""
    types = get_type_hints(LinkSpec) | {"trace": str | None, "loss_options": Options}
    return {
        name: (types[name], key(getattr(LinkSpec(), name), meaning, ge=least, le=most))
        for name, (meaning, least, most) in KEYS.items()
    }


if TYPE_CHECKING:

    class LinkKeys(Table):
        def __getattr__(self, name: str) -> Any: ...

else:
    LinkKeys = create_model("LinkKeys", __base__=Table, __module__=__name__, **_link_keys())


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
    radio_range: Range | None = key(None, "How far it is heard in a mesh.")
    radio_rate: Annotated[float, Field(ge=KEYS["radio_rate"].least)] | None = key(
        None, "That link key, for every link from it."
    )


class Network(Watched, LinkKeys):
    """The topology, and the link keys that hold on every link unless it says otherwise."""

    topology: str = key(
        "star",
        '"star": sensors, one relay, a receiver. "mesh": by radio range. "explicit": listed. '
        "Or a plug-in's name.",
    )
    topology_options: Options = key({}, "A plug-in topology's options, as a table.")
    feedback: bool = key(False, "Whether each link has a way back, on which its hearer reports.")
    receivers: int = key(1, "How many receivers there are, if none is listed.", ge=1, le=64)
    relays: list[Annotated[int, Field(ge=1, le=1024)]] | None = key(
        None,
        "Relays in each hop of a mesh, if none is listed; by default one for every 10 sensors, "
        "then one for every 30. With [], sensors relay for each other.",
        max_length=32,
    )
    radio_range: Range | None = key(
        None, "How far a sensor is heard in a mesh; by default a little past its own relay."
    )
    relay_range: Range | None = key(
        None, "How far a relay is heard in a mesh; by default well past the next hop."
    )
    nodes: list[NodeEntry] = key([], "See [[network.nodes]].", max_length=8192)
    links: list[LinkEntry] = key([], "See [[network.links]].")
