"""Live sources: from the streams to the sensors, and a clock that follows them."""
