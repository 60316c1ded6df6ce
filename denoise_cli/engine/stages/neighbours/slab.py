"""`best` for a slice or a frame that was averaged with its neighbours.

The average is refined in 2-D, and all of them as a slab. The two err in different places, so their mean
is better than either.
"""

import math
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.power_spectrum import with_spectrum
from denoise_cli.engine.noise.remaining import as_white_if_near, remaining_noise
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_mixture import shrink_mixture
from denoise_cli.engine.stages.neighbours.averaging import Averaging
from denoise_cli.engine.stages.neighbours.merging import Slab
from denoise_cli.engine.stages.refine.by_noise_kind import refined
from denoise_cli.engine.stages.refine.multiscale import refine
from denoise_cli.engine.stages.refine.schedules import FRAMES
from denoise_cli.engine.transforms.dtcwt import dual_tree

_SPACING = 2.0, 1.0, 1.0  # Gives patches of two slices. Three leave too few pixels in each.
_DIFFERENCE_LEVELS = 4
# The shares of the groups across frames and of those within the frame. The rest is the `standard` result.
_IN_SLAB = np.float32(0.35)
_PLANAR = np.float32(0.5)
_OVERSTATED = 1.25  # What is left of the noise is uneven, and understating it costs more than this does.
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
        remaining = remaining_noise(noise, averaging.remaining, block.valid)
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


def refined_across_frames(
    block: Block, guide: Array, left: NoiseModel, slab: Slab, settings: Settings
) -> Array:
    """`block` is the merged frame, `left` its noise, and `guide` its `standard` result."""
    noise = as_white_if_near(slab.noise)
    with progress.part(0.5):
        if slab.changes_much:
            planar = refined(replace(block, pixels=slab.frames[slab.own]), guide, noise, settings)
        else:
            planar = refined(block, guide, as_white_if_near(left).scaled(_OVERSTATED), settings)
    noise = with_spectrum(noise).scaled(settings.boost)
    guides = slab.differences + (planar + guide) / np.float32(2)
    with progress.part(0.5):
        in_slab = refine(slab.frames, guides, noise, slab.present, schedule=FRAMES, through=slab.own)[
            slab.own
        ]
    result = _IN_SLAB * in_slab + _PLANAR * planar + (1 - _IN_SLAB - _PLANAR) * guide
    return np.clip(result, *block.extremes)
