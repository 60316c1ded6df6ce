"""Find the voxels of a volume that were set and not measured: zeroed background, padding, saturation."""

from itertools import combinations

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, is_faintly_noisy
from denoise_cli.engine.filters.morphology import boxes_in

# A square this wide of one value is no accident, even where half of all voxels are clipped to that value.
_SQUARE = 5
# Nor is a line this long, such as the blank first row of a slice.
_LINE = 32
# Voxels from such a shape within which its value is still background. Further on it is a clipped voxel.
_REACH = 3
# Where the background holds this share of a value's voxels, the rest are holes in the same mask.
_WHOLE_SHARE = 0.9
_MOST_PLATEAUS = 3
_SPACING_OF_PROBES = 6


def foreground_mask_3d(volume: Array, valid: Mask | None) -> Mask | None:
    """Narrow `valid` to the voxels that can hold noise. None means all."""
    for value in _candidate_values(volume, valid):
        equal = volume == value
        if valid is not None:
            equal &= valid
        count = np.count_nonzero(equal)
        if count < _SQUARE**2:
            continue
        background = _plateaus(equal)
        found = np.count_nonzero(background)
        if found:
            keep = ~(equal if found >= _WHOLE_SHARE * count else background)
            valid = keep if valid is None else keep & valid
    return valid


def _candidate_values(volume: Array, valid: Mask | None) -> set[float]:
    """Zero, the extremes, and the commonest values of constant patches."""
    grid = (slice(None, None, _SPACING_OF_PROBES),) * 3
    probes = volume[grid]
    constant = np.ones(probes.shape, bool) if valid is None else valid[grid].copy()
    for axis, length in enumerate(volume.shape):
        lines = volume[(*grid[:axis], slice(None), *grid[axis + 1 :])]
        starts = np.arange(0, length, _SPACING_OF_PROBES)
        for step in range(1, _SQUARE):
            constant &= lines.take(starts + step, axis, mode="clip") == probes
    values, counts = np.unique(probes[constant], return_counts=True)
    commonest = values[np.argsort(-counts, kind="stable")[:_MOST_PLATEAUS]]
    commonest = commonest[:0] if commonest.size and is_faintly_noisy(volume, valid) else commonest
    return {0.0, float(volume.min()), float(volume.max()), *commonest.tolist()}


def _plateaus(equal: Mask) -> Mask:
    """The squares and lines that `equal` holds, and what lies near them within it."""
    squares = [(axes, _SQUARE) for axes in combinations(range(3), 2)]
    found = boxes_in(equal, [*squares, *(((axis,), _LINE) for axis in range(3))])
    for _ in range(_REACH if found.any() else 0):
        for axis in range(3):
            lines = np.moveaxis(found, axis, 0)
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
        found &= equal
    return found


def lines_in(equal: Mask) -> Mask:
    """The long rows and columns that a mask holds."""
    return boxes_in(equal, [((axis,), _LINE) for axis in range(equal.ndim)])
