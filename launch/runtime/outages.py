"""When the broker was away, from what each node and each host saw of it."""

import math
from collections.abc import Iterable

from launch.results.traffic import Outage


def merged(outages: Iterable[Outage]) -> list[Outage]:
    """Join those that overlap. One that several nodes saw is the broker's own.

    >>> seen = [Outage(since=1, until=3, node="a"), Outage(since=2, until=4, node="b")]
    >>> merged(seen)
    [Outage(since=1.0, until=4.0, node=None)]
    """
    joined: list[Outage] = []
    for outage in sorted(outages, key=lambda outage: outage.since):
        if joined and outage.since <= _end(joined[-1]):
            last = joined.pop()
            node = last.node if last.node == outage.node else None
            outage = Outage(since=last.since, until=max(last, outage, key=_end).until, node=node)
        joined.append(outage)
    return joined


def _end(outage: Outage) -> float:
    return math.inf if outage.until is None else outage.until
