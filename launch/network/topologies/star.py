"""All sensors to one relay, and from there to every receiver."""

from itertools import product

from launch.network.layout import Layout
from launch.scenario.schema import Network
from nodes.specs import Role


def star(layout: Layout, network: Network) -> None:
    """Listed relays stand side by side, in place of the one."""
    relays = layout.having(Role.RELAY) or layout.add_numbered("relay", Role.RELAY, 1)
    layout.connect(product(layout.having(Role.SENSOR), relays))
    layout.connect(product(relays, layout.having(Role.RECEIVER)))
