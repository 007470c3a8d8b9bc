"""Clips and pictures."""
