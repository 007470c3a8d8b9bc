"""The WAV that ObsPy does not read: 24-bit, floating-point, extensible and 64-bit files."""

import struct
from pathlib import Path

from launch.readers.errors import blamed_on
from launch.readers.segments import Codes, Segment


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"


def read_wav(path: Path, shown: Path) -> list[Segment]:
    """A segment for each channel, of the numbers that the file stores."""
    from scipy.io import wavfile

    with blamed_on(shown, "if it is whole, convert it to PCM or floating-point WAV"):
        rate, data = wavfile.read(path)
        data = data.reshape(len(data), -1)
        if data.dtype.kind == "i":
            # SciPy puts a 24-bit sample at the top of 32 bits.
            data = data >> 8 * (data.itemsize - _frame_bytes(path) // data.shape[1])
    return [Segment(Codes(), 0, float(rate), column, shown, gather=True) for column in data.T]


def _frame_bytes(path: Path) -> int:
    with path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        while True:
            name, size = struct.unpack(order + "4sI", file.read(8))
            if name == b"fmt ":
                return int(struct.unpack(order + "12xH", file.read(14))[0])
            file.seek(size + size % 2, 1)
