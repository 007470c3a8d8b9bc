"""Feedback and backfill, through whole simulations."""

import filecmp

import numpy as np
import pytest

import gfmesh

pytestmark = pytest.mark.usefixtures("no_report")

ON = ("network.feedback=true", "receiver.backfill=120")
LOSSY = "network.links=[{from='relay', to='receiver', loss=0.4}]"
OUTPUTS = ["windows.csv", "decoded/receiver.mseed"]


def timeline(*events):
    entries = (f"{{at={at}, action='{action}', nodes='{nodes}'}}" for at, action, nodes in events)
    return f"timeline=[{','.join(entries)}]"


@pytest.mark.parametrize(
    "scheme", ["dense", "sparse", "systematic", "uncoded", "forward", "compressed", "layered"]
)
def test_every_sample_arrives_in_the_end_over_links_that_do_everything_wrong(project, scheme):
    faults = ["loss=0.5", "burst=3", "duplicate=0.1", "reorder=0.2", "corrupt=0.05", "delay=0.02"]
    results = project.simulate(*ON, f"coding.scheme={scheme}", *(f"network.{f}" for f in faults))
    project.assert_lossless(results)
    project.assert_honest(results)
    relay = results.summary["nodes"]["relay"]
    assert 0 < relay["report_bytes"] < relay["sent_bytes"]


def test_uncoded_repeats_exactly_what_was_lost(project):
    results = project.simulate(*ON, "coding.scheme=uncoded", LOSSY)
    link = results.links["relay", "receiver"]
    assert link["lost"] > 20 and link["delivered"] == 66


@pytest.mark.parametrize("scheme", ["dense", "uncoded", "layered"])
def test_with_the_way_back_cut_a_run_is_that_without_feedback(project, scheme):
    common = (f"coding.scheme={scheme}", "network.loss=0.3", "relay.redundancy=0.5")
    cut = (
        "network.links=[{from='receiver', to='relay', cut=true}, {from='relay', to='S?', cut=true}]"
    )
    without = project.simulate(*common, out="without")
    results = project.simulate(*common, "network.feedback=true", cut)
    assert results.summary["sent"] == without.summary["sent"]
    assert results.ranks == without.ranks
    assert [row["status"] for row in results.rows] == [row["status"] for row in without.rows]


def test_a_way_back_that_fails_in_mid_run_is_noticed_within_the_window(project):
    cut = "timeline=[{at=4.5, action='link', from='receiver', to='relay', cut=true}]"
    common = ("coding.scheme=systematic", "relay.redundancy=4", "receiver.decoder=exact", LOSSY)
    project.assert_lossless(project.simulate(*common, "network.feedback=true", cut))


def test_the_receiver_stops_a_dense_sender_at_the_least_rank_that_verifies(project):
    results = project.simulate("network.feedback=true")
    project.assert_lossless(results)
    assert results.summary["status"]["verified"] == 66
    assert results.summary["nodes"]["relay"]["sent"] == sum(results.ranks) <= 4 * 11
    fewer = project.simulate(f"receiver.max_rank={min(results.ranks) - 1}", out="fewer")
    assert fewer.summary["status"]["verified"] == 0


@pytest.mark.parametrize("scheme", ["dense", "layered"])
def test_two_receivers_behind_a_cycle_both_get_everything(project, scheme):
    project.extend(
        """
        [network]
        topology = "explicit"
        loss = 0.3
        nodes = [
            { name = "A", role = "relay" }, { name = "B", role = "relay" },
            { name = "rA", role = "receiver" }, { name = "rB", role = "receiver" },
        ]
        links = [
            { from = "S[012]", to = "A" }, { from = "S[345]", to = "B" },
            { from = "A", to = "B", both_ways = true },
            { from = "A", to = "rA" }, { from = "B", to = "rB" },
        ]
        """
    )
    results = project.simulate(*ON, f"coding.scheme={scheme}")
    project.assert_lossless(results, "rA")
    project.assert_lossless(results, "rB")
    # Fifteen crossings of 66 windows at 30% loss would be 1,414 packets.
    assert results.summary["sent"] < 600


def test_overhearing_sensors_do_not_flood_a_mesh(project):
    mesh = ("network.topology=mesh", "network.radio_range=100", "network.loss=0.3")
    results = project.simulate(*ON, *mesh, "coding.scheme=layered")
    project.assert_lossless(results)
    assert sum(results.summary["nodes"][f"S{i}"]["sent"] for i in range(6)) < 2 * 66


def test_a_sensor_whose_own_link_is_cut_is_heard_by_a_detour(project):
    mesh = ("network.topology=mesh", "network.radio_range=100", "network.relays=[1]")
    cut = "network.links=[{from='S0', to='relay1-1', cut=true}]"
    project.assert_lossless(project.simulate(*ON, *mesh, cut, "coding.scheme=systematic"))


@pytest.mark.parametrize("scheme", ["dense", "layered"])
def test_kills_lose_nothing_and_the_replay_is_exact(project, scheme):
    events = timeline(
        *[(2.1, "kill", "receiver"), (4.4, "restart", "receiver"), (5.2, "restart", "relay")],
        *[(6.5, "kill", "S2"), (8.5, "restart", "S2"), (9.05, "restart", "receiver")],
    )
    results = project.simulate(*ON, f"coding.scheme={scheme}", "network.loss=0.4", events)
    project.assert_lossless(results)
    assert project.call("replay", "out", "--out", "again")[0] == 0
    assert filecmp.cmpfiles("out", "again", OUTPUTS, shallow=False)[0] == OUTPUTS


def test_after_a_partition_new_windows_go_first_and_the_hole_is_filled(project):
    project.regrow(6, 3000)
    slow = "network.links=[{from='relay', to='receiver', rate=7000}]"
    events = timeline((3.5, "partition", "receiver"), (20.5, "heal", "receiver"))
    results = project.simulate(*ON, "coding.scheme=layered", slow, events)
    project.assert_lossless(results)
    first = {int(row["generation"]): row["timeout_status"] for row in results.rows}
    assert {first[generation] for generation in range(3, 18)} == {"lost"}
    assert {first[generation] for generation in range(21, 30)} == {"exact"}


def test_past_keep_bytes_the_oldest_detail_goes_first_and_is_counted(project):
    events = timeline((0.5, "partition", "receiver"), (12, "heal", "receiver"))
    # Sensors would otherwise keep, and give again, what the relay drops.
    settings = ("coding.scheme=layered", "coding.layers=[[3, 20]]", "relay.keep_bytes=30000")
    results = project.simulate(*ON, *settings, events)
    status = [row["status"] for row in results.rows if row["source"] == "XX.S0..HHZ"]
    kept = status.index("exact")
    assert 0 < kept < 10 and status == ["estimated"] * kept + ["exact"] * (11 - kept)
    assert results.summary["nodes"]["relay"]["dropped"] == 6 * kept


def test_backfill_alone_takes_packets_that_are_late(project):
    results = project.simulate("network.delay=1.5", "receiver.backfill=5")
    project.assert_lossless(results)
    assert {(row["timeout_status"], row["status"]) for row in results.rows} == {("lost", "exact")}


def test_video_is_repaired_too():
    frames = np.random.default_rng(0).integers(0, 256, (6, 16, 32), np.uint8)
    scenario = {"source": {"video": frames, "rate": 10}, "report": {"compare": False}}
    keys = {"network.feedback": True, "network.loss": 0.4, "receiver.backfill": 30}
    assert (gfmesh.simulate(scenario, keys).frames() == frames).all()


def test_surge_is_on_time_and_lossless_in_the_end():
    result = gfmesh.simulate("surge", {"source.start": 22, "source.end": 36})
    assert max(row["delay"] for row in result.windows) + 0.5 <= 3.5
    assert 15 <= min(row["timeout_snr_db"] for row in result.windows) < 40
    assert {row["snr_db"] for row in result.windows} == {np.inf}


def test_a_sensor_that_restarts_in_a_long_gap_encodes_its_empty_windows_as_before():
    samples = np.random.default_rng(0).integers(-500, 500, (4, 2000)).astype(float)
    samples[0, 150:1900] = np.nan
    keys = {"source.rate": 100, "coding.window": 100, "coding.range": "counts"}
    keys |= {"network.feedback": True, "receiver.backfill": 4, "receiver.decoder": "exact"}
    keys["report.compare"] = False
    sensor = next(iter(gfmesh.simulate({}, keys, waveforms=samples).summary["nodes"]))
    # The receiver holds half of each generation when the sensor and the relay start again.
    keys["network.links"] = [{"from": "relay", "to": "receiver", "rate": 5000}]
    keys["timeline"] = [{"at": 14.6, "action": "restart", "nodes": [sensor, "relay"]}]
    keys["timeline"] += [{"at": 15, "from": "relay", "to": "receiver", "rate": 1e6}]
    full = [w for w in gfmesh.simulate({}, keys, waveforms=samples).windows if w["rank"] == 4]
    assert len(full) >= 72 and {window["status"] for window in full} == {"exact"}


def test_reports_that_a_node_missed_while_it_was_down_are_not_blamed_on_the_broker(project):
    events = timeline((3, "kill", "S2"), (8, "restart", "S2"), (10, "restart", "relay"))
    results = project.simulate("network.feedback=true", "receiver.decoder=exact", events)
    assert results.links["relay", "S2"]["offline"] > 0
    assert not any(link["broker_lost"] for link in results.summary["links"])
