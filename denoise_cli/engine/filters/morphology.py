"""Erode and dilate by boxes. Arrays are padded and flattened, since NumPy is quickest on one long run."""

from collections.abc import Iterable, Sequence

import numpy as np

from denoise_cli.engine.arrays import Mask


def over_squares(combine: np.ufunc, values: np.ndarray, reach: int) -> np.ndarray:
    """Combine each value of a plane with those within `reach`, by `logical_or`, `logical_and` or `fmin`."""
    nothing = np.nan if combine.identity is None else combine.identity
    padded = np.full([length + 2 * reach for length in values.shape], nothing, values.dtype)
    padded[reach:-reach, reach:-reach] = values
    flat = _combined(combine, padded.ravel(), _shifts(padded, (0, 1), 2 * reach + 1))
    return np.ndarray(values.shape, values.dtype, flat, strides=padded.strides).copy()


def run_starts(mask: Mask, axis: int, length: int) -> tuple[np.ndarray, ...]:
    """The indices from which a mask holds so many pixels in a row along an axis."""
    padded = _with_gaps(mask)
    starts = _combined(np.logical_and, padded.ravel(), _shifts(padded, (axis,), length))
    return np.unravel_index(np.flatnonzero(starts), padded.shape)


def boxes_in(mask: Mask, boxes: Iterable[tuple[Sequence[int], int]]) -> Mask:
    """The union of the boxes that a mask holds. Each kind is given as its axes, and its side along those."""
    padded = _with_gaps(mask)
    found = np.zeros(padded.size, bool)
    for axes, side in boxes:
        shifts = _shifts(padded, axes, side)
        if (corners := _combined(np.logical_and, padded.ravel(), shifts)).any():
            room = np.zeros(sum(shifts), bool)
            found |= _combined(np.logical_or, np.concatenate((room, corners, room)), shifts)
    return found.reshape(padded.shape)[(slice(-1),) * mask.ndim]


def _with_gaps(mask: Mask) -> Mask:
    """A False ends each line, so that no run goes on into the next."""
    padded = np.zeros([length + 1 for length in mask.shape], bool)
    padded[(slice(-1),) * mask.ndim] = mask
    return padded


def _shifts(array: np.ndarray, axes: Sequence[int], side: int) -> list[int]:
    """Flat shifts that widen one pixel to a box, doubling it while they can."""
    steps = [min(1 << power, side - (1 << power)) for power in range((side - 1).bit_length())]
    return [step * array.strides[axis] // array.itemsize for axis in axes for step in steps]


def _combined(combine: np.ufunc, flat: np.ndarray, shifts: list[int]) -> np.ndarray:
    for shift in shifts:
        flat = combine(flat[:-shift], flat[shift:])
    return flat
