"""The links that the scenario lists, and no others."""

from launch.network.layout import Layout
from launch.scenario.schema import Network
from nodes.specs import Role


def explicit(layout: Layout, network: Network) -> None:
    for index, entry in enumerate(network.links):
        pairs = layout.pairs(entry, f"network.links.{index}")
        # A pattern or `both_ways` may take in receivers, which send nothing but reports.
        sending = [pair for pair in pairs if layout.roles[pair[0]] is not Role.RECEIVER]
        layout.connect(sending if sending or network.feedback else pairs)
