"""The command line, and all that sets up, runs and scores a scenario."""
