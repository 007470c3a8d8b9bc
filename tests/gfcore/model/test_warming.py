import subprocess
import sys

SCRIPT = """
import sys
import numpy as np
import gfcore
from gfcore.decoders.model import warm_up

def signatures():
    modules = [module for name, module in sys.modules.items() if "decoders.model." in name]
    members = [pair for module in modules for pair in vars(module).items()]
    return {(name, len(f.signatures)) for name, f in members if hasattr(f, "signatures")}

rng = np.random.default_rng(0)
for kind in ("prime", "binary"):
    field = gfcore.make_field(kind, 8)
    warm_up(field)
    before = signatures()
    assert any(count for _, count in before)
    for spread in (2, 100):
        windows, rows = 128 + rng.integers(-spread, spread, (6, 40)), field.random(rng, (4, 6))
        rows[0] = np.eye(6)[0]
        gfcore.decode(field, rows, gfcore.encode(field, rows, windows))
    assert signatures() == before, signatures() - before
"""


def test_decoding_needs_no_kernel_that_warming_up_left_out():
    # A process of its own, as other tests have loaded kernels into this one.
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
