"""The diffusion weighting of each volume of a NRRD, by NA-MIC's convention for DWI.

Each volume has a gradient vector g or a B-matrix, which for a vector is the outer product of g with itself.
The matrix of the largest norm has the stated b-value, and the others have b-values in proportion.
"""

from collections.abc import Mapping

import numpy as np

from denoise_cli.formats.axes import Gradient
from denoise_cli.formats.geometry import vector
from denoise_cli.formats.metadata.b_matrix import principal_direction, symmetric_matrix
from denoise_cli.formats.storage import Array

_MAX_VOLUMES = 10_000  # Gradients are numbered with four digits.


def read_gradients(keys: Mapping[str, str], count: int, to_patient: Array) -> tuple[Gradient, ...]:
    """`to_patient` takes a row vector to LPS. Empty unless the keys describe each of `count` volumes."""
    as_matrices = "DWMRI_B-matrix_0000" in keys
    try:
        rows = _rows(keys, "B-matrix" if as_matrices else "gradient", count)
        stated = float(keys["DWMRI_b-value"])
    except (KeyError, ValueError):
        return ()
    if rows.shape != (count, 6 if as_matrices else 3) or not np.isfinite(rows.sum() + stated):
        return ()
    matrices = [symmetric_matrix(row) if as_matrices else np.outer(row, row) for row in rows]
    norms = np.linalg.norm(matrices, axis=(1, 2))
    directions = (
        map(principal_direction, matrices)
        if as_matrices
        else (row if any(row) else () for row in rows.tolist())
    )
    return tuple(
        Gradient(b_value, vector(np.dot(direction, to_patient).tolist()) if direction else None, as_matrices)
        for b_value, direction in zip((stated * norms / (norms.max() or 1)).tolist(), directions, strict=True)
    )


def _rows(keys: Mapping[str, str], kind: str, count: int) -> Array:
    """The numbers of each volume. `DWMRI_NEX` says for how many volumes an entry holds."""
    rows: list[list[float]] = []
    while len(rows) < count <= _MAX_VOLUMES:
        number = f"{len(rows):04}"
        row = [float(word) for word in keys[f"DWMRI_{kind}_{number}"].split()]
        repeats = int(keys.get(f"DWMRI_NEX_{number}", 1))
        rows += [row] * min(max(repeats, 1), count)
    return np.array(rows)
