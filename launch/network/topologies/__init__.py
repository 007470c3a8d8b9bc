"""Topologies by name. Each adds relays and links to a layout that has sensors and receivers.

It is called as `topology(layout, network, **network.topology_options)`.
"""

from collections.abc import Callable

from launch.network.topologies.explicit import explicit
from launch.network.topologies.mesh import mesh
from launch.network.topologies.star import star

TOPOLOGIES: dict[str, Callable[..., None]] = {
    "star": star,
    "mesh": mesh,
    "explicit": explicit,
}
