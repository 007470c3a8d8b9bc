"""Feedback beside Steim2 with retransmission: bytes, lag in an earthquake, and a partition."""
