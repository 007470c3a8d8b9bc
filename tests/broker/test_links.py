"""Each impairment against its parameters. The seeds are fixed; bounds are four standard errors."""

import gzip
import hashlib
import math
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from broker.errors import SettingsError
from broker.links import Link, LinkSpec, read_loss_traces

PACKETS = 20_000
DATA = bytes(25)


def read_loss_trace(path, notes=None):
    (trace,) = read_loss_traces(path, notes).values()
    return trace


def make(seed=1, **settings):
    return Link(LinkSpec(**settings), seed, "a", "b")


def send(link, count=PACKETS, gap=1.0):
    return [link.carry(DATA, number * gap) for number in range(count)]


def losses(link, count=PACKETS, gap=1.0):
    return [not copies for copies in send(link, count, gap)]


def bursts(lost):
    return np.array([len(list(run)) for is_lost, run in groupby(lost) if is_lost])


def near(share, count=PACKETS):
    return pytest.approx(share, abs=4 * math.sqrt(share * (1 - share) / count))


def test_the_default_link_changes_nothing():
    assert send(make(), 100) == [[(float(number), DATA)] for number in range(100)]


@pytest.mark.parametrize("loss", [0.0, 0.02, 0.5, 1.0])
def test_independent_loss(loss):
    lost = np.array(losses(make(loss=loss)))
    assert lost.mean() == near(loss)
    assert (lost[1:] & lost[:-1]).mean() == near(loss**2, PACKETS / 2)


@pytest.mark.parametrize(("loss", "burst"), [(0.1, 9), (0.4, 3), (0.5, 1), (0.9, 9)])
def test_gilbert_elliott_has_its_mean_and_geometric_bursts(loss, burst):
    lost = losses(make(loss=loss, burst=burst))
    lengths = bursts(lost)
    assert np.mean(lost) == near(loss, PACKETS / (2 * burst))
    error = math.sqrt(burst * (burst - 1) / len(lengths))
    assert lengths.mean() == pytest.approx(burst, abs=4 * error)
    assert np.mean(lengths == 1) == near(1 / burst, len(lengths))


def test_gilbert_elliott_starts_stationary_and_has_both_extremes():
    first = [losses(make(seed, loss=0.3, burst=50), 1)[0] for seed in range(3000)]
    assert np.mean(first) == near(0.3, 3000)
    assert all(losses(make(loss=1, burst=2), 100)) and not any(losses(make(burst=2), 100))


def test_an_impossible_burst_says_what_would_work():
    with pytest.raises(ValueError, match=r"burst of at least 4, or a loss of at most 0\.666"):
        LinkSpec(loss=0.8, burst=2)
    LinkSpec(loss=0.8, burst=4)


@pytest.mark.parametrize(
    ("key", "value"),
    [("loss", 1.1), ("corrupt", math.nan), ("rate", -1), ("burst", 0), ("trace", ())],
)
def test_values_out_of_range_are_named(key, value):
    with pytest.raises(ValueError, match=key):
        LinkSpec(**{key: value})


def test_a_trace_cycles():
    assert losses(make(trace=(True, False, False), loss=1), 7) == [True, False, False] * 2 + [True]


def test_jitter_is_uniform_around_the_delay_and_keeps_order():
    times = [copies[0][0] for copies in send(make(delay=0.3, jitter=0.1))]
    delays = np.array(times) - np.arange(PACKETS)
    shares = np.histogram(delays, 4, (0.2, 0.4))[0] / PACKETS
    assert shares.sum() == pytest.approx(1) and list(shares) == [near(0.25)] * 4
    crowded = [copies[0][0] for copies in send(make(jitter=0.1), 1000, gap=0.001)]
    assert crowded == sorted(crowded) and all(np.array(crowded) >= np.arange(1000) * 0.001)


@pytest.mark.parametrize("queue", [0, 3])
def test_a_burst_fills_the_queue_and_leaves_at_the_rate(queue):
    link = make(rate=8 * len(DATA), queue=queue, delay=0.5)
    times = [due for copies in send(link, 10, gap=0) for due, _ in copies]
    assert times == [number + 1.5 for number in range(queue + 1)]
    assert link.counts.overflowed == 9 - queue
    assert link.carry(DATA, 100) == [(101.5, DATA)]


def test_overload_is_cut_to_the_rate_and_rate_zero_passes_nothing():
    link = make(rate=50, queue=5)
    send(link)
    assert 8 * link.counts.delivered_bytes / PACKETS == pytest.approx(50, rel=0.002)
    assert all(losses(make(rate=0), 10))


def test_duplication():
    sent = send(make(duplicate=0.2))
    assert np.mean([len(copies) - 1 for copies in sent]) == near(0.2)


def test_reordered_packets_are_overtaken():
    link = make(reorder=0.1, reorder_delay=2.5)
    times = np.array([copies[0][0] for copies in send(link)])
    assert set(times - np.arange(PACKETS)) == {0, 2.5}
    assert link.counts.reordered / PACKETS == near(0.1)
    assert np.mean(np.diff(times) < 0) == near(0.1 * 0.9)


def test_corruption_flips_one_bit_anywhere():
    link = make(corrupt=0.3)
    damage = [bits for copies in send(link) if (bits := int.from_bytes(copies[0][1]))]
    assert len(damage) == link.counts.corrupted and len(damage) / PACKETS == near(0.3)
    assert set(damage) == {1 << bit for bit in range(8 * len(DATA))}
    assert make(corrupt=1).carry(b"", 0) == [(0, b"")]


def test_loss_depends_on_neither_time_nor_other_impairments():
    plain = losses(make(loss=0.3, burst=4), 2000)
    busy = make(loss=0.3, burst=4, jitter=1, duplicate=0.5, reorder=0.5, corrupt=0.5, rate=1e9)
    assert losses(busy, 2000, gap=0.01) == plain
    alone, mixed = (send(make(duplicate=0.5, loss=loss), 2000) for loss in (0, 0.5))
    assert all(both in ([], one) for one, both in zip(alone, mixed, strict=True))
    assert np.mean([len(copies) == 2 for copies in mixed]) == near(0.25, 2000)


def test_patterns_follow_seed_and_direction_in_any_process():
    spec = LinkSpec(loss=0.5)
    links = [(0, "a", "b"), (1, "a", "b"), (0, "b", "a"), (0, "ab", "")]
    patterns = [tuple(losses(Link(spec, *link), 64)) for link in links]
    assert len(set(patterns)) == len(links)
    draws = (hashlib.blake2s(b"(0, 'a', 'b')%d" % number).digest() for number in range(64))
    assert patterns[0] == tuple(draw[3] < 128 for draw in draws)


def test_a_cut_leaves_the_pattern_after_it_unchanged():
    expected = losses(make(loss=0.4, burst=5), 300)
    spec = LinkSpec(loss=0.4, burst=5)
    changes = [(100, replace(spec, cut=True)), (200, spec), (300, LinkSpec())]
    link = Link(spec, 1, "a", "b", changes)
    assert losses(link, 400) == expected[:100] + [True] * 100 + expected[200:] + [False] * 100
    assert link.counts.cut == 100


def test_every_packet_is_accounted_for():
    link = make(loss=0.2, duplicate=0.2, rate=150, queue=2)
    delivered = sum(map(len, send(link, 2000)))
    counts = link.counts
    assert min(counts.lost, counts.overflowed, counts.duplicated) > 0
    assert (
        delivered == counts.delivered == 2000 - counts.lost - counts.overflowed + counts.duplicated
    )
    assert (counts.arrived_bytes, counts.delivered_bytes) == (2000 * 25, delivered * 25)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "lost frames\n0\n1\n1\n0",
        "My trace\n0 1 1 0",
        "0110",
        "# café\r\n0,1\r\n\r\n1;0, # end",
        '"0"\t"1"\r1 0',
        "0.0\n1.00e+00\n1.\n0E+00",
    ],
)
def test_traces_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "trace").write_bytes(text.encode(encoding))
    assert read_loss_trace(tmp_path / "trace") == (False, True, True, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n0.1", "line 2"),
        ("lost\nNaN\n1", "line 2"),
        ("received\n1\n0", "suggests that 1 means delivered"),
        ("received\n-\n1\n0", "suggests that 1 means delivered"),
        ("#", "no packets"),
        ("0\n#N/A\n1", "line 2"),
        ("a,b\n0,1\n1\n1,1", "line 3: it has 1 values"),
        ("a,b\n0,n/a\n1,1\n0,0", 'line 2, column "b"'),
        ("a,b\n0,\n1,1\n0,0", 'line 2, column "b"'),
        ("0;0\n1;1\n10;0\n0;0", 'line 3, column "1"'),
        ("a,b\n5,6\n7,8", "none of its 2 columns"),
        ('{"node_count": 2}\ndatetime,src', 'topology = "k7"'),
        ("PK\3\4\0\0", r"^[ -~]*is binary[ -~]*$"),
    ],
)
def test_bad_traces_are_named(tmp_path, text, message):
    with pytest.raises(SettingsError, match="cannot read"):
        read_loss_trace(tmp_path / "trace")
    (tmp_path / "trace").write_text(text)
    with pytest.raises(SettingsError, match=message):
        read_loss_trace(tmp_path / "trace")


@pytest.mark.parametrize(
    ("text", "headings"),
    [
        ("0 1\n1  1\n0 0", ["1", "2"]),
        ("n,west,east\n0,0,1\n1,1,1\n2,0,0", ["west", "east"]),
        ('Site 4\n"at";"a b";c\ns;-;-\n9:00;0,0;1,0\n9:01;1,0;1,0\n9:02;0,0;0,0', ["a b", "c"]),
        ("time,0,1\n.5,0,1\n.6,1,1\n.7,0,0", ["0", "1"]),
        ("port\tlost_a\tlost_b\n1\t0\t1\n1\t1\t1\n1\t0\t0", ["lost_a", "lost_b"]),
        ("Mon,0,1\nTue,1,1\nWed,0,0", ["2", "3"]),
    ],
)
def test_a_table_gives_its_columns_of_losses(tmp_path, text, headings):
    (tmp_path / "trace").write_text(text)
    columns = [(False, True, False), (True, True, False)]
    assert read_loss_traces(tmp_path / "trace") == dict(zip(headings, columns, strict=True))


def test_fades_last_their_time_whatever_is_sent():
    lost = np.array([not copies for copies in send(make(loss=0.3, burst_time=0.5), gap=0.05)])
    assert lost.mean() == pytest.approx(0.3, abs=0.03)
    for lag in (1, 7, 20):
        correlation = np.corrcoef(lost[lag:], lost[:-lag])[0, 1]
        assert correlation == pytest.approx(math.exp(-lag * 0.05 / (0.5 * 0.7)), abs=0.04)
    # A link that starts late and carries little meets the same fades, and another seed does not.
    for seed in (1, 2):
        link = make(seed, loss=0.3, burst_time=0.5)
        sparse = [not link.carry(DATA, number * 0.05) for number in range(9000, PACKETS, 37)]
        assert (sparse == lost[9000::37].tolist()) == (seed == 1)


def test_each_frame_meets_the_fades_at_its_own_time():
    for fade, expected in ((1e-4, 1 - 0.8**5), (3.0, 0.2)):
        link = make(loss=0.2, burst_time=fade, mtu=5, rate=8000)
        lost = [not copies for copies in send(link, 2000, gap=10.0)]
        assert np.mean(lost) == pytest.approx(expected, abs=0.03)


def test_a_ragged_trace_is_read_in_order_with_a_note(tmp_path):
    for text, doubts in [("0 1 1\n0 1 1\n0 1", 1), ("011\n011\n01", 0), ("0,1,1,0,1,1,0,1", 0)]:
        (tmp_path / "trace").write_text(text)
        notes = []
        assert read_loss_trace(tmp_path / "trace", notes) == ((False, True, True) * 3)[:8]
        assert len(notes) == doubts


def test_a_gzipped_trace_is_read_unless_it_is_damaged_or_too_large(tmp_path, monkeypatch):
    packed = gzip.compress(b"0\n1\n" * 100)
    (path := tmp_path / "trace.gz").write_bytes(packed)
    assert read_loss_trace(path) == (False, True) * 100
    with monkeypatch.context() as patch, pytest.raises(SettingsError, match="at most"):
        patch.setattr("broker.text.MAX_FILE_BYTES", 399)
        read_loss_trace(path)
    path.write_bytes(packed[:-9])
    with pytest.raises(SettingsError, match="cut short"):
        read_loss_trace(path)


def test_a_trace_offset_turns_the_trace_by_seed_and_link():
    spec = LinkSpec(trace=(True,) + (False,) * 499, trace_offset=True)

    def lost_packet(*identity):
        link = Link(spec, *identity)
        (number,) = (n for n in range(500) if not link.carry(b"x", n))
        return number

    identities = [(1, "a", "b"), (2, "a", "b"), (1, "b", "a"), (1, "c", "b")]
    assert len({lost_packet(*identity) for identity in identities}) == 4
    assert lost_packet(1, "a", "b") == lost_packet(1, "a", "b")
