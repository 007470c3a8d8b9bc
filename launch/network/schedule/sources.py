"""Sets of sources as bit masks, so that planning stays fast for thousands of sensors."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple


class Group(NamedTuple):
    """Sensors whose sources are mixed together, and the clusters for which that holds."""

    sensors: list[str]
    clusters: list[int]
    mask: int


class Sources:
    """A bit for each source of a cluster. Clusters with the same sensors share their bits.

    >>> sources = Sources({"a": {0: 1}, "b": {1: 1}, "c": {0: 1}}, plain=True)
    >>> sources.count(sources.own["a"] | sources.own["b"] | sources.own["c"])
    {0: 2, 1: 1}
    """

    def __init__(
        self, origins: Mapping[str, Mapping[int, int]], plain: bool, layered: bool = False
    ) -> None:
        """`origins` says how many sources each sensor has of each of its clusters."""
        #: Whether a sensor sends its sources as they are, and then relays. Otherwise it sends
        #: mixes of them at the window's end, and nothing else.
        self.plain = plain
        self.layered = layered
        self.own: dict[str, int] = {}
        self.groups: list[Group] = []
        self.group_of: dict[str, Group] = {}
        self._group_at: list[Group] = []
        members = defaultdict(list)
        for sensor, counts in origins.items():
            members[tuple(counts)].append(sensor)
        for clusters, sensors in sorted(members.items()):
            first = bit = len(self._group_at)
            for sensor in sensors:
                count = origins[sensor][clusters[0]]
                self.own[sensor] = (1 << count) - 1 << bit
                bit += count
            group = Group(sensors, list(clusters), (1 << bit) - (1 << first))
            self.groups.append(group)
            self.group_of |= dict.fromkeys(sensors, group)
            self._group_at += [group] * (bit - first)
        self.all = (1 << len(self._group_at)) - 1

    def count(self, mask: int) -> dict[int, int]:
        """How many sources of each cluster are in `mask`."""
        return {
            cluster: count
            for group in self._touched(mask)
            for count in [(mask & group.mask).bit_count()]
            for cluster in group.clusters
        }

    def whole(self, mask: int) -> int:
        """All sources of the clusters that have any in `mask`."""
        return sum(group.mask for group in self._touched(mask))

    def _touched(self, mask: int) -> Iterator[Group]:
        while mask:
            group = self._group_at[(mask & -mask).bit_length() - 1]
            mask &= ~group.mask
            yield group
