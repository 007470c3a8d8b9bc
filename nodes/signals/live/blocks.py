"""The samples of one miniSEED record."""

import math
from dataclasses import dataclass

import numpy as np
from pymseed import MS3Record, PymseedError, sourceid2nslc

from gfcore.arrays import Floats
from nodes.signals.limits import MAX_RATE, MIN_RATE

#: Rates this close are one rate: digitisers write the rate that they measure against GPS.
RATE_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Block:
    #: NET.STA.LOC.CHA
    id: str
    start_ns: int
    rate: float
    #: (L,), with NaN for any that is not finite.
    samples: Floats
    #: Whether the record holds integers.
    whole: bool = True


def read_block(payload: bytes) -> Block | None:
    """The waveform in a miniSEED 2 or 3 record; None for a log, or anything that cannot be read."""
    try:
        record = MS3Record.parse(payload, unpack_data=True)
        codes = sourceid2nslc(record.sourceid)
        if record.sampletype not in ("i", "f", "d") or not record.numsamples:
            return None
        samples = record.np_datasamples.astype(float)
    except (PymseedError, ValueError):
        return None
    if not MIN_RATE <= record.samprate <= MAX_RATE:
        return None
    whole = record.sampletype == "i"
    if not whole:
        samples[np.isinf(samples)] = math.nan
    network, station, location, channel = codes
    # A channel code of fewer than three letters comes back with the separators of a source id.
    name = ".".join((network, station, location, channel.replace("_", "")))
    return Block(name, record.starttime, record.samprate, samples, whole)


def same_rate(one: float, other: float) -> bool:
    return abs(one / other - 1) <= RATE_TOLERANCE
