"""The merge of results into versions, within a receiver's life and across its restarts."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest

from gfcore.decoders.base import Status
from nodes.deadlines import Deadlines
from nodes.node import Node
from nodes.results import Merge, Result, as_journal_record, from_journal_records
from nodes.specs import DecodeSpec, Incarnation
from nodes.storage.recorder import Recorder, read_journal

GRADES = {Status.LOST: 0, Status.ESTIMATED: 1, Status.VERIFIED: 2, Status.EXACT: 2}


def random_results(seed):
    """Decodes of three generations. A bit-exact window is all ones, and an estimate is random."""
    rng = np.random.default_rng(seed)
    for time in range(30):
        status = tuple(list(GRADES)[index] for index in rng.choice(4, 5, p=[0.4, 0.4, 0.1, 0.1]))
        values = np.array([(np.nan, rng.choice([1.0, 2.0]), 1.0)[GRADES[each]] for each in status])
        place = 0, int(rng.integers(3)), time, float(time)
        samples, final = values[:, None].repeat(4, axis=1), bool(rng.random() < 0.1)
        yield Result(*place, status, samples, final=final, errors=values)


@pytest.mark.parametrize("seed", range(20))
def test_a_sink_that_takes_the_changed_windows_holds_the_best_of_each(seed):
    merge, taken, sink = Merge(), {}, {}
    for result in random_results(seed):
        earlier = taken.setdefault(result.generation, [])
        if earlier and earlier[-1].final:
            assert merge.add([result]) == []
            continue
        earlier.append(result)
        (version,) = merge.add([result])
        assert version.number == len(earlier)
        for source, changed in enumerate(version.changed):
            window = GRADES[version.status[source]], version.samples[source].tobytes()
            assert changed == (sink.get((result.generation, source)) != window)
            sink[result.generation, source] = window
            # Of equals, `max` takes the first, which is then the newest.
            best = max(reversed(earlier), key=lambda each: GRADES[each.status[source]])
            assert window == (GRADES[best.status[source]], best.samples[source].tobytes())
            np.testing.assert_equal(version.errors[source], best.errors[source])


@pytest.mark.parametrize("seed", range(10))
def test_a_journal_of_release_1_1_0_goes_on_as_if_it_had_been_merged_all_along(seed):
    def unnumbered(result):
        (entry,) = msgpack.unpackb(as_journal_record(Merge().add([result])))
        return msgpack.packb([entry[:13]])

    results, unbroken = list(random_results(seed)), Merge()
    journal = [unnumbered(result) for result in results[:seed]]
    for result in results[seed:]:
        restarted = Merge()
        for versions in from_journal_records(journal):
            restarted.remember(versions)
        journal.append(as_journal_record(restarted.add([result])))
    expected = [as_journal_record(unbroken.add([result])) for result in results]
    assert list(map(as_journal_record, from_journal_records(journal))) == expected


def test_a_final_version_is_remembered_until_its_generation_is_dropped(network):
    merge = Merge(Deadlines.of(network().codec.manifest, DecodeSpec(timeout=1, backfill=2)))

    def versions(generation, time):
        return merge.add([Result(0, generation, 1, time, (Status.EXACT,), np.ones((1, 4)))])

    assert versions(0, 1.0) and versions(3, 4.0) and not versions(0, 4.0)
    assert versions(4, 5.0) and versions(0, 5.0)


def test_a_restarted_receiver_gives_its_sink_nothing_worse_and_misses_nothing(network, tmp_path):
    net, files, sunk = network(), (tmp_path / "capture", tmp_path / "journal"), []
    spec = replace(net.receiver.spec, decode=DecodeSpec(decoder="exact", timeout=1.5, backfill=2))

    def killed(versions):
        raise InterruptedError

    node = Node(spec, net.codec)
    recorder = Recorder(node, *files, killed)
    events = node.on_message("relay", net.relayed(1.0)[0], 1.0)
    (ready,) = recorder.record(events) + recorder.record(node.on_time(2.5))
    # This life's decoder has learnt enough to find two windows, which the next life's cannot.
    status = Status.VERIFIED, Status.ESTIMATED, Status.LOST
    samples = np.array([[1.0], [2.0], [np.nan]]).repeat(20, axis=1)
    with pytest.raises(InterruptedError):
        recorder.commit([Result(0, 0, 1, ready.time, status, samples, final=False)])
    recorder.close()

    node = Node(spec, net.codec, incarnation=Incarnation(3.0))
    recorder = Recorder(node, *files, sunk.extend)
    for ready in recorder.resume() + recorder.record(node.on_time(4.5)):
        recorder.decode(ready)
    recorder.close()
    for stream in (sunk, [version for each in read_journal(files[1]) for version in each]):
        first, last = (version for version in stream if version.generation == 0)
        assert (first.number, last.number, last.final, any(last.changed)) == (1, 2, True, False)
        assert first.status == last.status == status
        np.testing.assert_array_equal(last.samples, samples)
