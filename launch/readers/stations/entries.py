"""What every kind of station file is read into."""

import math
from dataclasses import dataclass

from launch.readers.segments import Position


@dataclass(frozen=True)
class Entry:
    """One position in a station file. A code of None stands for any."""

    station: str
    position: Position
    #: Where in the file, for messages.
    place: str
    network: str | None = None
    #: Location and channel codes.
    channel: tuple[str, str] | None = None
    start_ns: float = -math.inf
    end_ns: float = math.inf
