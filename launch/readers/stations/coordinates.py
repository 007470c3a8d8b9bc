"""Coordinates as surveyors write them: angles in degrees, minutes and seconds, and UTM."""

import cmath
import math
import re
from typing import NamedTuple

from launch.readers.segments import Position

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([+−–-]?) ?(\d{{1,3}}) ?[°º˚d: ] ?{_NUMBER} ?(?:['′’m: ] ?(?:{_NUMBER} ?"
    r"(?:[\"″”s]|''|′′)?)?)? ?([NSEW]?)"
)
#: WGS 84, and UTM's scale on the central meridian.
_RADIUS, _FLATTENING, _SCALE = 6_378_137.0, 1 / 298.257223563, 0.9996
_FALSE_EASTING, _FALSE_NORTHING = 500_000.0, 10_000_000.0
#: The northings of latitude band S, which is 32° to 40° north.
_BAND_S = (3.54e6, 4.44e6)


class Angle(NamedTuple):
    #: A number as the table writes it, or else the degrees.
    value: str | float
    #: N, S, E, W or nothing.
    side: str


def split_angle(text: str) -> Angle:
    """The parts of `112.9° W`, `N47 30.25` or `-8°15'30"`."""
    if (match := _ANGLE.fullmatch(text)) and not (match[1] and match[6]):
        minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(4, 5))
        if max(minutes, seconds) <= 60:
            degrees = int(match[3]) + minutes / 60 + seconds / 3600
            return Angle(-degrees if match[2] not in "+" else degrees, match[1] + match[6])
    if match := re.fullmatch(r"([NSEW]) ?([\d+-].*?)[ °º˚]*|(.*?\d)[ °º˚]*([NSEW]?)", text, re.I):
        return Angle(match[2] or match[3] or text, (match[1] or match[4]).upper())
    return Angle(text, "")


def unpacked(value: float, fields: int) -> float:
    """Degrees from ±DDMM.mm, which has two fields, or ±DDMMSS.ss, which has three."""
    rest, last = divmod(abs(value), 100)
    degrees, middle = divmod(rest, 100) if fields == 3 else (rest, 0)
    return math.copysign(degrees + middle / 60 + last / 60 ** (fields - 1), value)


def parse_utm_zone(text: str, northing: float) -> int | None:
    """The zone of `32`, `32T` or `19 south`, negative in the south."""
    match = re.fullmatch(r"(?:UTM)? ?(-?)(\d\d?)(?:\.0)? ?([A-Z]*)", text.strip().upper())
    if not match or not 1 <= int(match[2]) <= 60:
        return None
    letters = match[3]
    if letters == "S":
        south = not _BAND_S[0] < northing < _BAND_S[1]
    else:
        south = bool(match[1]) or letters == "SOUTH" or "" < letters < "N"
    return -int(match[2]) if south else int(match[2])


def from_utm(easting: float, northing: float, zone: int) -> Position:
    """Longitude and latitude, by Krüger's series in the third flattening n, good to a millimetre.

    >>> position = from_utm(500_000, 4_982_950.4, 32)
    >>> round(position.x, 6), round(position.y, 6)
    (9.0, 45.0)
    """
    n = _FLATTENING / (2 - _FLATTENING)
    radius = _SCALE * _RADIUS / (1 + n) * (1 + n**2 / 4 + n**4 / 64)
    to_sphere = (n / 2 - 2 * n**2 / 3 + 37 * n**3 / 96, n**2 / 48 + n**3 / 15, 17 * n**3 / 480)
    to_latitude = (2 * n - 2 * n**2 / 3 - 2 * n**3, 7 * n**2 / 3 - 8 * n**3 / 5, 56 * n**3 / 15)
    plane = complex(northing - _FALSE_NORTHING * (zone < 0), easting - _FALSE_EASTING) / radius
    sphere = plane - sum(c * cmath.sin(2 * j * plane) for j, c in enumerate(to_sphere, 1))
    conformal = math.asin(math.sin(sphere.real) / math.cosh(sphere.imag))
    latitude = conformal + sum(
        c * math.sin(2 * j * conformal) for j, c in enumerate(to_latitude, 1)
    )
    east = math.atan2(math.sinh(sphere.imag), math.cos(sphere.real))
    return Position(6 * abs(zone) - 183 + math.degrees(east), math.degrees(latitude), True)
