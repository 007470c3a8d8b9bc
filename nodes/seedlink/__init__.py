"""The SeedLink 3 server.

A receiver's `outlet`, or the `player` that stands in for stations, adds records to a `ring`. The
`server` joins each client's socket to a session of the `protocol`, which reads from that ring.
"""
