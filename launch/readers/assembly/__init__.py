"""From segments to a recording: which are one sensor, which are wanted, and on what grid."""
