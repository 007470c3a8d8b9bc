"""The packet format, the nodes as state machines, their driver, and signal files."""
