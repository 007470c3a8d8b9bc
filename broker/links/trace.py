"""Loss traces on disk."""

import re
from pathlib import Path

from broker.errors import SettingsError
from broker.text import read_lines

_WORD = re.compile(r"""[^\s,;"']+""")
_FLAGS = re.compile(r"([01]+)(?:\.0*(?:[eE][+-]?0+)?)?")


def read_loss_trace(path: Path | str) -> tuple[bool, ...]:
    """Read a text file of 0 (delivered) and 1 (lost), a digit for each packet.

    Digits may be run together or parted by spaces, commas, semicolons or line ends, and may be
    written as floats (`1.0`). `#` starts a comment.
    """
    trace: list[bool] = []
    for number, line in enumerate(read_lines(Path(path), "loss trace"), 1):
        for word in _WORD.findall(line.partition("#")[0]):
            flags = _FLAGS.fullmatch(word)
            if flags is None:
                raise SettingsError(
                    f"{path} line {number}: {word[:20]!r} is neither 0 (delivered) nor 1 (lost); "
                    "start a heading or comment with #"
                )
            trace.extend(digit == "1" for digit in flags[1])
    if not trace:
        raise SettingsError(f"{path}: no packets; write 0 for each one delivered, 1 for each lost")
    return tuple(trace)
