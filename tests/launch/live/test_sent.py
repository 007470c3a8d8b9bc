from contextlib import closing

import numpy as np

from launch.live.discovery import Stream
from launch.live.manifest import live_manifest
from launch.live.ring import Ring
from launch.live.sent import SentWindows
from launch.live.windows import Piece
from launch.scenario.loading import load_scenario
from nodes.wire.quality import Quality


def test_a_restarted_host_gives_the_windows_that_it_gave_before(tmp_path):
    scenario = load_scenario({"source": {"seedlink": "18000"}, "coding": {"window": 100}})
    manifest, _ = live_manifest(scenario, [Stream(id="XX.A..HHZ", rate=100)])
    ring, path = Ring(-1, manifest, {"A": 0}, slots=3), tmp_path / "sent"

    def host(value, quality, *generations):
        pieces = [Piece("A", 100 * number, np.full(100, value), quality) for number in generations]
        with closing(SentWindows(path, ring)) as sent:
            return [(piece.samples[-1], piece.quality) for piece in sent.first_versions(pieces)]

    clipped, good = Quality(2, 40), Quality(0, 100)
    assert host(1.0, clipped, 0, 1) == [(1, clipped)] * 2
    assert host(2.0, None, 1, 2, 3) == [(1, clipped), (2, None), (2, None)]
    # A power cut tears the last window in the file.
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    assert host(3.0, good, 2, 3) == [(3, good), (2, None)]
