import pytest

from launch.live.fetching import Fetching
from launch.live.source import Heartbeat, Pacer


@pytest.mark.parametrize(
    ("connects", "fetches", "reached"), [(3, 4, 4 * 97), (0, 50, 1000), (0, 1, 950), (999, 0, 950)]
)
def test_the_clock_waits_for_a_slow_backlog_but_not_for_late_or_silent_stations(
    connects, fetches, reached
):
    pacer = Pacer(speed=1.0, catch_up_rate=10.0, slack=5.0, end=1e9)
    pace, fetching = pacer.paused(0.0, 0.0), Fetching(pacer, 0.0, 0.0)
    for now in (step / 10 for step in range(1000)):
        clock, marks = pace.reading(now), [fetches * (now - connects)] * (now > connects)
        own = fetching.heartbeat(Heartbeat.of(clock, marks, False), now)
        pace = pacer.revised(pace, now, [own, Heartbeat.of(clock, [5000.0] * 2, False)]) or pace
    assert pace.reading(100.0) == pytest.approx(reached, rel=0.06)
