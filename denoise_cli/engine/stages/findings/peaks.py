"""Local maxima of the absolute value, in an image or a volume."""

from functools import lru_cache
from itertools import product

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.simd import LANES, load, lowest_bit, mask_lt
from denoise_cli.engine.stages.findings.cells import flat_offsets


def peaks(image: Array, deviations: Array | float, height: float) -> Indices:
    """The flat indices where the absolute value is over `height` deviations, and no neighbour's is higher.

    Arrays are C-contiguous. The caller must not need the peaks on the faces, nor in the last LANES pixels
    before the last face.
    """
    step = int(np.ndim(deviations) > 0)
    floors = np.ravel(deviations) if step else np.full(LANES, deviations, np.float32)
    found = np.empty(image.size, np.int64)
    count = _peaks(image.ravel(), floors, step, height, cube(1, image.shape), found)
    return found[:count].copy()


@lru_cache(128)
def cube(radius: int, shape: tuple[int, ...], step: int = 1, hollow: int = -1) -> Indices:
    """Flat offsets, from the lowest corner to the highest, but for those within `hollow` of the centre."""
    offsets = np.array(list(product(range(-radius, radius + 1, step), repeat=len(shape))))
    return flat_offsets(offsets[abs(offsets).max(axis=1) > hollow], shape)


@kernel
def _peaks(image: Array, floors: Array, step: int, height: float, around: Indices, found: Indices) -> int:
    count = 0
    for at in range(around[-1], len(image) - around[-1] - LANES + 1, LANES):
        values, floor = load(image, at), height * load(floors, at * step)
        lanes = mask_lt(floor, values) | mask_lt(values, 0 - floor)
        if lanes:
            for offset in around:
                other = load(image, at + offset)
                lanes &= ~mask_lt((values - other) * (values + other), 0)
            while lanes:
                found[count] = at + lowest_bit(lanes)
                count += 1
                lanes &= lanes - 1
    return count
