"""Live streams in: from a SeedLink server to windows on the run's sample grid."""
