"""Order statistics. The estimators take dozens for each image, of a few thousand values each."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import MAD_OF_GAUSSIAN, Mask
from denoise_cli.engine.runtime.jit import kernel

_ALL = np.ones(0, bool)
_MAGNITUDE_BITS = np.int32(0x7FFFFFFF)  # As a float32 it is NaN, and as an integer the highest.
_INFINITY_BITS = np.int32(0x7F800000)


def quantile(values: np.ndarray, share: float = 0.5, among: Mask | None = None) -> float:
    """The value at this share of the way through the sorted `values`, or through those `among` a mask.

    NaN comes last. Raises ValueError if there are no values.
    """
    count = values.size if among is None else int(np.count_nonzero(among))
    if not count:
        raise ValueError("no values to take a quantile of")
    rank = min(int(share * count), count - 1)
    if values.dtype != np.float32:
        return float(np.partition(values.ravel() if among is None else values[among], rank)[rank])
    keys = values.flatten()
    _select(keys.view(np.int32), _ALL if among is None else among.flatten(), rank)
    return float(keys[0])


def mad_sigma(values: np.ndarray) -> float:
    """The deviation of zero-mean values by their median absolute value, ignoring NaN. 0 if there are none."""
    finite = np.isfinite(values)
    return quantile(abs(values), 0.5, finite) / MAD_OF_GAUSSIAN if finite.any() else 0.0


@kernel
def _select(keys: NDArray[np.int32], among: Mask, rank: int) -> None:
    """Given the bits of floats, leave those of the one with this rank in the first place.

    Once negative floats have their lower bits flipped, the integers are in the floats' order. The answer is
    then found bit by bit, by counting. That has no branches, and takes a sixth of the time of a partition.
    """
    for at in range(len(keys)):
        bits = keys[at]
        is_number = bits & _MAGNITUDE_BITS <= _INFINITY_BITS
        keys[at] = bits ^ (bits >> 31 & _MAGNITUDE_BITS) if is_number else _MAGNITUDE_BITS
    for at in range(len(among)):
        key = keys[at]
        keys[at] = key if among[at] else _MAGNITUDE_BITS
    found = -(1 << 31)
    for bit in range(31, -1, -1):
        trial, under = np.int32(found + (1 << bit)), np.uint32(0)
        for at in range(len(keys)):
            under = np.uint32(under + np.uint32(keys[at] < trial))
        if under <= rank:
            found += 1 << bit
    keys[0] = found ^ (found >> 31 & _MAGNITUDE_BITS)
