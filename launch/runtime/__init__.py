"""What drives the nodes: processes on a real clock, the simulator, and the replay of a capture."""
