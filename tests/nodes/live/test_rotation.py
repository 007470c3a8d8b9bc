from dataclasses import replace

import pytest

from nodes.events import Settled
from nodes.node import Node
from nodes.specs import DecodeSpec, Incarnation
from nodes.storage.capture import as_record, first_whole_generation, read_capture
from nodes.storage.recorder import Recorder, first_generation, read_journal
from nodes.storage.records import RecordReader, RecordTail, frame, segments

DECODE = DecodeSpec(decoder="exact", timeout=1.5, capture_limit=0.01)


class Host:
    """A receiver whose capture may take 10 kB."""

    def __init__(self, net, folder):
        self.net, self.files = net, (folder / "capture", folder / "journal")
        self.published = []

    def start(self, since=0.0):
        first = first_generation(*self.files, self.net.codec.manifest, DECODE)
        spec = replace(self.net.receiver.spec, decode=DECODE)
        self.node = Node(spec, self.net.codec, incarnation=Incarnation(since), first=first)
        self.recorder = Recorder(self.node, *self.files, self.published.extend)
        for ready in self.recorder.resume():
            self.recorder.decode(ready)
        return first

    def hear(self, packets, now, decode=True):
        for data in packets:
            for ready in self.recorder.record(self.node.on_message("relay", data, now)):
                if decode:
                    self.recorder.decode(ready)
        assert sum(part.path.stat().st_size for part in segments(self.files[0])) <= 10_000

    def ranks(self):
        self.recorder.close()
        return [(result.generation, result.rank) for (result,) in read_journal(self.files[1])]


@pytest.fixture
def host(network, tmp_path):
    host = Host(network(), tmp_path)
    host.start()
    return host


def test_a_restart_from_a_rotated_capture_decodes_each_generation_once(host):
    for second in range(1, 81):
        host.hear(host.net.relayed(second)[: 2 + second % 2], second, decode=second < 79)
    early, *late = host.net.relayed(81)
    host.hear([early], 81, decode=False)
    host.recorder.close()
    assert host.start(81.0) > 60
    host.hear(late, 81.1)
    host.hear(host.net.relayed(82), 82)
    assert sorted(host.ranks()) == [(g, 3 - g % 2) for g in range(81)] + [(81, 3)]
    # The sink gets the journal's last record again, in case the kill came between the two.
    assert len(host.published) == 82 + 1 and len({v.generation for v in host.published}) == 82
    oldest = next(read_capture(RecordReader.open(host.files[0]))).time
    assert 0 < oldest < first_whole_generation(host.files[0], host.net.codec.manifest, DECODE) < 70


def test_a_journal_is_read_on_when_its_old_segments_are_deleted_meanwhile(host, monkeypatch):
    monkeypatch.setattr("nodes.storage.recorder.SEGMENT_BYTES", 1)
    for second in range(1, 5):
        host.hear(host.net.relayed(second), second)
    host.recorder.close()
    journal = read_journal(host.files[1])
    assert next(journal)[0].generation == 0
    RecordTail(host.files[1]).drop((2, 0))
    assert [version.generation for (version,) in journal] == [2, 3]


def test_a_flood_pushes_out_nothing_that_a_restart_needs(host):
    early, *late = host.net.relayed(1)
    host.hear([early, *[b"junk" * 25] * 500], 1.0)
    host.recorder.close()
    host.start(1.0)
    host.hear(late, 1.1)
    assert host.ranks() == [(0, 3)]


def test_word_of_a_decode_is_captured():
    entries = [Settled(2.0, 1, 7, 20), Settled(1.0, 0, 0, 0), Settled(3.0, 0, -1, 0)]
    records = RecordReader(b"".join(frame(as_record(entry)) for entry in entries))
    assert list(read_capture(records)) == [entries[0], Settled(2.0, 0, 0, 0)]
    assert records.damaged == 1
