"""`best` for a slice that was averaged with its neighbours.

The average is refined in 2-D, and the three slices as a slab. The two err in different places, so their mean
is better than either.
"""

import math
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.power_spectrum import total_variance, with_spectrum
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.tiling import box_of, resample
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_mixture import shrink_mixture
from denoise_cli.engine.stages.neighbours.averaging import Averaging
from denoise_cli.engine.stages.refine.by_noise_kind import refined
from denoise_cli.engine.stages.refine.multiscale import refine
from denoise_cli.engine.transforms.dtcwt import dual_tree

_SPACING = 2.0, 1.0, 1.0  # Gives patches of two slices. Three leave too few pixels in each.
_DIFFERENCE_LEVELS = 4
_SLAB_TIME = 2  # Against that of refining one slice.
# Between these correlations, the slice refined by itself takes over. At 0.67 it is as good as the others.
_MOSTLY_SHARED_NOISE = 0.5, 0.8


def refined_across_slices(
    block: Block, averaged: Array, guide: Array, alone: Array, averaging: Averaging,
    noise: NoiseModel, settings: Settings,
) -> Array:  # fmt: skip
    """`averaged` is the slice after `average_neighbours`, and `guide` and `alone` its `standard` results."""
    own = float(np.interp(averaging.correlation.adjacent, _MOSTLY_SHARED_NOISE, (0, 1)))
    planar_share = 1 / (1 + _SLAB_TIME + bool(own))
    with progress.part(planar_share):
        remaining = _remaining_noise(block, noise, averaging.remaining)
        planar = refined(replace(block, pixels=averaged), guide, remaining, settings)
    with progress.part(_SLAB_TIME * planar_share):
        in_slab = _refined_in_slab(block, guide, averaging, noise.scaled(settings.boost))
    result = (planar + in_slab) / np.float32(2)
    if own:
        with progress.part(planar_share):
            result += np.float32(own) * (refined(block, alone, noise, settings) - result)
    return np.clip(result, *block.extremes)


def _refined_in_slab(block: Block, guide: Array, averaging: Averaging, noise: NoiseModel) -> Array:
    """A neighbour's guide is the slice's, plus their denoised difference."""
    valid = np.ones(guide.shape, bool) if block.valid is None else block.valid
    in_difference = noise.scaled(math.sqrt(2 - 2 * averaging.correlation.adjacent))
    slices = []
    for neighbour in averaging.neighbours:
        known = valid & np.isfinite(neighbour)
        pixels = np.where(known, neighbour, block.pixels)
        pyramid = dual_tree.forward(pixels - block.pixels, _DIFFERENCE_LEVELS)
        shrink_mixture(pyramid, in_difference, _DIFFERENCE_LEVELS, block.valid, bivariate=True)
        slices.append((pixels, guide + dual_tree.inverse(pyramid), known))
    slices.insert(1, (block.pixels, guide, valid))
    noisy, guides, measured = (np.stack(images) for images in zip(*slices, strict=True))
    along = averaging.correlation.by_distance
    slab: Array = refine(noisy, guides, with_spectrum(noise), measured, _SPACING, slice_correlation=along)[1]
    return slab


def _remaining_noise(block: Block, noise: NoiseModel, remaining: list[Array]) -> NoiseModel:
    """The model has one sigma map for all levels. It follows the second, which holds the most noise."""
    shape = block.pixels.shape

    def stretched(grid: Array, onto: tuple[int, ...]) -> Array:
        return resample(grid, onto, box_of(onto, (0, 0)))

    shares = [float(block.inside(stretched(level, shape)).mean()) for level in remaining]
    second = min(1, len(remaining) - 1)
    cells = remaining[second].shape if noise.sigma_map is None else noise.sigma_map.shape
    local = np.sqrt(stretched(remaining[second], cells) / np.float32(shares[second]))
    noise = replace(
        noise,
        sigma_map=local if noise.sigma_map is None else noise.sigma_map * local,
        streaks=None if noise.streaks is None else noise.streaks * local,
    )
    if noise.bands is None:
        return noise.scaled(shares[second] ** 0.5)
    bands = noise.bands * np.array([*shares, *[1] * len(noise.bands)], np.float32)[: len(noise.bands), None]
    variance = total_variance(bands)
    return replace(noise, bands=bands / np.float32(variance), spectrum=None).scaled(variance**0.5)
