from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

from gfcore.decoders.base import Status
from gfcore.sources.layers import Problem, design_for_bytes, design_for_packets, lane_count
from launch.api.arguments import Inputs
from launch.errors import ScenarioError
from launch.network.plan import make_plan
from launch.results.folder import RunFolder
from launch.runtime.simulator import simulate
from launch.scenario.loading import load_scenario
from launch.sources import read_original
from nodes.buffer import Buffer
from nodes.schemes import scheme_of
from nodes.specs import DecodeSpec
from nodes.storage.recorder import read_journal
from nodes.wire.messages import CodedPacket, Row

SIGNALS = np.rint(lfilter([40], [1, -1.7, 0.8], np.random.default_rng(3).normal(size=(8, 230))))
BASE = {"source.rate": 100.0, "coding.scheme": "layered", "coding.window": 100}
LISTED = {"coding.layers": [[2, 12], [4, 20], [8, 30]]}


def prepare(settings, signals=SIGNALS):
    inputs = Inputs({}, BASE | settings, waveforms=signals)
    scenario = load_scenario(inputs.scenario, inputs.settings)
    return scenario, read_original(scenario)


@pytest.fixture
def play(tmp_path_factory):
    def play(settings, signals=SIGNALS):
        """The receiver's results, its output, and each node's traffic."""
        scenario, original = prepare({"network": {"topology": "star"}} | settings, signals)
        folder = RunFolder.claim(tmp_path_factory.mktemp("run"), "")
        _, traffic = simulate(make_plan(scenario, original.manifest), original, folder)
        results = [result for (result,) in read_journal(folder.journal("receiver"))]
        results.sort(key=lambda result: result.generation)
        return results, np.hstack([result.samples for result in results]), traffic.nodes

    return play


def test_more_packets_are_never_worse_and_the_stated_error_is_true(play):
    before = np.full((3, 8), np.inf)
    for packets in (1, 2, 3, 4, 7, 8):
        results, output, _ = play(LISTED | {"receiver.max_rank": packets})
        parts = np.split((output - SIGNALS) ** 2, [100, 200], axis=1)
        errors = np.array([part.mean(axis=1) for part in parts])
        for result, error in zip(results, errors, strict=True):
            assert min(result.layers) == sum(packets >= need for need in (2, 4, 8))
            expected = {0: Status.LOST, 3: Status.EXACT}
            assert result.status == tuple(expected.get(n, Status.ESTIMATED) for n in result.layers)
            np.testing.assert_allclose(np.log10(result.errors), np.log10(error), atol=0.1)
        errors = np.nan_to_num(errors, nan=np.inf)
        assert (errors <= before).all()
        before = errors


def test_counts_of_32_bits_and_their_gaps_cross_a_lossy_mesh_unchanged(play):
    signals = SIGNALS + 2e9
    signals[1] = np.random.default_rng(0).integers(-(2**31), 2**31, 230)
    signals[2, 30:45] = signals[3, 100:200] = np.nan
    links = [{"from": "relay*", "loss": 0.3}]
    settings = {"coding.range": "counts", "relay.redundancy": 3.0}
    network = {"topology": "mesh", "relays": [2, 2], "links": links}
    results, output, _ = play(settings | {"network": network}, signals)
    np.testing.assert_array_equal(output, signals)
    assert {status for result in results for status in result.status} == {Status.EXACT}


def test_a_later_sample_changes_no_earlier_window(play):
    louder = SIGNALS * np.where(np.arange(230) < 200, 1, 1e6)
    np.testing.assert_array_equal(play({}, louder)[1][:, :200], play({}, SIGNALS[:, :200])[1])


def test_a_dead_sensor_costs_only_itself(play):
    settings = {"relay.budget_bytes": 3000, "coding.design_loss": 0.4}
    _, whole, sent = play(settings)
    name = next(iter(sent))
    results, output, fewer = play(settings | {"timeline": [{"action": "kill", "nodes": name}]})
    assert results[0].status == (Status.LOST, *[Status.EXACT] * 7)
    np.testing.assert_array_equal(output[1:], whole[1:])
    assert fewer["relay"].sent >= 0.95 * sent["relay"].sent
    assert sent["relay"].sent_bytes <= 3 * 3000


def test_counts_that_swell_do_not_crowd_out_the_first_layers(play):
    settings = {"coding.range": "counts", "relay.budget_bytes": 2500, "coding.design_loss": 0.3}
    designed = prepare(settings)[1].manifest.packets
    loud = np.rint(SIGNALS[:, :100] * 1e6 + SIGNALS[::-1, 100:200])
    (result,), _, sent = play(settings, loud)
    assert sent["relay"].sent >= designed and min(result.layers) >= 1
    (result,), _, _ = play(settings, np.rint(SIGNALS[:, :100] / 20))
    assert set(result.status) == {Status.EXACT}


@pytest.mark.parametrize("layers", [{"coding.design_loss": [0, 0.7]}, {"coding.layers": [[2, 12]]}])
def test_a_byte_budget_leaves_room_for_counts_to_be_lossless(play, layers):
    _, output, _ = play(layers | {"coding.range": "counts", "relay.budget_bytes": 2000})
    np.testing.assert_array_equal(output, SIGNALS)


def test_a_changed_byte_in_any_layer_is_not_called_exact():
    _, original = prepare({"coding.layers": [[8, 12], [8, 20]]})
    scheme = scheme_of(original.manifest, "run")
    (payload,) = scheme.encoder(original.manifest.traces[0].node)(SIGNALS[0, :100], 0)
    for damaged, status in ((None, Status.EXACT), (0, Status.LOST), (1, Status.LOST)):
        rows = [
            Row(n, np.eye(8, dtype=np.uint8)[0], b.copy()) for n, b in enumerate(payload.bodies)
        ]
        if damaged is not None:
            rows[damaged].body[8] ^= 1
        buffer = Buffer(scheme.field, scheme.lanes(0, 0))
        buffer.add(CodedPacket(0, 0, "relay", 0, tuple(rows), {}))
        assert scheme.decoder(DecodeSpec())({0: buffer}, 0)[0].status[0] is status


@pytest.mark.parametrize("sources", [1, 9, 30, 64])
@pytest.mark.parametrize("losses", [(0, 0), (0.3, 0.3), (0.1, 0.7), (0.95, 0.95)])
def test_a_design_fits_its_bytes(sources, losses):
    problem, total = Problem(sources, 300, losses, 27, 5, 6), 400 * sources
    packets, layers, _ = design_for_bytes(problem, total, 4096)
    lanes = [lane_count(sources, need) for need, _ in layers]
    rows = sum(count * (size + 5) for count, (_, size) in zip(lanes, layers, strict=True))
    assert packets * (27 + rows + 6 * lanes[-1]) <= total
    assert all(a < b <= packets for (a, _), (b, _) in pairwise(layers))


def test_under_an_mtu_lossy_frames_get_packets_of_one_frame(play):
    for frames, fits in (({}, False), ({"mtu": 127, "frame_header": 11}, True)):
        _, _, sent = play({"network": {"topology": "star"} | frames, "coding.design_loss": 0.4})
        assert (sent["relay"].sent_bytes / sent["relay"].sent <= 116) is fits


def test_without_loss_one_layer_takes_the_whole_packet():
    assert design_for_packets(Problem(30, 300, (0, 0), 27, 5, 6), 30, 450).layers == ((30, 412),)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coding.layers": [[8, 20], [2, 20]]}, "fewest packets first"),
        ({"coding.layers": [[8, 2]]}, "needs 5 to"),
        (LISTED | {"coding.design_loss": 0.1}, "remove one"),
        ({"coding.design_loss": [0.5, 0.1]}, r"\[least, most\]"),
        ({"relay.budget_bytes": 40}, "relay.budget_bytes leaves no room"),
    ],
)
def test_impossible_layers_are_refused(settings, message):
    with pytest.raises(ScenarioError, match=message):
        prepare(settings)
