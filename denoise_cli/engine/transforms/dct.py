"""The discrete cosine transform, as a matrix."""

import numpy as np


def dct_basis(length: int) -> np.ndarray:
    """The orthonormal DCT-II, one frequency a row."""
    frequency, position = np.ogrid[:length, :length]
    scale = np.sqrt(np.where(frequency == 0, 1, 2) / length)
    return scale * np.cos(np.pi * frequency * (position + 0.5) / length)
