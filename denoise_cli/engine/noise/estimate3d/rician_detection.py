"""Tell MR magnitudes from data with Gaussian noise, and count the coils that were combined into them."""

import math

import numpy as np

from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.estimate3d.block_statistics import Blocks

# These ranks of the dark blocks are tested: darker ones lie on faded borders, and brighter ones hold ghosts.
_AIR_RANKS = (0.15, 0.5)
# A half block with this many times the usual variance has touched the body.
_OUTLIER = 3.0
_MOST_COILS = 32
# Fewer effective coils than this are one coil with a faint signal, a ghost or rounding.
_FEWEST_COILS = 1.7
# How far the skewness of air may stray from that of its chi distribution. Ghosts raise it.
_SKEW_RANGE = (0.65, 3.0)
# Gaussian noise would have left this many sampled voxels below zero: a chance of exp(-8) to see none.
_MISSING_NEGATIVES = 8
# Clipping piles voxels up at zero. Rounded Rician air has fewer there, against those up to 1.5 deviations.
_CLIPPED_SHARE = 0.09


def air_coils(blocks: Blocks) -> float | None:
    """The effective number of coils if these dark blocks are the air of a magnitude image, else None.

    Air follows a chi distribution. Its mean over its deviation gives the coils, and they fix its skewness.
    """
    # Half of each block chooses and the other half is measured, so that the choice biases nothing.
    chooser, measured = np.array_split(blocks.voxels, 2, axis=1)
    first, last = (int(rank * len(blocks)) for rank in _AIR_RANKS)
    air = measured[np.argsort(chooser.mean(axis=1), kind="stable")[first:last]].astype(float)
    count = air.shape[1]
    if count < 3:
        return None
    centred = air - air.mean(axis=1, keepdims=True)
    powers = np.mean(centred**2, axis=1)
    calm = powers <= _OUTLIER * np.median(powers)
    air, centred = air[calm], centred[calm]
    variance = np.mean(centred**2) * count / (count - 1)
    if variance == 0:
        return None
    skewness = np.mean(centred**2 * centred) * count**2 / ((count - 1) * (count - 2)) / variance**1.5
    ratio = (air.mean() + blocks.origin / blocks.unit) / math.sqrt(variance)

    choices = np.geomspace(0.6, _MOST_COILS, 64)
    means = np.array([rician.air_mean(coils) for coils in choices])
    deviations = np.sqrt(2 * choices - means**2)
    ratios = means / deviations
    if not ratios[0] < ratio < ratios[-1]:
        return None
    expected = np.interp(ratio, ratios, ratios * (1 - 2 * deviations**2) / deviations**2)
    chance = math.sqrt(6 * blocks.overlap / air.size)
    if skewness < 3 * chance or not _SKEW_RANGE[0] < skewness / expected < _SKEW_RANGE[1]:
        return None
    coils = float(np.interp(ratio, ratios, choices))
    return coils if coils >= _FEWEST_COILS else 1.0


def lacks_negatives(blocks: Blocks, sigma: float) -> bool:
    """Whether Gaussian noise of this deviation would have taken some of these voxels below zero."""
    counts, edges = np.histogram(blocks.magnitude / sigma, bins=48, range=(0, 6))
    chances = [math.erfc(edge / math.sqrt(2)) / 2 for edge in edges[1:]]
    return bool(counts @ chances * math.prod(blocks.shape) / blocks.overlap > _MISSING_NEGATIVES)


def clipped_at_zero(blocks: Blocks, sigma: float) -> bool:
    zero = np.float32(-blocks.origin) / np.float32(blocks.unit)
    zeros = int(np.count_nonzero(blocks.voxels <= zero))
    return zeros > _CLIPPED_SHARE * int(np.count_nonzero(blocks.voxels <= zero + 1.5 * sigma) - zeros)
