import filecmp

import numpy as np
import obspy
import pytest


@pytest.mark.parametrize("topology", ["star", "mesh"])
@pytest.mark.parametrize("scheme", ["dense", "sparse", "systematic", "uncoded", "compressed"])
def test_without_loss_the_output_is_the_input(project, topology, scheme):
    results = project.simulate(f"network.topology={topology}", f"coding.scheme={scheme}")
    project.assert_lossless(results)
    assert {row["status"] for row in results.rows} == {"exact"}
    assert results.summary["receivers"]["receiver"]["mse"] == 0


def test_full_rank_is_decoded_at_once_and_less_at_the_timeout(project):
    assert {row["delay"] for row in project.simulate().rows} == {"0.0"}
    results = project.simulate("receiver.max_rank=4", "receiver.timeout=0.7", out="short")
    assert {(row["delay"], row["rank"]) for row in results.rows} == {("0.7", "4")}
    assert results.summary["status"]["verified"] > 0.9 * len(results.rows)
    project.assert_honest(results)


def test_the_same_seed_gives_the_same_files_and_another_does_not(project):
    for out, seed in (("a", 0), ("b", 0), ("c", 1)):
        project.simulate(f"seed={seed}", "network.loss=0.3", "network.jitter=0.05", out=out)
    files = ["windows.csv", "summary.json", "report.html", "decoded/receiver.mseed"]
    assert filecmp.cmpfiles("a", "b", files, shallow=False)[0] == files
    assert filecmp.cmpfiles("a", "c", files, shallow=False)[0] == []


def test_every_impairment_at_once_is_counted_and_harmless(project):
    links = "loss=0.1 burst=2 delay=0.1 jitter=0.05 duplicate=0.2 corrupt=0.1 reorder=0.2"
    settings = [f"network.{pair}" for pair in [*links.split(), "reorder_delay=1.5", "rate=1e5"]]
    results = project.simulate(*settings, "relay.redundancy=1", "sensor.repeats=2")
    project.assert_honest(results)
    receiver, link = results.summary["nodes"]["receiver"], results.links["relay", "receiver"]
    assert all(
        receiver["packets"][status] for status in ("duplicate", "corrupt", "late", "innovative")
    )
    assert receiver["reordered"] > 0
    assert sum(receiver["packets"].values()) == link["delivered"]


def test_generations_of_which_nothing_arrived_are_reported(project):
    results = project.simulate("network.loss=1")
    assert len(results.rows) == 66
    assert {(row["status"], row["rank"]) for row in results.rows} == {("lost", "0")}
    assert "decoded nothing" in results.summary["warnings"][0]


def test_delays_that_outlast_the_timeout_are_pointed_out(project):
    results = project.simulate("network.delay=1.5")
    assert results.ranks == [0] * 11
    assert 'past the timeout of "receiver"' in results.summary["notes"][0]
    assert results.summary["nodes"]["receiver"]["overdue"] == 0


def test_the_scores_agree_with_the_decoded_file(project):
    results = project.simulate("network.loss=0.5", "coding.range=peak", "coding.bits=6")
    assert results.summary["status"]["estimated"] > 0
    start, end = project.stream[0].stats.starttime, project.stream[0].stats.endtime
    decoded = results.decoded().merge().sort().trim(start, end, pad=True)
    error = power = 0
    for ours, theirs in zip(decoded, project.stream, strict=True):
        error += ((np.ma.filled(ours.data, theirs.data.mean()) - theirs.data) ** 2).sum()
        power += theirs.data.var() * len(theirs)
    snr = results.summary["receivers"]["receiver"]["snr_db"]
    assert snr == pytest.approx(10 * np.log10(power / error))


def test_a_smaller_field_sends_fewer_bytes(project):
    sizes = [
        project.simulate("coding.field=binary", f"coding.discard_bits={z}", out=f"z{z}")
        for z in (0, 8)
    ]
    packets = sizes[0].summary["sent"]
    assert sizes[0].summary["sent_bytes"] - sizes[1].summary["sent_bytes"] >= 95 * packets


@pytest.mark.parametrize("scheme", ["dense", "systematic", "uncoded", "compressed"])
def test_a_byte_budget_is_kept_and_used(project, scheme):
    results = project.simulate(f"coding.scheme={scheme}", "relay.budget_bytes=2000")
    assert 11 * 1700 < results.links["relay", "receiver"]["sent_bytes"] <= 11 * 2000


def test_gaps_come_out_as_gaps_and_spare_the_neighbours(project):
    start = project.stream[0].stats.starttime
    holed = project.stream[2:3].copy().cutout(start + 2.5, start + 5.25)
    late = project.stream[3].slice(start + 1.37, start + 8)
    project.stream = project.stream[:2] + holed + obspy.Stream([late]) + project.stream[4:]
    project.stream.write("array.mseed", format="MSEED")
    for name, setting in (("full", "network.loss=0"), ("short", "receiver.max_rank=5")):
        project.assert_lossless(project.simulate(setting, out=name))
    project.extend('[[network.links]]\nfrom = ["S2", "S4"]\nloss = 1\n')
    unheard = project.simulate(out="unheard")
    assert not unheard.decoded().select(station="S2")
    assert {r["status"] for r in unheard.rows if "S4" in r["source"]} == {"estimated"}


@pytest.mark.parametrize(
    "settings",
    [
        ["alignment.calibration=[0, 5]"],
        ["alignment.back_azimuth=90", "alignment.velocity=1000"],
        ["alignment.shifts={S1 = -0.01, S2 = -0.02, S3 = -0.03, S4 = -0.04, S5 = -0.05}"],
    ],
)
def test_alignment_makes_the_papers_constraint_true_and_is_undone(project, settings):
    wave = np.tile(project.stream[0].data[:105], 11)
    for i, trace in enumerate(project.stream):
        trace.data = wave[i : i + 1050].copy()
    project.stream.write("array.mseed", format="MSEED")
    paper = ["coding.range=[-512, 511]", "coding.bits=10", "receiver.decoder=similarity"]
    plain = project.simulate(*paper, "receiver.max_rank=5", out="plain")
    assert plain.summary["status"]["verified"] == 0
    aligned = project.simulate(*paper, "receiver.max_rank=5", *settings, "alignment.max_shift=0.2")
    if "calibration" not in settings[0]:
        assert aligned.summary["status"]["verified"] >= 50
        project.assert_honest(aligned)
    traces = aligned.decoded()
    assert [(t.stats.starttime, len(t)) for t in traces] == [
        (project.stream[0].stats.starttime, 1050)
    ] * 6
    assert [row["samples"] for row in aligned.rows[:6]] == ["100", "99", "98", "97", "96", "95"]


def test_a_large_array_is_split_into_clusters(project):
    project.regrow(70, 200)
    results = project.simulate("network.topology=mesh", "network.receivers=2")
    assert {row["sources"] for row in results.rows} == {"35"}
    for receiver in ("receiver1", "receiver2"):
        project.assert_lossless(results, receiver)


def test_one_sensor_and_less_than_a_window(project):
    project.regrow(1, 7)
    project.assert_lossless(project.simulate("network.topology=mesh", "report.compare=true"))


def test_sensors_relay_for_those_out_of_a_relays_range(project):
    project.extend("""
        [network]
        topology = "mesh"
        radio_range = 11
        nodes = [
            {name = "gate", role = "relay", x = 60, y = 0},
            {name = "hill", role = "relay", x = 160, y = 0},
            {name = "receiver", role = "receiver", x = 260, y = 0},
        ]""")
    results = project.simulate()
    project.assert_lossless(results)
    assert [s for s, next_hop in results.links if next_hop == "gate"] == ["S5"]
    assert [s for s, next_hop in results.links if next_hop == "receiver"] == ["hill"]


@pytest.mark.parametrize("scheme", ["dense", "uncoded"])
def test_cycles_do_not_multiply_packets(project, scheme):
    project.extend("""
        [network]
        topology = "explicit"
        nodes = [{name = "a", role = "relay"}, {name = "b", role = "relay"}]
        links = [
            {from = "S[0-2]", to = "a"}, {from = "S[3-5]", to = "b"},
            {from = "a", to = "b", both_ways = true}, {from = "b", to = "receiver"},
        ]""")
    results = project.simulate(f"coding.scheme={scheme}")
    project.assert_lossless(results)
    assert results.summary["sent"] <= 11 * (6 + 6 + 6)


def test_zero_on_a_link_overrides_the_networks_loss(project):
    project.extend('[[network.links]]\nfrom = "@sensors"\nloss = 0\n')
    results = project.simulate("network.loss=0.4")
    assert [name for name, link in results.links.items() if link["lost"]] == [("relay", "receiver")]


def test_a_loss_trace_is_replayed(project):
    (project.folder / "losses.txt").write_text("0 1 0 0 1 0\n")
    project.extend('[[network.links]]\nto = "receiver"\ntrace = "losses.txt"\n')
    assert project.simulate().ranks == [4] * 11


def test_the_timeline_acts_at_its_times(project):
    project.extend("""
        [[timeline]]
        at = 1.5
        action = "partition"
        nodes = ["S0", "S1"]
        [[timeline]]
        at = 2.5
        action = "heal"
        [[timeline]]
        at = 3.5
        action = "kill"
        nodes = "S5"
        [[timeline]]
        at = 4.5
        action = "restart"
        nodes = "S5"
        [[timeline]]
        at = 5.5
        action = "restart_broker"
        [[timeline]]
        at = 7.5
        from = "S3"
        loss = 1
        [[timeline]]
        at = 8.5
        from = "S3"
        loss = 0
        [[timeline]]
        at = 9.5
        action = "kill"
        nodes = "receiver"
        """)
    results = project.simulate("receiver.timeout=0.4")
    assert results.ranks == [6, 4, 6, 5, 6, 0, 6, 5, 6, 0, 0]
    project.assert_honest(results)
    assert results.links["S0", "relay"]["cut"] == results.links["S3", "relay"]["lost"] == 1
    assert results.links["S2", "relay"]["broker_lost"] == 1
    assert results.links["relay", "receiver"]["offline"] == 12
    assert results.rows[-1]["remark"] == "receiver down"


def test_a_restarted_receiver_keeps_what_it_had_heard(project):
    project.extend("""
        [[timeline]]
        at = 3.1
        action = "kill"
        nodes = "receiver"
        [[timeline]]
        at = 5.5
        action = "restart"
        nodes = "receiver"
        """)
    results = project.simulate("receiver.max_rank=5")
    assert results.ranks == [5, 5, 5, 0, 0, 5, 5, 5, 5, 5, 5]
    project.assert_honest(results)


def test_names_from_files_stay_text_everywhere(project):
    names = ["=1+1", "<script>alert(1)</script>", "a/b#+"]
    columns = np.array([trace.data for trace in project.stream[:3]]).T
    np.savetxt("array.csv", columns, "%d", ",", header=",".join(names), comments="")
    project.extend('[[network.nodes]]\nname = "../<b>up"\nrole = "receiver"\n')
    results = project.simulate(
        "source.waveforms=array.csv", "source.stations=none", "source.rate=100"
    )
    page = (results.folder / "report.html").read_text()
    assert "<script" not in page and "<b>up" not in page and "&lt;b&gt;up" in page
    assert not any(
        cell.startswith(("=", "+", "@")) for row in results.rows for cell in row.values()
    )
    assert [path.name for path in (results.folder / "decoded").iterdir()] == [
        "%2E.%2F%3Cb%3Eup.mseed"
    ]


def test_the_demo_is_short_of_rank_and_is_recovered(project):
    assert project.call("simulate", "--out", "demo")[0] == 0
    totals = project.results("demo").summary["receivers"]["receiver"]
    assert totals["mean_rank"] <= 0.75 * 30
    assert totals["bit_exact_share"] >= 0.9
    assert set(totals["decoders"]) == {"exact", "similarity", "mle", "model"}
    assert totals["decoders"]["exact"]["bit_exact_share"] < 0.2
    page = (project.folder / "demo" / "report.html").read_text()
    assert "http://" not in page and "https://" not in page


def test_quiet_sensors_under_a_coarse_quantiser_are_estimated_no_worse_than_their_mean(project):
    for trace in project.stream[1:]:
        trace.data = np.rint((trace.data - trace.data.mean()) / 20).astype(np.int32)
    project.stream.write("array.mseed", format="MSEED")
    project.extend('[[network.links]]\nfrom = "S3"\nloss = 1\n')
    results = project.simulate("coding.range=peak", "coding.bits=10", "coding.discard_bits=7")
    assert results.summary["status"]["estimated"] == 11
    assert results.summary["receivers"]["receiver"]["estimated_snr_db"] > -0.5
