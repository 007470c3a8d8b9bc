"""Replies to `INFO`: SeisComP's XML, in miniSEED log records."""

from datetime import timedelta
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import NDArray

from nodes.seedlink.commands import SEQUENCES
from nodes.seedlink.ring import DAWN, DUSK, Ring
from nodes.signals.settings import EPOCH
from nodes.storage.miniseed import encode_text

#: ObsPy reads the version between " v" and the next space.
SOFTWARE = "SeedLink v3.1 (gfmesh)"
ORGANISATION = "gfmesh"

_LEVELS = ("ID", "CAPABILITIES", "STATIONS", "STREAMS")
_CAPABILITIES = (
    *("dialup", "multistation", "window-extraction"),
    *(f"info:{level.lower()}" for level in _LEVELS),
)


def info_frames(level: str, ring: Ring, started_ns: int) -> bytes:
    """The whole reply. For a level that is not served it is the identity, on the channel ERR."""
    root = Element(
        "seedlink", software=SOFTWARE, organization=ORGANISATION, started=_show(started_ns)
    )
    if level in ("CAPABILITIES", "ALL"):
        for name in _CAPABILITIES:
            SubElement(root, "capability", name=name)
    if level in ("STATIONS", "STREAMS", "ALL"):
        _add_stations(root, ring, with_streams=level != "STATIONS")
    channel = "INF" if level in (*_LEVELS, "ALL") else "ERR"
    text = b'<?xml version="1.0"?>' + tostring(root)
    *records, last = encode_text(f"SL.INFO..{channel}", started_ns, text)
    return b"".join(b"SLINFO *" + record for record in records) + b"SLINFO  " + last


def _add_stations(root: Element, ring: Ring, with_streams: bool) -> None:
    held = ring.entries(ring.oldest, ring.head)

    def extreme(pick: np.ufunc, values: NDArray[np.int64], none: int) -> list[int]:
        by_stream = np.full(len(ring.codes), none, np.int64)
        pick.at(by_stream, held.stream, values)
        return list(by_stream.tolist())

    firsts, lasts = extreme(np.minimum, held.sequence, DUSK), extreme(np.maximum, held.sequence, 0)
    starts, ends = extreme(np.minimum, held.start_ns, DUSK), extreme(np.maximum, held.end_ns, DAWN)
    for (network, name), streams in ring.stations.items():
        filled = [stream for stream in streams if lasts[stream]]
        station = SubElement(
            root,
            "station",
            name=name,
            network=network,
            description=f"{network}.{name}",
            begin_seq=f"{min((firsts[s] for s in filled), default=0) % SEQUENCES:06X}",
            end_seq=f"{max((lasts[s] for s in filled), default=0) % SEQUENCES:06X}",
            stream_check="enabled",
        )
        for stream in filled if with_streams else ():
            SubElement(
                station,
                "stream",
                location=ring.codes[stream][2],
                seedname=ring.codes[stream][3],
                type="D",
                begin_time=_show(starts[stream]),
                end_time=_show(ends[stream]),
                begin_recno=str(firsts[stream] % SEQUENCES),
                end_recno=str(lasts[stream] % SEQUENCES),
                gap_check="disabled",
            )


def _show(time_ns: int) -> str:
    return f"{EPOCH + timedelta(microseconds=time_ns // 1000):%Y/%m/%d %H:%M:%S.%f}"[:-2]
