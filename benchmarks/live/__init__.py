"""Live runs as a lab makes them: whole commands between a SeedLink server and its client."""
