"""What the next sample is expected to be: the forecast, and the regressions that it rests on."""
