import asyncio
import io

import numpy as np
import obspy
from obspy.clients.filesystem.sds import Client

from gfcore.decoders.base import Status
from nodes.results import Merge, Result
from nodes.seedlink.address import Address
from nodes.seedlink.outlet import Outlet
from nodes.specs import DecodeSpec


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
