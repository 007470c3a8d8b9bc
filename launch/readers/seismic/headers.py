"""What a trace's format-specific header says beyond ObsPy's common fields."""

import math
from typing import Any

import numpy as np

from launch.readers.segments import Position

_SEG2_METRES = {"FEET": 0.3048, "INCHES": 0.0254, "CENTIMETERS": 0.01}
#: SEG-Y coordinate units that are angles, and how many of each make a degree.
_SEGY_PER_DEGREE = {2: 3600.0, 3: 1.0}
_SEGY_DEGREES_MINUTES_SECONDS = 4
_SCALARS = (1, 10, 100, 1000, 10_000)
_SHOT_KEYS = (
    ("original_field_record_number",),
    ("energy_source_point_number",),
    ("source_coordinate_x", "source_coordinate_y"),
)


def header_rate(stats: Any, file_header: Any) -> float | None:
    """The sample rate in Hz, or None if the file does not state it."""
    if "exact_rate" in stats:
        return float(stats.exact_rate)
    if (header := _trace_header(stats)) and header.sample_interval_in_ms_for_this_trace <= 0:
        # ObsPy would say 1 Hz. Despite its name, the field counts microseconds.
        interval = file_header and file_header.sample_interval_in_microseconds
        return float(1e6 / interval) if interval and interval > 0 else None
    if "sac" not in stats or not stats.sac.get("delta", 0) > 0:
        return float(stats.sampling_rate)
    # SAC holds the interval in float32, and ObsPy's rounding of it to microseconds makes 3003 Hz
    # of 3000. Take the shortest rate or interval that float32 cannot tell from the stored one.
    stored = float(stats.sac.delta)
    for digits in range(1, 7):
        for rate in (float(f"{1 / stored:.{digits}g}"), 1 / float(f"{stored:.{digits}g}")):
            if abs(rate * stored - 1) <= float(np.finfo(np.float32).eps):
                return rate
    return 1 / stored


def header_delay(stats: Any) -> float:
    """Seconds from the shot to the first sample, which ObsPy leaves out of the start time."""
    if header := _trace_header(stats):
        # SU keeps something else in the bytes of SEG-Y's scalar.
        scalar = header.scalar_to_be_applied_to_times if "segy" in stats else 1
        return _scaled(header.delay_recording_time, scalar if abs(scalar) in _SCALARS else 1) / 1e3
    try:
        delay = float(stats.get("seg2", {}).get("DELAY", 0))
    except ValueError:
        return 0.0
    return delay if math.isfinite(delay) else 0.0


def header_shots(all_stats: list[Any]) -> list[object]:
    """What tells each trace's shot from the others: its record number, or its source."""
    headers = [_trace_header(stats) for stats in all_stats]
    if not all(headers):
        return [None] * len(headers)
    shots: list[object] = []
    for keys in _SHOT_KEYS:
        shots = [tuple(header[key] for key in keys) for header in headers]
        if len(set(shots)) > 1:
            break
    return shots


def _scaled(value: float, scalar: int) -> float:
    return value * (scalar or 1) if scalar >= 0 else value / -scalar


def _trace_header(stats: Any) -> Any:
    return (stats.get("segy") or stats.get("su") or {}).get("trace_header")


def header_position(stats: Any, file_header: Any) -> Position | None:
    """Where the header puts the sensor, or None if it does not say or makes no sense."""
    try:
        position = _position(stats, file_header)
    except (AttributeError, KeyError, IndexError, TypeError, ValueError):
        return None
    if position is None or not math.isfinite(position.x + position.y):
        return None
    if position.geographic and (abs(position.y) > 90 or abs(position.x) > 360):
        return None
    return position


def _position(stats: Any, file_header: Any) -> Position | None:
    if "seg2" in stats:
        scale = _SEG2_METRES.get(str(stats.seg2.get("UNITS")).upper(), 1.0)
        values = [float(value) * scale for value in stats.seg2.RECEIVER_LOCATION.split()]
        return Position(values[0], values[1] if len(values) > 1 else 0.0)
    if header := _trace_header(stats):
        feet = file_header is not None and file_header.measurement_system == 2
        return _segy_position(header, feet)
    if "ah" in stats:
        return Position(float(stats.ah.station.longitude), float(stats.ah.station.latitude), True)
    if header := stats.get("sac") or stats.get("knet"):
        return Position(float(header.stlo), float(header.stla), True)
    return None


def _segy_position(header: Any, feet: bool) -> Position:
    x, y = (
        _scaled(value, header.scalar_to_be_applied_to_all_coordinates)
        for value in (header.group_coordinate_x, header.group_coordinate_y)
    )
    if per_degree := _SEGY_PER_DEGREE.get(header.coordinate_units):
        return Position(x / per_degree, y / per_degree, True)
    if header.coordinate_units == _SEGY_DEGREES_MINUTES_SECONDS:
        return Position(_degrees(x), _degrees(y), True)
    scale = _SEG2_METRES["FEET"] if feet else 1.0
    return Position(x * scale, y * scale)


def _degrees(packed: float) -> float:
    """Degrees from ±DDDMMSS.ss."""
    degrees, rest = divmod(abs(packed), 10_000)
    minutes, seconds = divmod(rest, 100)
    return math.copysign(degrees + minutes / 60 + seconds / 3600, packed)
