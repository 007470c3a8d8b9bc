"""Parses the miniSEED records that stations send."""

import math
from dataclasses import dataclass

import numpy as np

from gfcore.arrays import Floats
from launch.readers.access import MAX_RATE, MIN_RATE

#: Rates this close are one rate: digitisers write the rate that they measure against GPS.
RATE_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class DataRecord:
    #: NET.STA.LOC.CHA
    id: str
    start_ns: int
    rate: float
    #: (L,), with NaN for any sample that is not finite.
    samples: Floats
    #: Whether the record holds integers.
    integer: bool = True


def read_record(payload: bytes) -> DataRecord | None:
    """The waveform in a miniSEED 2 or 3 record; None for a log, or anything that cannot be read."""
    # It is slow to import, and runs of recordings have no use for it.
    import pymseed

    try:
        record = pymseed.MS3Record.parse(payload, unpack_data=True)
        network, station, location, channel = pymseed.sourceid2nslc(record.sourceid)
        if record.sampletype not in ("i", "f", "d") or not record.numsamples:
            return None
        samples = record.np_datasamples.astype(float)
    except (pymseed.PymseedError, ValueError):
        return None
    if not MIN_RATE <= record.samprate <= MAX_RATE:
        return None
    integer = record.sampletype == "i"
    if not integer:
        samples[np.isinf(samples)] = math.nan
    # A channel code of fewer than three letters comes back with the separators of a source id.
    name = ".".join((network, station, location, channel.replace("_", "")))
    return DataRecord(name, record.starttime, record.samprate, samples, integer)


def same_rate(one: float, other: float) -> bool:
    return abs(one / other - 1) <= RATE_TOLERANCE
