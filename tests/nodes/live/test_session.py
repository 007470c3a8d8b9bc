import io
from contextlib import suppress
from xml.etree.ElementTree import fromstring

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pymseed import MS3Record

from nodes.seedlink.address import Address
from nodes.seedlink.protocol import SEQUENCES, CommandError, Phase, Session, parse

#: The array's start, less its seconds, which are 40.
MINUTE = "2020,9,13,12,26"


def say(session, text=""):
    session.receive(text.encode("latin-1"))
    return b"".join(iter(session.output, None))


def records(array, data):
    """(sequence, stream, generation, quality) of each frame in a reply."""
    data = data.replace(b"OK\r\n", b"", data[: data.find(b"SL")].count(b"OK")).removesuffix(b"END")
    assert len(data) % 520 == 0
    found = []
    for frame in (data[i : i + 520] for i in range(0, len(data), 520)):
        generation = (MS3Record.parse(frame[8:]).starttime - array.start_ns) // (3 * 10**9)
        name = (frame[16:17] + frame[25:26]).decode()
        found.append((int(frame[2:8], 16), name, generation, chr(frame[14])))
    return found


def windows(array, data):
    return list(dict.fromkeys(f"{name}{g}{q}" for _, name, g, q in records(array, data)))


@pytest.mark.parametrize(
    "selectors, streams",
    [
        ([], "AZ BZ BN"),
        (["HHZ"], "AZ BZ"),
        (["??HHZ.D"], "AZ BZ"),
        (["--HH?"], "AZ"),
        (["00HHN", "00hhz"], "BZ BN"),
        (["!HHN"], "AZ BZ"),
        (["D"], "AZ BZ BN"),
        (["HHZ.E"], ""),
        (["HHN", ""], "AZ BZ BN"),
    ],
)
def test_selectors(array, selectors, streams):
    lines = "".join(f"SELECT {selector}\r\n" for selector in selectors)
    reply = say(Session(array.ring([0])), f"STATION * X?\r\n{lines}FETCH 1\r\nEND\r\n")
    assert [name[:2] for name in windows(array, reply)] == streams.split()
    assert reply.endswith(b"END")


def test_seiscomp_sends_no_hello_and_resumes_by_time_in_a_batch(array):
    session = Session(ring := array.ring(range(3)))
    assert say(session, "BATCH\r\n") == b"OK\r\n"
    reply = say(
        session,
        f"STATION GONE XX\r\nSELECT ??HHZ.D\r\nTIME {MINUTE},40\r\n"
        f"STATION B XX\r\nSELECT 00HHZ.D\r\nTIME {MINUTE},46\r\n"
        f"STATION B XX\r\nSELECT 00HHN.D\r\nTIME {MINUTE},43\r\nEND\r\n",
    )
    assert windows(array, reply) == ["BN1D", "BZ2D", "BN2D"]
    array.fill(ring, [3])
    assert windows(array, say(session)) == ["BZ3D", "BN3D"]


def test_swarm_reads_the_streams_and_asks_for_a_window_that_ends_when_it_is_settled(array):
    session = Session(ring := array.ring(range(2)))
    reply = say(session, "INFO STREAMS\r")
    assert reply[:8] == b"SLINFO *" and reply[-520:-512] == b"SLINFO  "
    texts = (
        MS3Record.parse(reply[i : i + 512], unpack_data=True) for i in range(8, len(reply), 520)
    )
    stream = fromstring(b"".join(bytes(t.datasamples) for t in texts)).find("station/stream")
    assert (stream.get("seedname"), stream.get("type")) == ("HHZ", "D")
    assert stream.get("end_time") == "2020/09/13 12:26:46.0000"
    reply = say(session, f"STATION  A XX\rSELECT HHZ.D\rTIME {MINUTE},43.5 {MINUTE},48\rEND\r")
    assert windows(array, reply) == ["AZ1D"] and session.open
    # A later window overtakes the one that is wanted.
    ring.add(array.window(0, 3))
    assert say(session) == b""
    array.fill(ring, [2])
    reply = say(session)
    assert windows(array, reply) == ["AZ2D"] and reply.endswith(b"END")


def test_with_no_station_named_the_stream_is_the_reply(array):
    session = Session(ring := array.ring([0]))
    assert say(session, "SELECT HHN\nDATA\n") == b"OK\r\n"
    array.fill(ring, [1])
    assert windows(array, say(session)) == ["BN1D"]


def test_a_backfilled_window_follows_its_estimate_and_replaces_it_for_later_clients(array):
    ring, live = array.ring(), "STATION A XX\rDATA\rEND\r"
    say(session := Session(ring), live)
    ring.add(array.window(0, 0, estimated=True))
    ring.add(array.window(0, 1))
    first = records(array, say(session))
    assert first[0][3] == "R"
    for _ in range(2):
        ring.add(array.window(0, 0))
    assert windows(array, say(session)) == ["AZ0D"]
    assert windows(array, say(Session(ring), "FETCH 1\r")) == ["AZ1D", "AZ0D"]
    # The time is that of the client's last record, which is later than the backfilled window.
    resumed = f"DATA {first[-1][0] + 1:#x} {MINUTE},45\r"
    assert windows(array, say(Session(ring), resumed)) == ["AZ0D"]


def test_the_ring_outlasts_a_restart_and_a_torn_slot(array):
    file = io.BytesIO()
    ring = array.ring(range(8), file, capacity=16)
    ring.add(array.window(0, 8, estimated=True))
    ring.add(array.window(0, 8))
    before = records(array, say(Session(ring), "FETCH 1\r"))
    file.seek(before[0][0] % 16 * 541 + 100)
    file.write(b"torn")
    again = array.ring((), file, capacity=16)
    again.add(array.window(0, 8))
    assert records(array, say(Session(again), "FETCH 1\r")) == before[1:]
    assert again.head == ring.head


def test_sequence_numbers_wrap(array):
    ring = array.ring()
    ring.head = SEQUENCES - 3
    array.fill(ring, [0])
    assert [r[0] for r in records(array, say(Session(ring), "FETCH FFFFFF\r"))] == [
        0xFFFFFF,
        0,
        1,
        2,
    ]
    assert [r[0] for r in records(array, say(Session(ring), "FETCH 0x1000000\r"))] == [0, 1, 2]


def test_a_number_from_another_run_resumes_by_its_time(array):
    ring = array.ring(range(4))
    for number in ("14", "ABCDEF"):
        reply = say(Session(ring), f"SELECT HHN\rFETCH {number} {MINUTE},43\r")
        assert windows(array, reply) == ["BN1D", "BN2D", "BN3D"]


def test_a_client_that_the_ring_passes_is_slow(array):
    say(session := Session(ring := array.ring(capacity=16)), "DATA\r")
    array.fill(ring, range(5))
    say(session)
    assert session.phase is Phase.SLOW


@pytest.mark.parametrize("text", ["x" * 256, "GET / HTTP/1.1\r\n" * 10, "\xff\x00\n" * 10])
def test_a_garbled_client_is_dropped(array, text):
    say(session := Session(array.ring()), text)
    assert session.phase is Phase.GARBLED


def test_unknown_stations_are_refused_without_dropping_the_client(array):
    session = Session(array.ring())
    assert say(session, "STATION GONE XX\r" * 50) == b"ERROR\r\n" * 50 and session.open


WORDS = [
    *("HELLO", "BATCH", "CAT", "END", "BYE", "INFO", "ID", "STREAMS", "STATION", "SELECT"),
    *("DATA", "FETCH", "TIME", "A", "XX", "*", "[", "!"),
    *("0x1F", "-1", "F" * 17, "??HHZ.D", f"{MINUTE},41.5", "9999,12,31,23,59,60", "0000,1,1,0,0,0"),
    "2020,2,30,0,0,0",
]
LINES = st.lists(st.sampled_from(WORDS), max_size=3).map(" ".join).map(str.encode) | st.binary()


@settings(max_examples=150, deadline=None)
@example([b"END", b"BYE"], 1)
@given(st.lists(LINES, max_size=8), st.integers(1, 40))
def test_any_lines_get_the_same_replies_however_they_are_cut(array, lines, size):
    for line in lines:
        with suppress(CommandError):
            parse(line)
    # After the handshake it rightly matters whether a command comes before the stream has ended.
    probe, text = Session(ring := array.ring()), ""
    for line in (line.decode("latin-1") + "\r\n" for line in lines):
        if probe.phase is Phase.HANDSHAKE:
            say(probe, line)
            text += line
    whole, cut = Session(ring), Session(ring)
    assert say(whole, text) == b"".join(
        say(cut, text[i : i + size]) for i in range(0, len(text), size)
    )
    assert whole.phase is cut.phase


@pytest.mark.parametrize(
    "value, address",
    [
        (18001, "127.0.0.1:18001"),
        (":18001", "127.0.0.1:18001"),
        ("logger.example", "logger.example:18000"),
        ("seedlink://0.0.0.0:1", "0.0.0.0:1"),
        ("[::1]:2", "[::1]:2"),
        *((bad, None) for bad in ("", "a:b", -1, 65536, "::1", "http://a:1")),
    ],
)
def test_addresses(value, address):
    if address:
        assert str(Address.parse(value)) == address
    else:
        with pytest.raises(ValueError, match="host:port"):
            Address.parse(value)
