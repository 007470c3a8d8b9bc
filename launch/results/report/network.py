"""The report's map of the network. Places are percentages of its width and height."""

import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from launch.results.description import Description
from launch.results.report.charts import ticks
from launch.results.report.tables import loss_of
from nodes.specs import Role

#: The map's height for a width of 1, at least and at most.
FLATTEST, TALLEST = 0.2, 0.6
#: Past these counts, links between sensors would hide the rest, and no name would find room.
MAX_LINKS, MAX_NAMES = 3000, 120
#: Widths of the map in pixels for which names are placed: on a phone, and on a desk.
WIDTHS = {"narrow": 300, "wide": 660}
#: The least loss for each shade of a link.
SHADES = (0.0, 0.005, 0.1, 0.3, 0.6)
#: Where along a link its arrow stands. Past the middle, so that a reverse link has its own.
ARROW = 0.62
# In pixels: a line of a name, a narrow letter, and the room beside the map.
_LINE, _LETTER, _MARGIN = 15, 8, 24


def draw(description: Description, links: list[dict[str, Any]]) -> dict[str, Any]:
    """Place nodes to scale, north up."""
    places = description.nodes
    points = np.array([(place.x, -place.y) for place in places.values()]).reshape(-1, 2)
    extent = np.maximum(np.ptp(points, axis=0), 1e-3)
    height = float(np.clip(extent[1] / extent[0], FLATTEST, TALLEST))
    metres = float(max(extent[0], extent[1] / height))
    centred = points - points.min(axis=0) - extent / 2
    percent = 50 + 100 * centred / [metres, metres * height]
    at = dict(zip(places, percent.round(2).tolist(), strict=True))
    losses = {(link["sender"], link["receiver"], link["feedback"]): loss_of(link) for link in links}
    edges = [(sender, next_hop, False) for sender, next_hop in description.links]
    edges += [edge for edge in losses if edge[2] and edge[0] in places and edge[1] in places]
    edges.sort(key=lambda edge: places[edge[1]].role is Role.SENSOR)
    # Receivers and relays are named first.
    order = sorted(places, key=lambda name: -list(Role).index(places[name].role))[:MAX_NAMES]
    sides = {name: _sides(places[name].role, at[name][0]) for name in order}
    return {
        "height": round(height, 3),
        "nodes": [{"name": n, "role": place.role, "at": at[n]} for n, place in places.items()],
        "names": [
            {"name": name, "at": at[name], "size": size, "side": side}
            | {"slide": _slide(name, at[name][0])}
            for size, width in WIDTHS.items()
            for name, side in _fitting(sides, at, width, height)
        ],
        "links": [
            {
                "ends": (at[sender], at[next_hop]),
                "arrow": [
                    round(a + ARROW * (b - a), 2)
                    for a, b in zip(at[sender], at[next_hop], strict=True)
                ],
                "name": f"{sender} → {next_hop}" + ", reports" * reverse,
                "back": reverse,
                "trunk": not reverse
                and (places[sender].role is not Role.SENSOR or len(edges) < 10),
                "loss": loss,
                "shade": sum((loss or 0) >= least for least in SHADES) - 1,
            }
            for sender, next_hop, reverse in reversed(edges[:MAX_LINKS])
            for loss in [losses.get((sender, next_hop, reverse))]
        ],
        "ruler": ticks(0, metres)[1],
    }


def _sides(role: Role, x: float) -> list[str]:
    """Where a node's name may go, the best first: clear of its links, which mostly run north."""
    roomy = ["right"] * (x <= 50) + ["left"] * (x >= 50)
    return ["below"] if role is Role.SENSOR else [*roomy, "below"]


def _length(name: str) -> int:
    return sum(_LETTER * (1 + (unicodedata.east_asian_width(c) in "WF")) for c in name) + 6


def _slide(name: str, x: float) -> float:
    """The percentage of a name that lies left of its node: half, unless it would leave the page."""
    room = min(x, 100 - x) / 100 * min(WIDTHS.values()) + _MARGIN
    return 50 if _length(name) / 2 <= room else x


def _fitting(
    sides: dict[str, list[str]], at: dict[str, list[float]], width: float, height: float
) -> Iterator[tuple[str, str]]:
    """The names that can be written, in this order, with none on top of another; and where."""
    boxes: list[tuple[float, float, float, float]] = []
    for name, choices in sides.items():
        # The page wraps a name at nearly half the map's width.
        across, lines = min(_length(name), 0.47 * width), -(-_length(name) // (0.47 * width))
        x, y = at[name][0] / 100 * width, at[name][1] / 100 * width * height
        below = x - _slide(name, at[name][0]) / 100 * across, y + 8
        corners = {"below": below, "right": (x + 10, y - 18), "left": (x - 10 - across, y - 18)}
        for side in choices:
            left, top = corners[side]
            box = left, left + across, top, top + lines * _LINE
            if not any(
                box[0] < other[1] and other[0] < box[1] and box[2] < other[3] and other[2] < box[3]
                for other in boxes
            ):
                boxes.append(box)
                yield name, side
                break
