"""Live runs as a lab makes them: whole commands between a SeedLink server and its client.

Last figures follow.

These benchmarks run whole commands on the demo recording as 16-bit counts, on the test machine.
They need the `dev` extra, and the soak needs Mosquitto.

`python -m benchmarks.live latency` times a star of 30 stations at full rank, with every sensor on
the one machine. The time runs from a generation's last record leaving the upstream server until
`seedlink-client` holds all 30 windows.

    Coding           Median of 8 generations  Least and most
    adaptive         138 ms                   127 to 173 ms
    counts           65 ms                    53 to 71 ms
    layered, counts  134 ms                   111 to 141 ms

The machine's own speed varies by a third. Within minutes of these, version 1.1.0 took 169 ms for
layered counts, over five generations.

`python -m benchmarks.live memory --stations N --hours H` plays `counts` without loss, as fast as
they are decoded. It compares each process's peak resident size with that in the first hour of
signal. A day of 30 stations takes over half an hour, and has not been measured.

    Stations  Signal    The process that grew most  Launcher       Receiver
    4         24 hours  1.07 times                  149 to 159 MB  102 to 109 MB
    30        4 hours   1.07 times                  171 to 178 MB  108 to 115 MB

`python -m benchmarks.live soak --seed 2 --seconds 300` runs a lab of six stations on two hosts, a
relay and a receiver. It plays in real time, with 20% loss, feedback and 200 s of backfill. Four of
the stations have a fault every 22 s, of 15 kinds. It kills and restarts the four hosts, the broker
and the upstream server in random order. After 48 faults and 29 kills, ObsPy read every sample of
the sound records from the archive and no other, all 1,773 records were in `input/`, and a warning
named the station and the reason of each of the 266 that were not carried.
"""
