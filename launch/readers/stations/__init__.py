"""Where sensors stand."""
