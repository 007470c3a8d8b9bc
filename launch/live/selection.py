"""Which streams a scenario selects, and what to ask a server for to get them."""

import re
from collections.abc import Iterable, Sequence

from launch.readers.recording import Codes
from launch.readers.sensors import matches
from launch.readers.settings import SourceSettings, as_tuple

#: With more stations than this, a server that takes wildcards is asked for whole networks.
WILDCARDS_FROM = 256


class Selection:
    """`source.station` and `source.channel`; only the stations of `sensors`, if that is given.

    `sensors` are names or patterns.
    """

    def __init__(self, settings: SourceSettings, sensors: Sequence[str] | None = None) -> None:
        self.stations, self.channels = as_tuple(settings.station), as_tuple(settings.channel)
        patterns = self.stations or ("*",)
        self._by_id = _Patterns(patterns)
        self._by_station = _Patterns(".".join(pattern.split(".")[:2]) for pattern in patterns)
        # A sensor is named after its station, with more of the id where a station has several.
        names = ["*"] if sensors is None else sensors
        self._by_sensor = _Patterns(part for name in names for part in (name, *name.split("_")))
        asked = [_subscription(s, c) for s in patterns for c in self.channels or ["*"]]
        #: The codes to subscribe to, which may have wildcards.
        self.subscriptions = [c for c in asked if not is_exact(c) or self._is_ours(c.station)]
        #: Whether they name every station, and the channel patterns among them.
        self.exact = all(map(is_exact, self.subscriptions))
        self.selectors = sorted({codes.channel for codes in self.subscriptions})

    def selects(self, codes: Codes) -> bool:
        wanted = self._by_id.match(codes) and self._is_ours(codes.station)
        return wanted and matches(codes, "channel", self.channels)

    def selects_station(self, codes: Codes) -> bool:
        return self._by_station.match(codes) and self._is_ours(codes.station)

    def may_come(self, codes: Codes) -> bool:
        """Whether a server may send a stream though it is not selected, as requests are coarser."""
        coarse = not self.exact or len(self.stations) > WILDCARDS_FROM
        return coarse or self.selects_station(codes)

    def subscriptions_for(self, stations: Iterable[tuple[str, str]]) -> list[Codes]:
        """The codes to subscribe to for these pairs of network and station."""
        return [Codes(*pair, "", one) for pair in sorted(stations) for one in self.selectors]

    def _is_ours(self, station: str) -> bool:
        return self._by_sensor.match(Codes(station=station))


def _subscription(station: str, channel: str) -> Codes:
    """The codes to ask a server for, from one pattern of each key."""
    parts = station.upper().split(".")
    network, name = parts[:2] if len(parts) > 1 else ("*", parts[0])
    channel = (parts[3] if len(parts) == 4 else channel).upper().rpartition(".")[2]
    if channel.count("*") == 1:
        channel = channel.replace("*", "?" * (4 - len(channel)))
    # Servers know only these two wildcards.
    network, name = (code if re.fullmatch(r"[\w?*-]*", code) else "*" for code in (network, name))
    return Codes(network, name, "", channel)


def is_exact(codes: Codes) -> bool:
    """Whether they name one station, with no wildcard."""
    return not re.search(r"[?*]", codes.network + codes.station)


class _Patterns:
    """Patterns as in `source.station`. Plain names are looked up, as there may be thousands."""

    def __init__(self, patterns: Iterable[str]) -> None:
        every = {pattern.casefold() for pattern in patterns}
        self._wild = tuple(pattern for pattern in every if re.search(r"[*?[]", pattern))
        self._plain = every.difference(self._wild)

    def match(self, codes: Codes) -> bool:
        names = codes.station, f"{codes.network}.{codes.station}", str(codes)
        listed = any(name.casefold() in self._plain for name in names)
        return listed or (bool(self._wild) and matches(codes, "station", self._wild))
