"""Lay patches over a series, and share them among threads so that sums keep one order."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box

Result = TypeVar("Result")


class PatchGroup(NamedTuple):
    """Neighbouring patches. `corners` and `offsets` are flat positions in the box that holds them."""

    box: Box
    shape: tuple[int, ...]
    corners: np.ndarray
    offsets: np.ndarray


def patch_shape(shape: Sequence[int], voxels: float, stretch: Sequence[float] = (1, 1, 1)) -> tuple[int, ...]:
    """About this many voxels, with sides in proportion to `stretch`. A thin axis widens the others."""
    sides = [1, 1, 1]
    order = sorted(range(3), key=lambda axis: shape[axis] / stretch[axis])
    for done, axis in enumerate(order):
        left = voxels / math.prod(sides) / math.prod(stretch[other] for other in order[done:])
        sides[axis] = min(max(round(stretch[axis] * left ** (1 / (3 - done))), 1), shape[axis])
    return tuple(sides)


def kaiser_window(patch: Sequence[int]) -> Array:
    """A patch's middle counts for more, which hides the grid."""
    return reduce(np.multiply.outer, (np.kaiser(side, 2) for side in patch)).astype(np.float32).ravel()


def each_group(
    function: Callable[[PatchGroup], Result], shape: Sequence[int], patch: Sequence[int], overlap: float
) -> list[Result]:
    """Cover `shape` with patches, `overlap` deep along each axis. Groups that run together share no voxel."""
    starts = []
    for length, side in zip(shape, patch, strict=True):
        count = math.ceil((length - side) / max(side / overlap, 1)) + 1
        starts.append(np.linspace(0, length - side, count).round().astype(np.intp))
    size = math.ceil(overlap)
    runs = [_runs(starts[axis], patch[axis], size) for axis in (0, 1)]
    rounds = defaultdict(list)
    for (z_round, z), (y_round, y) in product(*runs):
        rounds[z_round, y_round].append((z, y, starts[2]))

    def run(own: tuple[np.ndarray, ...]) -> Result:
        box = tuple(slice(at[0], at[-1] + side) for at, side in zip(own, patch, strict=True))
        extent = tuple(side.stop - side.start for side in box)
        corners = np.ravel_multi_index(np.ix_(*(at - at[0] for at in own)), extent).ravel()
        offsets = np.ravel_multi_index(np.ix_(*map(range, patch)), extent).ravel()
        result = function(PatchGroup(box, extent, corners, offsets))
        progress.advance(1 / (len(runs[0]) * len(runs[1])))
        return result

    return [result for groups in rounds.values() for result in each(run, groups)]


def _runs(starts: np.ndarray, side: int, size: int) -> list[tuple[int, np.ndarray]]:
    """Runs of `size` starts, each with the first round in which it overlaps no other."""
    ends: dict[int, int] = {}
    runs = []
    for run in np.split(starts, range(size, len(starts), size)):
        turn = next((turn for turn, end in ends.items() if end <= run[0]), len(ends))
        ends[turn] = run[-1] + side
        runs.append((turn, run))
    return runs


def patch_for(
    shape: tuple[int, ...], correlation: np.ndarray, samples: float
) -> tuple[tuple[int, ...], float]:
    """The shape of a patch that holds so many independent samples of noise, and its voxels to a sample."""
    lags = np.arange(1, correlation.shape[1])

    def redundancies(patch: tuple[int, ...]) -> list[float]:
        """Along each axis, by the spectrum's second moment."""
        rows = zip(correlation, patch, strict=True)
        return [1 + 2 * float(np.maximum(1 - lags / side, 0) @ row[1:] ** 2) for row, side in rows]

    stretch = redundancies(patch_shape(shape, samples))
    patch = patch_shape(shape, samples * math.prod(stretch), stretch)
    return patch, math.prod(redundancies(patch))
