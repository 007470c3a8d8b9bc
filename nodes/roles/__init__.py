"""Sensors, relays and receivers: deadlines and memory, for any scheme."""
