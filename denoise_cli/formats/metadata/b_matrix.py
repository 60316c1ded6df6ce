"""The gradient direction that a diffusion b-matrix stands for."""

from collections.abc import Sequence

import numpy as np

from denoise_cli.formats.storage import Array

# Imaging gradients add a little to the second eigenvalue. Above this fraction of the first, the encoding is
# planar or spherical, and has no single direction.
_LINEAR = 0.5


def symmetric_matrix(entries: Sequence[float] | Array) -> Array:
    """From xx, xy, xz, yy, yz and zz."""
    return np.take(entries, [[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def principal_direction(matrix: Array) -> tuple[float, ...]:
    """Empty if there is none. The matrix gives no sign, so the largest component is made positive."""
    values, vectors = np.linalg.eigh(matrix)
    if values[-1] <= 0 or values[-2] > _LINEAR * values[-1]:
        return ()
    direction = vectors[:, -1]
    return tuple((direction * np.sign(max(direction, key=abs))).tolist())
