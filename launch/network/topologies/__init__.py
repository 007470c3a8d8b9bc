"""Topologies by name. Each adds relays and links to a layout that has sensors and receivers."""

from collections.abc import Callable

from launch.network.layout import Layout
from launch.network.topologies.explicit import explicit
from launch.network.topologies.mesh import mesh
from launch.network.topologies.star import star
from launch.scenario.schema import Network

TOPOLOGIES: dict[str, Callable[[Layout, Network], None]] = {
    "star": star,
    "mesh": mesh,
    "explicit": explicit,
}
