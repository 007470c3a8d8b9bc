"""The report's map of the network, and its table of losses by hop."""

from collections import Counter
from typing import Any

import numpy as np

from launch.results.description import Description
from launch.results.report.charts import ticks
from nodes.specs import Role

WIDTH, MAX_HEIGHT, MARGIN = 1000, 460, 44
#: Past these counts, names would overlap and links between sensors would hide the rest.
MAX_NAMED, MAX_DRAWN_LINKS = 40, 3000


def draw(description: Description, links: list[dict[str, Any]]) -> dict[str, Any]:
    """Place nodes to scale, north up."""
    places = description.nodes
    points = np.array([(place.x, -place.y) for place in places.values()]).reshape(-1, 2)
    points -= points.min(axis=0)
    extent = np.maximum(points.max(axis=0), 1e-3)
    scale = min((WIDTH - 2 * MARGIN) / extent[0], (MAX_HEIGHT - 2 * MARGIN) / extent[1])
    points = points * scale + [(WIDTH - extent[0] * scale) / 2, MARGIN * 0.7]
    at = dict(zip(places, points.round(1).tolist(), strict=True))
    counts = Counter(place.role for place in places.values())
    losses = {(link["sender"], link["receiver"]): _loss(link) for link in links}
    edges = sorted(description.links, key=lambda edge: places[edge[1]].role is Role.SENSOR)
    return {
        "width": WIDTH,
        "height": round(extent[1] * scale + 2 * MARGIN),
        "nodes": [
            {
                "name": name,
                "role": place.role,
                "at": at[name],
                "named": counts[place.role] <= MAX_NAMED,
            }
            for name, place in places.items()
        ],
        "links": [
            {
                "ends": (*at[sender], *at[hearer]),
                "name": f"{sender} → {hearer}",
                "trunk": places[sender].role is not Role.SENSOR or len(edges) < 10,
                "loss": losses.get((sender, hearer)),
            }
            for sender, hearer in reversed(edges[:MAX_DRAWN_LINKS])
        ],
        "ruler": ticks(WIDTH / 2 / scale, WIDTH / 2)[1],
    }


def hops(description: Description, links: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Links added up by the roles at their ends, and then each on its own."""
    places = description.nodes
    groups: dict[str, list[dict[str, Any]]] = {}
    for link in links:
        if link["sender"] in places and link["receiver"] in places:
            name = f"{places[link['sender']].role}s → {places[link['receiver']].role}s"
            groups.setdefault(name, []).append(link)
    rows = []
    for name, members in groups.items():
        counted = [key for key in members[0] if key not in ("sender", "receiver")]
        total = {key: sum(link[key] or 0 for link in members) for key in counted}
        each = [
            link | {"name": f"{link['sender']} → {link['receiver']}", "loss": _loss(link)}
            for link in members[:MAX_DRAWN_LINKS]
        ]
        rows.append(
            total | {"name": f"{name} ({len(members)})", "loss": _loss(total), "each": each}
        )
    return rows


def _loss(link: dict[str, Any]) -> float:
    """The share of sent packets that did not get across, for any reason."""
    across = link["delivered"] - link["duplicated"]
    return max(0.0, 1 - across / link["sent"]) if link["sent"] else 0.0
