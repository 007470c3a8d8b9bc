"""The SeedLink 3 server: decoded streams out."""
