"""Run the demo with an empty kernel cache, as on a fresh install, and check its result.

Compiling takes too long for the test suite, so `.ci/run` calls it.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

WINDOWS, SNR_DB = 510, 41.5

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            [sys.executable, "-m", "gfmesh", "run", "--out", "first"],
            cwd=scratch,
            env=os.environ | {"NUMBA_CACHE_DIR": str(Path(scratch, "kernels"))},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        print(said := done.stdout, end="")
        assert done.returncode == 0
        summary = json.loads(Path(scratch, "first", "summary.json").read_text())
    assert "Compiling kernels" in said.partition("nodes are up")[0], "the cache was not empty"
    assert "after the clock started" not in said, "a warm-up leaves out a kernel"
    receiver = summary["receivers"]["receiver"]
    assert receiver["status"]["exact"] + receiver["status"]["verified"] == WINDOWS
    assert round(receiver["snr_db"], 1) == SNR_DB
