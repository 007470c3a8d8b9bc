"""Fill the kernel cache for one kind of field. Usage: precompile.py prime|binary"""

import sys

from gfcore import make_field, video
from gfcore.decoders import model
from gfcore.sources import adaptive, embedded

if __name__ == "__main__":
    field = make_field(sys.argv[1], 10)
    model.warm_up(field)
    if sys.argv[1] == "binary":
        video.warm_up(field)
    else:
        adaptive.warm_up(field)
        embedded.warm_up(True)
