"""Scenario files: their schema, how they are read, and how a first one is written."""
