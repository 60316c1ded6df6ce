"""Where patches lie in the flat, padded arrays that the kernels read."""

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.simd import HALF, LANES, broadcast, load, store, whole_lanes
from denoise_cli.engine.stages.refine.block_matching import RUNS_AT_ONCE, Positions


def patch_shape(shape: Sequence[int], spacing: Sequence[float], pixels: int) -> tuple[int, ...]:
    """The box of at most `pixels` that fits the image and is nearest to a cube in real space."""
    sides = [1] * len(shape)
    while room := [
        axis
        for axis, side in enumerate(sides)
        if side < min(shape[axis], HALF) and math.prod(sides) // side * (side + 1) <= pixels
    ]:
        sides[min(reversed(room), key=lambda axis: (sides[axis] + 0.5) * spacing[axis])] += 1
    return tuple(sides)


class PatchGrid:
    """An image with room around it for a search that goes `reach` along each axis."""

    def __init__(self, shape: Sequence[int], reach: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.reach = (*(min(r, n - 1) for r, n in zip(reach[:-1], shape, strict=False)), reach[-1])
        padded = [length + 2 * margin for length, margin in zip(shape, self.reach, strict=True)]
        # Rows of an odd number of cache lines spread over all of the cache's sets.
        padded[-1] = whole_lanes(padded[-1] + HALF) | LANES
        padded[-2] += RUNS_AT_ONCE - 1  # A stack of runs may end beyond the reach.
        self.padded = tuple(padded)
        self.strides = np.array([math.prod(padded[axis + 1 :]) for axis in range(len(shape))], np.intp)
        self.box = tuple(slice(r, r + n) for r, n in zip(self.reach, shape, strict=True))

    def embed(self, image: NDArray[np.generic] | float, outside: float = 0.0) -> Array:
        flat = np.full(math.prod(self.padded), outside, np.float32)
        self.view(flat)[...] = image
        return flat

    def view(self, flat: Array) -> Array:
        return flat.reshape(self.padded)[self.box]

    def offsets(self, patch: Sequence[int]) -> Positions:
        """From a patch's corner to each of its pixels."""
        return np.moveaxis(np.indices(patch), 0, -1) @ self.strides

    def runs(self) -> Positions:
        """From a reference to the start of each run of LANES candidates, the nearest rows first."""
        *across, along = self.reach
        rows = np.indices([2 * reach + 1 for reach in across]).reshape(len(across), -1).T - across
        distance = np.square(rows / np.add(across, 0.5)).sum(axis=1)
        rows = rows[np.argsort(distance, kind="stable")[: np.count_nonzero(distance <= 1)]]
        return np.add.outer(rows @ self.strides[:-1], np.arange(-along, along, LANES)).ravel()

    def patch_sums(self, flat: Array, patch: Sequence[int], *, covering: bool = False) -> Array:
        """At each corner the sum over its patch, or at each pixel that over the corners `covering` it."""
        for side, stride in zip(patch, self.strides, strict=True):
            total = np.empty_like(flat)
            _sum_along(flat, np.arange(side) * (-stride if covering else stride), total)
            flat = total
        return flat

    def references(
        self, patch: Sequence[int], iteration: int, through: int | None = None
    ) -> list[list[Positions]]:
        """Corners of patches that tile the image, on a grid that moves with each `iteration`.

        They come in batches of cells. No two cells of a batch can touch the same memory. `through` is the
        only slice that has to be covered.
        """
        axes = []
        for axis, (length, side, reach) in enumerate(zip(self.shape, patch, self.reach, strict=True)):
            first = int(side * (iteration * _GRID_SHIFTS[axis] % 1))
            corners = np.unique([0, *range(first, length - side, side), length - side])
            if axis == 0 and through is not None:
                corners = np.array([min(max(through - side // 2, 0), length - side)])
            # Cells span the last axis, where a patch's lines are written with some pixels to spare.
            count = 1 if axis == len(patch) - 1 else _cell_count(length, 2 * reach + side)
            cuts = np.searchsorted(corners, [length * index // count for index in range(count + 1)])
            axes.append([(corners[a:b] + reach) * self.strides[axis] for a, b in pairwise(cuts)])
        return [
            [
                sum(np.ix_(*sides), np.zeros((), np.intp)).ravel()
                for sides in product(*(cells[odd::2] for cells, odd in zip(axes, (*parity, 0), strict=True)))
            ]
            for parity in product((0, 1), repeat=len(patch) - 1)
        ]


@kernel
def _sum_along(flat: Array, shifts: Positions, total: Array) -> None:
    """Add up the values at these shifts, which start with 0. Those that lie outside count as 0."""
    first, stop = max(-shifts[-1], 0), len(flat) - max(shifts[-1], 0)
    whole = max(stop - first, 0) // LANES * LANES
    for at in range(first, first + whole, LANES):
        values = broadcast(0)
        for shift in shifts:
            values += load(flat, at + shift)
        store(total, at, values)
    for index in range(len(flat) - whole):
        at = index if index < first else index + whole
        total[at] = 0
        for shift in shifts:
            total[at] += flat[at + shift] if 0 <= at + shift < len(flat) else 0


def _cell_count(length: int, least: int) -> int:
    """Every other cell is in one batch, so with a multiple of four, two threads have equal shares."""
    count = length // least
    return count - count % 4 if count >= 4 else max(count, 1)


# Irrational steps, as shares of a patch, so that the grids of successive rounds fall between each other.
_GRID_SHIFTS = (0.7549, 0.5698, 0.4142)
