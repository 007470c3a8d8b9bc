import runpy
from pathlib import Path

import numpy as np
import obspy
import pytest
from scipy.signal import butter, sosfiltfilt

import launch
from gfcore import Digest, Equations, Sources, Status, encode, make_decoder, make_field
from gfcore.elimination import eliminate
from gfcore.rlnc import draw_independent
from gfcore.sources.adaptive import AdaptiveDecoder, AdaptiveRange, fitting
from gfcore.sources.adaptive.allowance import MEAN_COST, Allowance

PRIME = make_field("prime", 10)
FAMILIES = runpy.run_path(str(Path(__file__).with_name("signal_families.py")))["FAMILIES"]
SHAPES = {
    "noise": lambda rng, t: rng.normal(size=len(t)),
    "zeros": lambda rng, t: 0.0 * t,
    "constant": lambda rng, t: 0.0 * t + 0.7,
    "ramp": lambda rng, t: t + 1.0,
    "sine": lambda rng, t: np.sin(t / 9),
    "square": lambda rng, t: np.sign(np.sin(t / 7)),
    "wander": lambda rng, t: rng.normal(size=len(t)).cumsum().cumsum(),
    "spikes": lambda rng, t: rng.standard_cauchy(len(t)) ** 3,
    "onset": lambda rng, t: (t > 0.6 * len(t)) * np.sin(t / 3),
    "wild": lambda rng, t: rng.normal(size=len(t)) * 10 ** rng.uniform(-12, 0, len(t))[t // 20],
}


@pytest.fixture(scope="module")
def brady():
    """The bundled recording: (30, 5000). The earthquake's S wave is in windows 9 and 10."""
    stream = obspy.read(Path(launch.__file__).parent / "bundled" / "brady" / "brady.mseed")
    return np.array([trace.data for trace in stream], float)


class Cluster:
    """Sensors on a line, and their receiver."""

    def __init__(self, count, share, field=PRIME, decoder="model"):
        self.scale, self.rng = AdaptiveRange(field, share, count), np.random.default_rng(1)
        positions = np.arange(count)[:, None] * np.array([5.0, 0.0])
        self.decoder = AdaptiveDecoder(self.scale, positions, lambda s: make_decoder(decoder, s))

    def symbols(self, window):
        return np.array([self.scale.encode(source, row) for source, row in enumerate(window)])

    def deliver(self, symbols, rows, generation=0):
        """`rows` is a rank or a matrix of coefficients."""
        field = self.scale.field
        if isinstance(rows, int):
            rows = draw_independent(field, self.rng, rows, len(symbols))
        basis = eliminate(field, rows, encode(field, rows, symbols))
        return self.decoder.decode(Equations.from_basis(basis, Digest()), generation)

    def send(self, window, rows=None, generation=0):
        rows = self.scale.rank if rows is None else rows
        restored = self.deliver(self.symbols(window), rows, generation)
        exact = np.array([status.bit_exact for status in restored.status])
        assert np.array_equal(np.isnan(restored.bounds), ~exact)
        assert (abs(restored.samples - window).max(axis=1)[exact] <= restored.bounds[exact]).all()
        return restored


def snr(signal, restored):
    centred = signal - signal.mean(axis=-1, keepdims=True)
    return 10 * np.log10((centred**2).sum() / ((signal - restored) ** 2).sum())


def round_trip(window, share=0.5):
    scale = AdaptiveRange(PRIME, share, 30)
    return scale.restore(3, scale.encode(3, window))


@pytest.mark.parametrize("shape", SHAPES)
def test_nothing_clips_and_the_bound_holds(shape):
    rng = np.random.default_rng(list(SHAPES).index(shape))
    fields = [make_field("binary", 1), make_field("binary", 8), make_field("prime", 31), PRIME]
    for _ in range(40):
        field, length = fields[rng.integers(4)], rng.choice([1, 2, 5, 21, 100, 300, 700])
        scale = AdaptiveRange(field, rng.choice([0.05, 0.5, 1]), int(rng.choice([1, 2, 9, 64])))
        window = SHAPES[shape](rng, np.arange(length))
        window = window / max(abs(window).max(), 1e-300) + rng.choice([0, 1e3, -1e9, 1e15])
        window *= rng.choice([1, 1e4, 1e-9, 1e-320, 1e290])
        window = np.rint(window) if rng.random() < 0.3 else window
        symbols = scale.encode(0, window)
        assert len(symbols) == scale.payload_length(length)
        assert symbols.min() >= 0 and symbols.max() < 1 << field.bits
        restored, bound = scale.restore(0, symbols)
        assert abs(restored - window).max() <= bound


@pytest.mark.parametrize("family", FAMILIES)
def test_no_window_is_worse_than_with_no_predictor_or_overloads_its_rank(family, monkeypatch):
    rng = np.random.default_rng(list(FAMILIES).index(family))
    # Every rank that 30 sensors can be asked for at 10 bits, and then other fields and clusters.
    settings = [(PRIME, rank / 30, 30) for rank in range(7, 31)]
    settings += [(make_field("binary", bits), 1, 30) for bits in (3, 4, 8)]
    settings += [(make_field("prime", 16), 0.4, count) for count in (4, 9, 64)]
    for field, share, count in settings:
        window = FAMILIES[family](rng, rng.choice([100, 300]))
        scale, allowance = AdaptiveRange(field, share, count), Allowance.of(field, share, count)
        symbols = scale.encode(0, window)
        restored, bound = scale.restore(0, symbols)
        with monkeypatch.context() as patch:
            patch.setattr(fitting, "_ORDER", 0)
            plain, _ = scale.restore(0, scale.encode(0, window))
        assert np.linalg.norm(restored - window) <= np.linalg.norm(plain - window) * (1 + 1e-9)
        assert abs(restored - window).max() <= bound
        # The header's digits are not budgeted, and may be dearer than the errors.
        costs = np.exp(allowance.tilt * (symbols - allowance.centre) ** 2.0)
        assert costs.mean() < 1.1 * MEAN_COST


@pytest.mark.parametrize("share", [0.25, 0.4, 0.5, 2 / 3])
def test_a_filtered_recording_is_no_worse_than_the_unfiltered_one(brady, share):
    def snrs(signals):
        return [
            snr(one, round_trip(one, share)[0]) for one in signals[0, 1500:3900].reshape(-1, 300)
        ]

    unfiltered = snrs(brady[:1])
    for corner in (2, 5, 10, 15):
        filtered = snrs(sosfiltfilt(butter(4, corner, fs=100, output="sos"), brady[:1]))
        # The fallback alone would give less than the unfiltered recording has.
        assert np.median(filtered) > np.median(unfiltered) and min(filtered) > min(unfiltered)


@pytest.mark.parametrize("share", [0.25, 0.4, 2 / 3])
def test_a_signal_that_falls_silent_keeps_its_predictor(share):
    rng, gains = np.random.default_rng(0), []
    for end in range(110, 210, 10):
        white = rng.normal(size=300)
        pair = sosfiltfilt(butter(4, 0.1, output="sos"), white), white
        smooth, white = (one * (np.arange(300) < end) for one in pair)
        gains.append(
            snr(smooth, round_trip(smooth, share)[0]) - snr(white, round_trip(white, share)[0])
        )
    # The fallback would gain nothing over white noise. A cut from a peak gains little either way.
    assert np.median(gains) > 10


@pytest.mark.parametrize("share", [0.4, 2 / 3])
def test_every_family_returns_from_the_promised_rank(share):
    rng = np.random.default_rng(0)
    window = np.array([family(rng, 100) for family in [*FAMILIES.values()] * 2])
    assert set(Cluster(len(window), share).send(window).status) == {Status.VERIFIED}


def test_the_bound_is_tight(brady):
    restored, bound = round_trip(brady[0, 2700:3000])
    assert abs(restored - brady[0, 2700:3000]).max() > 0.8 * bound


@pytest.mark.parametrize("change", [lambda x: x + 2e9, lambda x: x * 1e-40, lambda x: x * 1e40])
def test_offset_and_scale_cost_next_to_nothing(brady, change):
    window = brady[0, 2700:3000] / brady[0, 2700:3000].std()
    plain = snr(window, round_trip(window)[0])
    assert snr(change(window), round_trip(change(window))[0]) > plain - 3 > 35


def test_the_quiet_before_an_onset_keeps_its_own_resolution():
    window = np.random.default_rng(0).normal(size=300) * np.repeat([1, 1e5], [200, 100])
    restored, _ = round_trip(window)
    assert snr(window[:200], restored[:200]) > 12 and snr(window, restored) > 22


@pytest.mark.parametrize("window", [np.random.default_rng(0).poisson(9, 300) - 2.0**30, [5.0] * 9])
def test_quiet_counts_come_back_unchanged(window):
    restored, bound = round_trip(np.array(window), share=2 / 3)
    assert bound == 0 and np.array_equal(restored, window)


@pytest.mark.parametrize("kind", ["prime", "binary"])
@pytest.mark.parametrize(("share", "least_db"), [(2 / 3, 50), (1 / 2, 40), (2 / 5, 32)])
def test_the_earthquake_returns_with_no_window_before_it(brady, kind, share, least_db):
    window = brady[:, 2700:3000]
    restored = Cluster(30, share, make_field(kind, 10)).send(window, round(30 * share))
    assert set(restored.status) == {Status.VERIFIED}
    assert snr(window, restored.samples) > least_db


@pytest.mark.parametrize(
    ("count", "share", "rank"),
    [(1, 0.5, 1), (2, 0.5, 2), (4, 0.5, 3), (9, 0.4, 3), (30, 0.666, 20), (64, 2 / 3, 42)],
)
def test_clusters_of_any_size_return_from_their_rank(count, share, rank):
    cluster = Cluster(count, share)
    assert cluster.scale.rank == rank
    window = np.random.default_rng(0).uniform(size=(count, 60))
    assert all(status.bit_exact for status in cluster.send(window).status)


@pytest.mark.parametrize("shape", ["noise", "spikes", "onset", "square"])
def test_sensors_that_all_burst_together_do_not_overload_a_column(shape):
    window = np.tile(SHAPES[shape](np.random.default_rng(0), np.arange(200)), (16, 1))
    assert set(Cluster(16, 1 / 2).send(window).status) == {Status.VERIFIED}


def test_the_digest_settles_a_column_whose_nearest_solution_is_wrong():
    # These rows cannot tell (3, 4, 5) from zero. The wrong solution looks convincing.
    rows, symbols = np.array([[4, 1028, 0], [0, 5, 1027]]), np.full((3, 60), 512)
    symbols[:, 30] += 2, 2, 3
    sources = Sources(np.zeros((3, 2)), np.full(3, 512.0), spread=2.0)
    basis = eliminate(PRIME, rows, encode(PRIME, rows, symbols))
    decoded = make_decoder("model", sources).decode(Equations.from_basis(basis, Digest()), 0)
    assert set(decoded.status) == {Status.VERIFIED} and np.array_equal(decoded.samples, symbols)


def test_a_failed_window_is_lost_until_a_mean_is_known_and_then_estimated(brady):
    cluster, window = Cluster(12, 2 / 3), brady[:12, :300] + 1e6
    first = cluster.send(window, 4)
    assert set(first.status) == {Status.LOST} and np.isnan(first.samples).all()
    cluster.send(window, generation=1)
    later = cluster.send(window, 4, generation=2)
    assert set(later.status) == {Status.ESTIMATED} and later.remark == "search failed"
    assert snr(window, later.samples) == pytest.approx(0, abs=0.01)


def test_an_unheard_sensor_is_estimated_from_its_neighbours(brady):
    cluster, windows = Cluster(9, 1), np.split(brady[:9, 2400:3300], 3, axis=1)
    cluster.send(windows[0], generation=0)
    cluster.send(windows[1], generation=1)
    restored = cluster.send(windows[2], np.delete(np.eye(9, dtype=int), 4, axis=0), generation=2)
    assert restored.status[4] is Status.ESTIMATED and restored.status[3] is Status.EXACT
    assert snr(windows[2][4], restored.samples[4]) > 3


@pytest.mark.parametrize("decoder", ["exact", "similarity", "mle"])
def test_other_decoders_restore_what_elimination_solves(brady, decoder):
    cluster = Cluster(3, 1, decoder=decoder)
    assert set(cluster.send(brady[:3, :50]).status) == {Status.EXACT}
    restored = cluster.send(brady[:3, 50:100], np.array([[1, 0, 0], [0, 1, 5]]), generation=1)
    assert restored.status[0] is Status.EXACT
    assert abs(np.nan_to_num(restored.samples)).max() < 2 * abs(brady[:3, :100]).max()


def test_symbols_that_no_sensor_made_are_lost_or_finite():
    cluster, rng = Cluster(64, 1), np.random.default_rng(0)
    symbols = rng.integers(0, 1031, (64, cluster.scale.payload_length(50)))
    restored = cluster.deliver(symbols, 64)
    lost = np.array([status is Status.LOST for status in restored.status])
    assert lost.any() and restored.remark == "unreadable side information"
    assert np.isfinite(restored.samples[~lost]).all()


def test_bad_input():
    scale = AdaptiveRange(PRIME, 0.5, 30)
    with pytest.raises(ValueError, match="bridge its gaps"):
        scale.encode(0, np.array([1.0, np.nan]))
    with pytest.raises(ValueError, match="no window has 5 symbols"):
        scale.samples_in(5)
    with pytest.raises(ValueError, match="rank_share must be above 0"):
        AdaptiveRange(PRIME, 0, 30)
