import asyncio
import io

import numpy as np
import obspy
import pytest
from obspy.clients.filesystem.sds import Client

from gfcore.decoders.base import Status
from nodes.miniseed import StreamWindow, record_samples
from nodes.results import Merge, Result, as_journal_record
from nodes.seedlink.address import Address
from nodes.seedlink.outlet import Outlet
from nodes.seedlink.ring import Ring, ring_file
from nodes.specs import DecodeSpec
from nodes.storage.records import RecordWriter


async def test_versions_reach_a_client_and_the_best_stays_in_the_archive(network, tmp_path):
    merge = Merge()
    truth = np.arange(120.0).reshape(3, 40) / 4

    def result(generation, status, error=0, final=True):
        samples = truth[:, 20 * generation :][:, :20] + error
        statuses = Status.EXACT, status, Status.LOST
        samples[1] += error
        samples[0], samples[2] = truth[0, 20 * generation :][:20], np.nan
        return merge.add(
            [Result(0, generation, 2, 1.0 + generation, statuses, samples, final=final)]
        )

    manifest, spec = network().codec.manifest, DecodeSpec(backfill=10)
    async with Outlet(manifest, spec, Address.parse(0), tmp_path, gain=4) as outlet:
        reader, writer = await asyncio.open_connection(outlet.address.host, outlet.address.port)
        writer.write(b"STATION b\rTIME 1970,1,1,0,0,0\rEND\r")
        assert await reader.readexactly(8) == b"OK\r\nOK\r\n"

        async def served(*results):
            for one in results:
                await asyncio.to_thread(outlet.publish, one)
            (trace,) = obspy.read(io.BytesIO((await reader.readexactly(520))[8:]))
            return trace.stats.mseed.dataquality, trace.stats.mseed.encoding, trace.data[0]

        first = result(0, Status.ESTIMATED, 2, False)
        # As after a restart, it comes twice.
        assert await served(first, first) == ("R", "STEIM2", 56)
        better = result(0, Status.ESTIMATED, 1, False)
        assert await served(better, result(1, Status.VERIFIED)) == ("D", "STEIM2", 60)
        assert await served(result(0, Status.EXACT, final=False)) == ("D", "STEIM2", 40)
        outlet.publish(result(0, Status.ESTIMATED, 3))
    assert await reader.read() == b""
    writer.close()
    start = obspy.UTCDateTime(0)
    stream = Client(str(tmp_path)).get_waveforms("XX", "*", "", "Z", start, start + 9).sort()
    np.testing.assert_array_equal([trace.data for trace in stream], 4 * truth[:2])


async def test_clients_get_the_first_estimate_and_the_final_one(network):
    merge, lost = Merge(), (Status.LOST,) * 2
    async with Outlet(network().codec.manifest, DecodeSpec(), Address.parse(0), gain=1) as outlet:
        reader, writer = await asyncio.open_connection(outlet.address.host, outlet.address.port)
        writer.write(b"STATION a\rDATA\rEND\r")
        assert await reader.readexactly(8) == b"OK\r\nOK\r\n"
        served = []
        for value, final in [(np.nan, False), (1, False), (2, False), (3, False), (3, True)]:
            status = Status.LOST if np.isnan(value) else Status.ESTIMATED, *lost
            samples = np.array([[value], [np.nan], [np.nan]]).repeat(20, axis=1)
            outlet.publish(merge.add([Result(0, 0, 1, 1.0, status, samples, final=final)]))
            # New records come before the reply to a second INFO, at the latest.
            for _ in range(2):
                writer.write(b"INFO ID\r")
                while not (frame := await reader.readexactly(520)).startswith(b"SLINFO"):
                    served.append(obspy.read(io.BytesIO(frame[8:]))[0].data[0])
        writer.close()
    assert served == [1, 3]


@pytest.mark.parametrize("seed", range(4))
async def test_in_order_serves_the_last_version_of_each_window_once(network, tmp_path, seed):
    rng, merge, journal = np.random.default_rng(seed), Merge(), tmp_path / "r.journal"
    manifest = network().codec.manifest.model_copy(update={"samples": 160})
    spec, best = DecodeSpec(backfill=100, in_order=True), {}
    order = rng.permutation(np.repeat(range(8), 3)).tolist()
    steps = iter(enumerate(order))
    # The receiver restarts twice, with windows still held.
    for _ in range(3):
        async with Outlet(manifest, spec, Address.parse(0), journal=journal, gain=1) as outlet:
            for _ in range(8):
                step, generation = next(steps)
                status = [
                    [Status.LOST, Status.ESTIMATED, Status.EXACT][n] for n in rng.choice(3, 3)
                ]
                values = [
                    {Status.LOST: np.nan, Status.EXACT: generation}.get(s, -step) for s in status
                ]
                samples = np.array(values, float)[:, None].repeat(20, axis=1)
                final = generation not in order[step + 1 :]
                versions = merge.add(
                    [Result(0, generation, 1, 9.0, (*status,), samples, final=final)]
                )
                best[generation] = versions[0].samples
                (writer := RecordWriter(journal)).write(as_journal_record(versions))
                writer.close()
                outlet.publish(versions)
    with ring_file(tmp_path / "r.ring") as file:
        ring = Ring([trace.output_id for trace in manifest.traces], file)
        entries = ring.entries(0, ring.head)
        assert len(entries.sequence) == ring.head - 1
        for stream in range(3):
            records = [ring.read(number) for number in entries.sequence[entries.stream == stream]]
            wanted = np.concatenate([best[generation][stream] for generation in range(8)])
            served = np.concatenate([record_samples(record) for record in records])
            assert served.tolist() == wanted[~np.isnan(wanted)].tolist()


async def test_in_order_leaves_the_gaps_at_a_stop_for_the_next_session(network, tmp_path):
    manifest = network().codec.manifest.model_copy(update={"samples": 80})
    spec, journal = DecodeSpec(backfill=100, in_order=True), tmp_path / "r.journal"
    truth = np.arange(80.0)
    for missing in slice(30, 45), slice(75, 80):
        samples, merge = np.tile(truth, (3, 1)), Merge()
        samples[0, missing] = np.nan
        async with Outlet(manifest, spec, Address.parse(0), journal=journal, gain=1) as outlet:
            outlet.on_stopping()
            for generation, window in enumerate(np.split(samples, 4, axis=1)):
                result = Result(0, generation, 3, 9.0, (Status.EXACT,) * 3, window)
                outlet.publish(merge.add([result]))
    with ring_file(tmp_path / "r.ring") as file:
        ring = Ring([trace.output_id for trace in manifest.traces], file)
        entries = ring.entries(0, ring.head)
        for stream, length in enumerate([60, 80, 80]):
            records = map(ring.read, entries.sequence[entries.stream == stream])
            assert np.concatenate([*map(record_samples, records)]).tolist() == [*range(length)]


def test_sequence_numbers_go_on_when_a_station_has_left_the_run():
    ids = ["XX.A..HHZ", "XX.B..HHZ"]
    with ring_file() as file:
        ring = Ring(ids, file, capacity=8)
        for name in ids:
            ring.add(StreamWindow(name, 10**18, 100.0, np.zeros(100), True))
        assert Ring(ids[:1], file, capacity=8).head == ring.head == 3
