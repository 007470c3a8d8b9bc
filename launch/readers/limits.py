"""Sizes past which a source is refused. `docs/your-own-data.md` states them.

The limits on sensors and pixels also bound a manifest, so they are in `nodes.wire.manifest`.
"""

#: Sensors times samples on the grid, gaps included: 2 GiB of float64.
MAX_SAMPLES = 2**28
#: Samples held from all files before the selection is complete.
MAX_SAMPLES_READ = 2**29
MAX_FILES = 100_000
#: One waveform file, or all that one archive unpacks to.
MAX_FILE_BYTES = 2**30
#: Text costs some twenty times its size in memory while it is parsed.
MAX_TEXT_BYTES = 2**27
MAX_FRAME_SIDE = 8192
MAX_FRAMES = 2**20
#: In Hz. Wide of any recorder: a rate outside comes from a damaged header.
MIN_RATE, MAX_RATE = 1e-6, 1e9
