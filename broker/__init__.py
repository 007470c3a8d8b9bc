"""Bytes between named nodes."""
