import io

import numpy as np

from launch.live.player import Player
from launch.readers.recording import Channel, Recording
from nodes.seedlink.ring import Ring

CHANNELS = tuple(
    Channel(f"XX.{name}..Z", name, f"XX.{name}..Z", first, 25 - first, start_ns)
    for name, first, start_ns in [("A", 0, 10**9), ("B", 5, 1_520_000_000)]
)
SAMPLES = np.array([np.arange(25.0), [*[np.nan] * 5, *np.arange(20) / 2]])
RECORDING = Recording(CHANNELS, SAMPLES, 10.0, np.zeros((2, 2)), ())


def test_a_repeated_recording_goes_on_without_a_break_and_keeps_its_stations_offsets():
    counts, floats = Player(RECORDING, 0, repeat=True).windows(2)
    assert counts.samples.tolist() == [*range(20, 25), *range(5)]
    assert (counts.start_ns, floats.start_ns) == (2 * 10**9, 2_020_000_000)
    assert (counts.whole, floats.whole) == (True, False)


async def test_played_once_it_keeps_its_dates_and_ends(array):
    player = Player(RECORDING)
    ring = Ring(player.ids, io.BytesIO(), 16)
    async with array.serve(ring) as server:
        await player.play(server, speed=1e6)
    held = ring.entries(0, ring.head)
    assert (held.start_ns.min(), held.end_ns.max(), len(held.stream)) == (10**9, 3_520_000_000, 6)
