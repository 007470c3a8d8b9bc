"""Coverage-guided fuzzing of the embedded code's decoder. It is not part of the test suite.

    pip install -e ".[fuzz]"
    python tests/fuzz_embedded.py -max_total_time=600 -timeout=10

Kernels run as plain Python, so that coverage reaches into them and every index is checked. Any
exception is a finding, and so is a window of the wrong shape or outside 32 bits.
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

BOUNDARIES = (6, 20)


def decode(data):
    """The first byte is the window's length and whether it is counts; the rest is the string."""
    import numpy as np

    from gfcore.sources.embedded import EmbeddedCode

    if not data:
        return
    code, samples = EmbeddedCode(BOUNDARIES, counts=bool(data[0] & 1)), 1 + data[0] // 4
    for decoded in (code.decode(data[1:], samples, 3), code.decode_prefix(data[1:], samples)):
        if decoded is not None:
            assert decoded.samples.shape == (samples,)
            peak = np.abs(np.nan_to_num(decoded.samples, posinf=np.inf, neginf=np.inf)).max()
            assert peak <= 2**31 if code.counts else np.isfinite(peak)


def seeds():
    import numpy as np

    from gfcore.sources.embedded import EmbeddedCode

    t = np.arange(41.0)
    for window in (t**3 % 101, t**2, np.rint(1e9 * np.sin(t)), np.where(t % 9, t, np.nan)):
        for counts in (False, True):
            yield bytes([160 + counts]) + EmbeddedCode(BOUNDARIES, counts).encode(window)


def main():
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    import atheris

    with atheris.instrument_imports(include=["gfcore.sources.embedded"]):
        import gfcore.sources.embedded  # noqa: F401
    with TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *sys.argv[1:]], decode)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
