"""Fades, traces with a column for each listener, and measured topologies."""

import gzip

import numpy as np
import pytest

from broker.errors import SettingsError
from broker.links import Link, LinkSpec
from broker.links.k7 import read_k7
from launch.errors import ScenarioError
from launch.network.model import LossProfile

#: By round, each sender's listeners. 2 reaches 0 best through 3, and 4 is on no path.
ROUNDS = [
    {1: {0: 0.9, 2: 1}, 2: {0: 0.1, 3: 1}, 3: {0: 1, 2: 0.7}, 0: {1: 0.6, 3: 1}, 4: {0: 1}},
    {1: {2: 1}},
    {1: {0: 0.5, 2: 1}},
]
K7 = {"source.synthetic.sensors": 2, "source.end": 30, "network.topology": "k7"}


@pytest.fixture
def k7(tmp_path):
    lines = ['{"tx_length": 10, "interframe_duration": 100}', "datetime,src,dst,channel,pdr"]
    for number, senders in enumerate(ROUNDS):
        for sender, heard in senders.items():
            lines += [f"2020-01-01T00:00:{number}0,{sender},{b},11,{p}" for b, p in heard.items()]
    (path := tmp_path / "a.k7.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    return K7 | {"network.trace": str(path)}


def losses(link):
    return [(0, link.link.loss), *((time, spec.loss) for time, spec in link.changes)]


def test_a_k7_file_gives_the_links_and_their_changing_losses(plan, k7):
    planned = plan(k7 | {"network.feedback": True})
    assert set(planned.layout.edges) == {("S1", "receiver"), ("S2", "mote3"), ("mote3", "receiver")}
    heard = planned.specs["receiver"].senders["S1"]
    assert losses(heard.forward) == [(0, 0.1), (10, 1), (20, 0.5)]
    assert losses(heard.reverse) == [(0, 0.4)]
    assert any("end 20 s into the run" in note for note in planned.notes)


def test_options_and_events_move_or_replace_the_measurements(plan, k7):
    options = {"start": 4, "pace": 2, "motes": {"S2": 1}}
    events = [{"at": 1, "delay": 0.1}, {"at": 5, "from": "S2", "loss": 0}]
    keys = {"network.topology_options": options, "timeline": events, "network.burst": 2}
    link = plan(k7 | keys).specs["receiver"].senders["S2"].forward
    assert losses(link) == [(0, 0.1), (1, 0.1), (3, 1), (5, 0)]
    assert {(spec.delay, spec.burst) for _, spec in link.changes} == {(0.1, 2)}


def test_channels_are_averaged_and_a_file_that_lists_silence_is_held(tmp_path):
    rows = ["0,1,0,11,1", "0,1,2,11,0", "1,1,0,12,0.5", "5,1,2,11,0.4", "9,1,0,,0.2"]
    head = '{"tx_length": 1, "interframe_duration": 1}\ndatetime,src,dst,channel,pdr'
    (path := tmp_path / "a.k7").write_text("\n2020-01-01 00:00:0".join([head, *rows]))
    assert read_k7(path).delivery == {
        ("1", "0"): [(0, 0.75), (9, 0.2)],
        ("1", "2"): [(0, 0), (5, 0.2)],
    }
    assert read_k7(path, 11).delivery["1", "0"] == [(0, 1), (9, 0.2)]


def test_a_stray_quote_in_a_long_file_is_named_by_its_line(tmp_path):
    rows = ["{}", "datetime,src,dst,pdr", '2020-01-01,"1,0,1', *["2020-01-01,1,0,1"] * 9000]
    (path := tmp_path / "a.k7").write_text("\n".join(rows))
    with pytest.raises(SettingsError, match="line 3: cannot read"):
        read_k7(path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network.topology_options.channel": 12}, "no channel 12; choose from 11"),
        ({"network.topology_options.start": 21}, "from 0 to 20"),
        ({"network.topology_options.motes": {"S1": 9}}, "no mote 9"),
        ({"network.topology_options.motes": {"S?": 1}}, "given twice"),
        ({"source.synthetic.sensors": 5}, "5 motes, and the scenario has 6"),
        ({"network.topology": "star"}, 'topology = "k7"'),
        ({"network.mac": "csma"}, "set network.distance"),
        ({"network.burst": 2, "network.burst_time": 1}, "only one of them"),
    ],
)
def test_what_does_not_fit_the_file_is_named(plan, k7, keys, message):
    with pytest.raises(ScenarioError, match=message):
        plan(k7 | keys)


def test_listeners_share_their_losses_as_measured_from_any_offset(plan, tmp_path):
    table = np.random.default_rng(1).random((50, 3)) < 0.4
    np.savetxt(tmp_path / "t", table, "%d", ",", header="a,receiver1,b", comments="")
    entry = {"from": "relay", "trace": str(tmp_path / "t"), "trace_offset": True}
    keys = {"network.receivers": 3, "network.links": [entry]}

    def replayed(keys):
        specs, columns = plan(keys).specs, []
        for name in ("receiver2", "receiver1", "receiver3"):
            link = Link(specs[name].senders["relay"].forward.link, 1, "relay", name)
            columns.append([not link.carry(b"x", 0.0) for _ in table])
        return np.array(columns).T

    lost = replayed(keys)
    (shift,) = (n for n in range(50) if (np.roll(table, n, axis=0) == lost).all())
    assert shift
    chosen = replayed(keys | {"network.links": [entry, {"to": "receiver2", "trace_column": "b"}]})
    assert (chosen[:, 0] == lost[:, 2]).all()
    with pytest.raises(ScenarioError, match="columns for 3 listeners, and one sender has 4"):
        plan(keys | {"network.receivers": 4})


@pytest.mark.parametrize(("fade", "rounds", "seconds"), [(0.5, 3, 0), (4, 3, 0), (0.1, 1, 1)])
def test_auto_predicts_what_fades_do_to_rounds_of_packets(fade, rounds, seconds):
    link = Link(LinkSpec(loss=0.3, burst_time=fade), 1, "a", "b")
    times = (3.0 * np.arange(rounds)[:, None] + np.linspace(0, seconds, 4)).ravel()
    arrived = np.array([sum(len(link.carry(b"x", 99 * n + t)) for t in times) for n in range(700)])
    need = np.arange(1, len(times) + 1)
    profile = LossProfile(0.3).under_fades(fade, rounds, seconds, 3.0)
    predicted = profile.failure(np.array([50]), np.array([len(times)]), need[None])[0]
    assert predicted == pytest.approx((arrived[:, None] < need).mean(axis=0), abs=0.06)
