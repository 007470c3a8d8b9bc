"""Live sources: from stations' records to the sensors' windows, and a clock that follows them.

The core has no I/O and no clock. Each call is told the time, so that the wall clock
(`launch.runtime.playing`) and a virtual one (`launch.runtime.live_simulator`) drive the same code.

    records     parses a miniSEED record
    discovery   learns the streams, before a run
    manifest    makes the run's manifest from those streams
    assembly    puts each station's records into windows
    source      paces the signal clock, and decides when a window waits no longer

The shells around it do the I/O.

    client      the SeedLink client
    input       the run folder's `input/`
    ring        the shared file from which sensors read their windows
    player      serves a recording as live stations, for `gfmesh serve` and `live-demo`
"""
