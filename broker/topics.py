"""Topic and user names. Whatever a user calls a run or a node stays text here."""

from dataclasses import dataclass
from urllib.parse import quote

#: No node has this user name, as `@` in a node's name is escaped.
VIEWER = "@viewer"


def user_name(node: str) -> str:
    """Return a node's MQTT user name.

    >>> user_name("hut 3: roof")
    'hut%203%3A%20roof'
    """
    return _escape(node)


@dataclass(frozen=True)
class Topics:
    """The topics of one run: `gfmesh/<run>/<kind>/<node>`.

    >>> Topics("demo").data("a/b+")
    'gfmesh/demo/data/a%2Fb%2B'
    """

    run: str

    def data(self, node: str) -> str:
        """Where `node` sends its packets."""
        return self._topic("data", _escape(node))

    def feedback(self, node: str) -> str:
        """Where `node` tells those it hears what it still wants."""
        return self._topic("feedback", _escape(node))

    def radio(self, node: str) -> str:
        """Where `node` hands the air what it sends on shared channels."""
        return self._topic("radio", _escape(node))

    def air(self, node: str) -> str:
        """Where the air tells `node` what it receives, and when its own packets have left."""
        return self._topic("air", _escape(node))

    def presence(self, node: str) -> str:
        """Where `node` says that it is there."""
        return self._topic("presence", _escape(node))

    def manifest(self, node: str) -> str:
        """Where `node` describes its sources."""
        return self._topic("manifest", _escape(node))

    def decoded(self, node: str) -> str:
        """Where the receiver `node` sends the windows that it decoded."""
        return self._topic("decoded", _escape(node))

    @property
    def all_presence(self) -> str:
        """The filter for every node's presence."""
        return self._topic("presence", "+")

    @property
    def all_manifests(self) -> str:
        """The filter for every node's manifest."""
        return self._topic("manifest", "+")

    @property
    def all_decoded(self) -> str:
        """The filter for every receiver's decoded windows."""
        return self._topic("decoded", "+")

    def _topic(self, kind: str, level: str) -> str:
        return f"gfmesh/{_escape(self.run)}/{kind}/{level}"


def _escape(name: str) -> str:
    """Percent-escape every UTF-8 byte but letters, digits and `-._~`, as in a URL."""
    # A broker accepts no empty user name, and no other name escapes to a bare `%`.
    return quote(name, safe="", errors="surrogatepass") or "%"
