"""Tell MR magnitudes from counts, ratios and data with Gaussian noise, and count their coils."""

import math

import numpy as np

from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.volume.block_statistics import Blocks, lowest

# These ranks of the dark blocks are tested: darker ones lie on faded borders, and brighter ones hold ghosts.
_AIR_RANKS = (0.15, 0.5)
# A half block with this many times the usual variance has touched the body.
_OUTLIER = 3.0
_MOST_COILS = 32
# Fewer effective coils than this are one coil with a faint signal, a ghost or rounding.
_FEWEST_COILS = 1.7
# How far the skewness of air may stray from that of its chi distribution. Ghosts raise it.
_SKEW_RANGE = (0.65, 3.0)
# Clipping piles voxels up at zero. Rounded Rician air has fewer there, against those up to 1.5 deviations.
_CLIPPED_SHARE = 0.09
# Classes of blocks by their mean over that of the dark ones, which are the first.
_BRIGHTNESS_EDGES = (1.5, 2.5, 3.5, 6, 12)
_FEWEST_BLOCKS, _LEAST_CLASS = 12, 0.002
# From air to tissue, the variance of counts rises as the mean does, or by this share of that with read noise.
# That of magnitudes rises by less than the second figure, so fainter tissue cannot tell the two apart.
_LEAST_RISE, _MOST_RICIAN_RISE = 0.75, 2.4
# In counts, variance over mean is the same everywhere: its quartiles over cells are within this ratio. In MR,
# parallel imaging and fine anatomy raise the variance too, and unevenly.
_SAME_EVERYWHERE = 1.3
_STEP_TOLERANCE = 1.2
# One coil's air has a mean of 1.91 deviations. Counts come as close only from 3.2 to 4.2 in a pixel.
_RAYLEIGH_RATIO = (1.79, 2.05)
# A block is noise alone if its deviation is this share of its mean, as in one coil's air at 0.52, and its
# coarse coefficients have under this many times the power of its finest.
_NOISE_ALONE, _NO_EDGE = 0.35, 2.5
# In a ratio this share of all blocks are so, with noise this many times as strong as in the others.
_AIR_SHARE, _LOUDER = 0.1, 2.5


def contradict_magnitudes(blocks: Blocks, stated: bool) -> bool:
    """Whether these positive values are a ratio, or counts. A ratio may be `stated` to be a magnitude."""
    return _has_noise_filled_air(blocks) or (not stated and _are_counts(blocks))


def has_bright_tissue(blocks: Blocks, air: Blocks) -> bool:
    """Faint light on a detector with a gain is as skewed as air. Only bright tissue tells them apart."""
    return bool(np.quantile(blocks.magnitude, 0.99) > _MOST_RICIAN_RISE * np.median(air.magnitude))


def _has_noise_filled_air(blocks: Blocks) -> bool:
    """Whether much of the volume is noise far stronger than the tissue's, as where air was divided by air."""
    variances, coarse = _variances(blocks), blocks.bands[0]
    rough = variances > (_NOISE_ALONE * blocks.magnitude) ** 2
    if np.count_nonzero(~rough) < _FEWEST_BLOCKS:
        return False
    alone = rough & (blocks.energy(coarse) < _NO_EDGE * coarse.sum() * variances)
    return bool(np.mean(alone & (variances > _LOUDER**2 * np.median(variances[~rough]))) > _AIR_SHARE)


def _are_counts(blocks: Blocks) -> bool:
    """Whether the variance is the mean times the step between values, or else rises as fast as the mean."""
    if not (classes := _by_brightness(blocks)):
        return False
    dispersions = np.array([_variances(own).mean() / own.magnitude.mean() for own in classes])
    if (step := blocks.step) and (abs(np.log(dispersions[[0, -1]] / step)) < math.log(_STEP_TOLERANCE)).all():
        return True
    dark, bright = classes[0], classes[-1]
    contrast = bright.magnitude.mean() / dark.magnitude.mean()
    rise = contrast * dispersions[-1] / dispersions[0]
    if contrast < _MOST_RICIAN_RISE or rise < max(_LEAST_RISE * contrast, _MOST_RICIAN_RISE):
        return False
    if rise > _SKEW_RANGE[1] * contrast:  # Counts on such a pedestal are too skewed to pass for air.
        return False
    ratio = dark.magnitude.mean() / math.sqrt(_variances(dark).mean())
    if _RAYLEIGH_RATIO[0] < ratio < _RAYLEIGH_RATIO[1]:
        return False
    members = bright.cell_sums(np.ones(len(bright)))
    filled = members >= np.median(members[members > 0])
    by_cell = bright.cell_sums(_variances(bright))[filled] / bright.cell_sums(bright.magnitude)[filled]
    low, high = np.quantile(by_cell, (0.25, 0.75))
    # The quartiles of a normal distribution are 1.35 deviations apart.
    chance = 1.35 * math.sqrt(2 * bright.overlap / (bright.finest_band.sum() * np.median(members[filled])))
    return bool(high < low * max(_SAME_EVERYWHERE, 1 + 1.5 * chance))


def _variances(blocks: Blocks) -> np.ndarray:
    return np.asarray(blocks.energy(blocks.finest_band) / blocks.finest_band.sum())


def _by_brightness(blocks: Blocks) -> list[Blocks]:
    """The flatter half of each class, darkest first."""
    means, detail = blocks.magnitude, blocks.energy(blocks.bands[0])
    labels = np.searchsorted(np.multiply(_BRIGHTNESS_EDGES, np.quantile(means, 0.05)), means)
    groups = (np.flatnonzero(labels == label) for label in range(len(_BRIGHTNESS_EDGES) + 1))
    classes = (
        blocks[members[lowest(detail[members], 0.5, 1)]]
        for members in groups
        if len(members) >= max(_FEWEST_BLOCKS * blocks.overlap, _LEAST_CLASS * len(blocks))
    )
    return [own for own in classes if own.magnitude.mean() > 0 and _variances(own).any()]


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


def clipped_at_zero(blocks: Blocks, sigma: float) -> bool:
    zero = np.float32(-blocks.origin) / np.float32(blocks.unit)
    zeros = int(np.count_nonzero(blocks.voxels <= zero))
    return zeros > _CLIPPED_SHARE * int(np.count_nonzero(blocks.voxels <= zero + 1.5 * sigma) - zeros)
