"""Sequential decoding: each decoded sample feeds the forecast of the next."""
