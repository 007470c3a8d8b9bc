"""The differences between solutions of reduced rows."""

import numpy as np

from gfcore.arrays import Symbols
from gfcore.fields import Field


def null_space(field: Field, coefficients: Symbols) -> Symbols:
    """Return an (n − K, n) basis of the solutions of C x = 0, for (K, n) reduced rows C."""
    count = coefficients.shape[1]
    pivots = (coefficients != 0).argmax(axis=1)
    free = np.setdiff1d(np.arange(count), pivots)
    basis = np.zeros((len(free), count), field.dtype)
    basis[np.arange(len(free)), free] = 1
    basis[:, pivots] = field.subtract(0, coefficients[:, free].T)
    return basis
