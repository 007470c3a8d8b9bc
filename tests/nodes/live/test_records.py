from nodes.storage.records import RecordReader, RecordTail, RecordWriter, frame, segments


def test_a_tail_follows_segments_and_the_count_outlasts_them(tmp_path):
    path = tmp_path / "a.b.journal"
    tail = RecordTail(path)
    assert list(tail.read()) == []
    writer = RecordWriter(path)
    for number in range(7):
        writer.write(number)
        if number % 3 == 2:
            writer.rotate()
            writer.rotate()
    writer.close()
    with segments(path)[-1].path.open("ab", buffering=0) as file:
        file.write(frame(7)[:-1])
        assert list(tail.read()) == list(RecordReader.open(path)) == list(range(7))
        file.write(frame(7)[-1:])
    assert list(tail.read()) == [7]
    tail.drop(tail.position)
    assert list(RecordReader.open(path)) == [6, 7]
    writer = RecordWriter(path)
    assert writer.count == 8
    writer.close()


def test_a_marker_is_found_wherever_damage_ends():
    for length in range(500, 530):
        reader = RecordReader(b"\xc1" * length + frame("found"))
        assert (list(reader), reader.damaged) == (["found"], 1)
