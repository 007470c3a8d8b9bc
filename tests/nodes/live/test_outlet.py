import asyncio
import io

import numpy as np
import obspy
from obspy.clients.filesystem.sds import Client

from gfcore.decoders.base import Status
from nodes.results import Result
from nodes.seedlink.address import Address
from nodes.seedlink.outlet import Outlet
from nodes.specs import DecodeSpec


async def test_versions_reach_a_client_and_the_best_stays_in_the_archive(network, tmp_path):
    truth = np.arange(120.0).reshape(3, 40) / 4

    def result(generation, status, error=0, final=True):
        samples = truth[:, 20 * generation :][:, :20] + error
        statuses = Status.EXACT, status, Status.LOST
        samples[1] += error
        samples[0], samples[2] = truth[0, 20 * generation :][:20], np.nan
        return [Result(0, generation, 2, 1.0 + generation, statuses, samples, final=final)]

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

        assert await served(result(0, Status.ESTIMATED, 2, False)) == ("R", "STEIM2", 56)
        better = result(0, Status.ESTIMATED, 1, False)
        assert await served(better, result(1, Status.VERIFIED)) == ("D", "STEIM2", 60)
        assert await served(result(0, Status.EXACT)) == ("D", "STEIM2", 40)
        outlet.publish(result(0, Status.ESTIMATED, 3))
    assert await reader.read() == b""
    writer.close()
    start = obspy.UTCDateTime(0)
    stream = Client(str(tmp_path)).get_waveforms("XX", "*", "", "Z", start, start + 9).sort()
    np.testing.assert_array_equal([trace.data for trace in stream], 4 * truth[:2])
