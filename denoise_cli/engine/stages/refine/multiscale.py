"""The `best` preset's stage: filter groups of similar patches, guided by an earlier estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.tiling import box_of, tiles
from denoise_cli.engine.stages.refine import schedules
from denoise_cli.engine.stages.refine.iterations import iterate
from denoise_cli.engine.stages.refine.tile_problem import TileNoise, TileProblem

# By the number of axes. Larger tiles take more memory; smaller ones repeat more work in their margins.
_TILE_SIDE = {2: 1280, 3: 144}
_TILE_MARGIN = {2: 32, 3: 6}
# A volume up to this size leaves memory to spare, and is one tile.
_WHOLE_VOLUME = 1 << 23
# A narrower image has too few patches at half the resolution.
_SMALLEST_HALVED = 32
_COARSE_SHARE_OF_TIME = 0.15


def refine(
    noisy: Array,
    guide: Array,
    noise: NoiseModel,
    valid: Mask | None = None,
    spacing: Sequence[float] | None = None,
    *,
    schedule: schedules.Schedule | None = None,
    curvature: float = 0.0,
    slice_correlation: Sequence[float] = (1.0,),
    through: int | None = None,
) -> Array:
    """A better estimate than `guide` of an image or volume under additive noise of zero mean.

    Pixels that are not `valid` are ignored, and come back as in the guide. With a `curvature` c, it is
    `expm1(c * noise) / c` that has zero mean and that the model describes: see `TileProblem.residual`.
    `slice_correlation` is the noise's between slices 0, 1, 2... apart. `through` is the only slice that is
    wanted, of a slab that is thinner than a tile.
    """
    axes = noisy.ndim
    schedule = schedule or schedules.for_noise(axes, noise)
    sigma = np.float32(noise.sigma * schedule.sigma_scale)
    result = guide.copy()
    largest = noisy.shape if axes == 3 and noisy.size <= _WHOLE_VOLUME else [_TILE_SIDE[axes]] * axes
    pieces = tiles(noisy.shape, largest, [_TILE_MARGIN[axes]] * axes)
    for tile in pieces:
        box = tile.outer
        inside = None if valid is None else valid[box]
        if sigma == 0 or (inside is not None and not inside.any()):
            progress.advance(1 / len(pieces))
            continue
        level = np.float32(guide[box].mean(dtype=np.float64))
        problem = TileProblem(
            (noisy[box] - level) / sigma,
            (guide[box] - level) / sigma,
            TileNoise.of(noise, noisy.shape, box).across_slices(slice_correlation),
            inside,
            spacing or (1.0,) * axes,
            curvature * float(sigma),
            through,
        )
        with progress.part(1 / len(pieces)):
            refined = _across_scales(problem, schedule)[tile.inner]
        solved = np.isfinite(refined)  # Data far from the stated noise can leave a group with no solution.
        np.copyto(
            result[tile.core], refined * sigma + level, where=solved & (valid is None or valid[tile.core])
        )
    return result


def _across_scales(problem: TileProblem, schedule: schedules.Schedule) -> Array:
    """Patches see little of the lowest frequencies, so those come from a result at half the resolution."""
    if schedule.coarser is None or min(problem.noisy.shape) < _SMALLEST_HALVED:
        return iterate(problem, schedule)
    with progress.part(1 - _COARSE_SHARE_OF_TIME):
        fine = iterate(problem, schedule)
    coarse = replace(problem, guide=fine).halved()
    with progress.part(_COARSE_SHARE_OF_TIME):
        change = _across_scales(coarse, schedule.coarser) - coarse.guide
    if coarse.valid is not None:
        change *= coarse.valid
    low = smooth(change, np.array(schedule.blur, np.float32) / np.float32(sum(schedule.blur)))
    even = [2 * length for length in low.shape]
    odd = [(0, length % 2) for length in fine.shape]
    return fine + np.pad(resample(low, even, box_of(even, (0, 0))), odd, "edge")
