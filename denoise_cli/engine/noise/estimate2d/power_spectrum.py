"""The noise's power by wavelet level and orientation, from the cells that hold the least else."""

from dataclasses import replace
from functools import cache

import numpy as np

from denoise_cli.engine.data.image import Image, Mask
from denoise_cli.engine.data.statistics import quantile
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS
from denoise_cli.engine.transforms.dtcwt.noise_gains import power_response

AXIAL = [0, 2, 3, 5]
# The share of cells that count as flat, and their least number. Fewer hold less anatomy, and more chance.
FLAT_SHARE, _FEWEST = 0.08, 32
# From one level to the next, the logarithm of the noise power rises by at most this share of its last rise.
_LEVELLING = 0.42
_ISOTROPY = 0.3  # The exponent by which the orientations' differences shrink with each coarser level.
_RAMP = 0.55  # Back-projection's ramp filter leaves this share of that power, level by level.
# Coarse coefficients reach into the next cell, so flat cells understate pure noise by these factors.
_SELECTION = np.array([[1], [1.03], [1.15], [1.5]], np.float32)
_GRID = 64


def local_activity(levels: Image, usable: Mask) -> Image:
    """The energy around each cell. Leaving the cell out keeps the choice of flat cells from biasing them."""
    typical = np.array([quantile(level[usable]) for level in levels], np.float32)
    total = (levels / np.maximum(typical, np.float32(1e-30))[:, np.newaxis, np.newaxis]).sum(axis=0)
    return 9 * local_mean(total, 3) - total


def flat_cell_power(
    energy: Image, activity: Image, among: Mask, variances: Image | None = None, share: float = FLAT_SHARE
) -> Image:
    """Each subband's mean energy in the least active cells, where the local `variances` are 1."""
    scores = activity[among]
    flat = np.flatnonzero(among & (activity <= quantile(scores, max(share, _FEWEST / len(scores)))))
    picked = energy.reshape(*energy.shape[:2], -1).take(flat, axis=2)
    if variances is not None:
        picked /= variances.take(flat)
    return np.maximum(picked.mean(axis=2), np.float32(1e-30))


def rises(power: Image) -> tuple[float, float]:
    """By how much the logarithm of the power rises from the first level to the second, and to the third."""
    first, second = np.diff(np.log(power[:3, AXIAL].mean(axis=1)))
    return float(first), float(second)


def white_power(power: Image) -> float:
    """The finest diagonal subbands hold the least detail; the others help where they hold no more."""
    return float(min(power[0, DIAGONALS].mean(), power[0].mean()))


def cap_coarse_levels(power: Image, back_projected: bool = False) -> Image:
    """Cap the coarse levels, where no cell is free of anatomy, by the way the fine ones level off."""
    bands = np.vstack((power, np.full((1, 6), np.inf, np.float32)))
    if not back_projected:
        bands[:-1] *= _SELECTION
    axial = power[:2, AXIAL].mean(axis=1)
    rise = _LEVELLING * np.log(axial[1] / axial[0])
    if not back_projected:  # Wide correlation leaves only rounding at the finest level; use the second.
        rise = max(rise, 0.9 * np.log(axial[1] / power[1, DIAGONALS].mean()))
    for level in range(2, len(bands)):
        above = bands[level - 1]
        typical = above[AXIAL].mean()
        cap = typical * np.exp(rise) * (above / typical) ** _ISOTROPY * (_RAMP if back_projected else 1.1)
        bands[level] = np.minimum(bands[level], cap)
        rise = _LEVELLING * max(min(rise, np.log(bands[level, AXIAL].mean() / typical)), 0)
    return bands


def total_variance(bands: Image) -> float:
    """Each level holds three quarters of the frequencies that are left, and the last stands for the rest."""
    shares = 0.75 / 4.0 ** np.arange(len(bands))
    shares[-1] /= 0.75
    return float(shares @ bands.mean(axis=1))


@cache
def _responses(depth: int) -> Image:
    responses = np.concatenate([power_response(level, _GRID) for level in range(depth)])
    return (responses / responses.sum(axis=(1, 2), keepdims=True)).reshape(6 * depth, -1).astype(np.float32)


def with_spectrum(noise: NoiseModel) -> NoiseModel:
    """Add a smooth power spectrum that would fill the subbands as measured."""
    if noise.bands is None or noise.spectrum is not None:
        return noise
    responses, wanted = _responses(len(noise.bands)), noise.bands.ravel()
    votes = (responses + np.float32(1e-12)) / (responses + np.float32(1e-12)).sum(axis=0)
    logarithm = np.zeros(_GRID**2, np.float32)
    for _ in range(12):
        found = (responses * np.exp(logarithm)).sum(axis=1)
        logarithm += (np.log(wanted / found)[:, np.newaxis] * votes).sum(axis=0)
        logarithm[0] = logarithm[[1, _GRID]].mean()  # No subband sees the mean.
        plane = logarithm.reshape(_GRID, _GRID)
        for axis in (0, 1, 0, 1):
            plane[:] = (np.roll(plane, 1, axis) + plane + np.roll(plane, -1, axis)) / 3
    spectrum = np.exp(logarithm).reshape(_GRID, _GRID)
    return replace(noise, spectrum=spectrum / spectrum.mean())
