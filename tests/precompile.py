"""Fill the kernel cache for one kind of field. Usage: precompile.py prime|binary"""

import sys

from gfcore import make_field, video
from gfcore.decoders import model
from gfcore.sources import adaptive, embedded

if __name__ == "__main__":
    # Symbols of one, two and four bytes.
    for bits in (4, 10, 20) if sys.argv[1] == "prime" else (8, 10):
        make_field(sys.argv[1], bits).load_kernels()
    field = make_field(sys.argv[1], 10)
    model.warm_up(field)
    if sys.argv[1] == "binary":
        video.warm_up(field)
    else:
        adaptive.warm_up(field)
        embedded.warm_up(True)
