"""Work that takes many simulations or decodes: the paper, sweeps and tuning."""
