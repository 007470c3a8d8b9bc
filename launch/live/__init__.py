"""Live sources: from stations' records to the sensors' windows, and a clock that follows them.

Three rules hold, but for the faults that cannot be seen, which `docs/live.md` lists:

1. Nothing that one station or one record does costs a sound station any sample.
2. No sample goes out as good unless its station sent it, intact, for that time.
3. Every record that is taken is either carried, or counted by station and reason with a warning
   while the run goes. `input/` keeps it as it came.

They follow from four habits. A connection is cut into records by its framing alone, so no record's
contents can end it. A record must pass its own checks and fit its stream before its date is looked
at. A date is believed only on evidence, and only believed samples move the clock. And every record
leaves through one ledger, which counts it, keeps it and warns.

The core has no I/O and no clock. Each call is told the time, so that the wall clock
(`launch.runtime.playing`) and a virtual one (`launch.runtime.live_simulator`) drive the same code.

    faults      what can be wrong with a record, and the ledger
    records     parses and checks a miniSEED record
    selection   the streams that a scenario selects
    discovery   learns the streams, before a run
    manifest    makes the run's manifest from those streams
    assembly    judges each record's date, and finds its place
    windows     one stream's reorder buffer
    source      paces the signal clock, and decides when a window waits no longer
    fetching    lets a lab's clock wait for a host's backlog

The shells around it do the I/O.

    connection  speaks SeedLink, and resumes where it stopped
    client      feeds discovery and the source from a server
    input       the run folder's `input/`
    ring        the shared file from which sensors read their windows
    sent        the file that lets a restarted lab host give the same windows again
    player      serves a recording as live stations, for `gfmesh serve` and `live-demo`
"""
