"""The noise power spectrum (NPS) by wavelet level and orientation, from the flattest cells.

Even those hold some scene, and more of it at each coarser level. Two facts tell it from noise: the power
of a scene goes on rising towards coarse levels, and that of noise levels off beyond its correlation length.
A spectrum is an array of one row for each level, scaled so that white noise has its variance everywhere.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from operator import itemgetter

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, between
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.cell_statistics import Cells
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS
from denoise_cli.engine.transforms.dtcwt.noise_gains import power_response

AXIAL = [0, 2, 3, 5]
# 32 cells hold about 250 independent values of each finest subband, which gives sigma to 5%.
FEWEST_FLAT = 32
# Coarse coefficients reach into the next cell, so the flattest tenth understates pure noise by this much.
_SELECTION_BIAS = np.array([[0], [0.03], [0.15], [0.5]], np.float32)
# In flat cells the scene's power grows about tenfold a level, and the finest diagonals hold a fifth of what
# the axial subbands do. Both were measured on Set12 and the camera references.
SCENE_GROWTH, _AXIAL_OVER_DIAGONAL = 10, 5
_FINEST_SCENE_SHARES = [0.3 if orientation in DIAGONALS else 1 for orientation in range(6)]
# Each rise in the logarithm of a noise's power is at most this share of the one before. It is a quarter for
# a Gaussian blur, and 0.35 to 0.45 in the camera pairs.
_LEVELLING = 0.4
_ISOTROPY = 0.3  # The exponent by which the orientations' differences shrink with each coarser level.
_RAMP = 0.55  # Back-projection's ramp filter halves the power with each level.
_SLACK = 1.05  # A cap allows this much for chance.
# A texture index over this is not chance, whose deviation is under 0.03 even in the fewest cells.
TEXTURED = 0.08
_MOST_COMPARED = 1024
_GRID = 64
_AROUND = np.ones(3, np.float32)
_PAIRS = np.array([[1, 0, 0, 0, 0, 1], [0, 0, 1, 1, 0, 0]], np.float32)  # The orientations across, and down.
_pick_axial, _pick_diagonals = itemgetter(*AXIAL), itemgetter(*DIAGONALS)


def local_activity(levels: Array, scales: Array | None = None) -> Array:
    """The mean over levels, each against its scale, in the eight cells around each.

    Leaving the cell out keeps a choice unbiased.
    """
    scales = np.ones(len(levels), np.float32) if scales is None else scales
    weights = np.float32(1 / (8 * len(levels))) / np.maximum(scales, np.float32(1e-30))
    total: np.ndarray = (weights @ levels.reshape(len(levels), -1)).reshape(levels.shape[1:])
    return smooth(total, _AROUND) - total


def relative_activity(cells: Cells, variances: Array | None = None) -> Array:
    """The activity against each level's median, once the local `variances` are divided out."""
    levels = cells.levels if variances is None else cells.levels / variances
    return local_activity(levels, np.array([quantile(own, 0.5, cells.usable) for own in levels], np.float32))


def flattest(activity: Array, among: Mask, share: float) -> Mask:
    return among & (activity <= quantile(activity, max(share, FEWEST_FLAT / np.count_nonzero(among)), among))


def mean_power(cells: Cells, chosen: Mask, variances: Array | None = None) -> Array:
    """Each subband's mean energy in the chosen cells, where the local `variances` are 1."""
    weights = chosen.astype(np.float32)
    weights /= np.count_nonzero(chosen)
    if variances is not None:
        weights /= np.maximum(variances, np.float32(1e-30))
    power = cells.energy.reshape(-1, chosen.size) @ weights.ravel()
    return np.maximum(power, np.float32(1e-30)).reshape(cells.energy.shape[:2])


def texture_index(cells: Cells, chosen: Mask, variances: Array | None = None) -> Array:
    """For the two finest levels, how much more than by chance the chosen cells' energy varies.

    Noise in one orientation is independent of that in another, so the covariance of their logarithmic
    energies is 0 in cells of noise alone, whatever its spectrum. Texture raises all orientations together.
    One standard error is taken off.
    """
    places = np.flatnonzero(chosen)
    places = places[:: len(places) // _MOST_COMPARED + 1]
    pairs = _PAIRS @ cells.energy[:2].reshape(2, 6, -1).take(places, axis=2)
    logs = np.log((pairs if variances is None else pairs / variances.take(places)) + np.float32(1e-30))
    shares = np.full(len(places), 1 / len(places), np.float32)
    logs -= (logs @ shares)[..., np.newaxis]
    products = logs[:, 0] * logs[:, 1]
    means = products @ shares
    return np.maximum(means - np.sqrt(np.square(products - means[:, np.newaxis]) @ shares / len(places)), 0)


def without_selection_bias(power: Array, share: float) -> Array:
    """Correct the power of the flattest `share` of the cells. From a half on, the bias is negligible."""
    return power * (1 + _SELECTION_BIAS * np.float32(between(share, (0.08, 0.5), (1, 0))))


def rises(power: Array) -> tuple[float, float]:
    """By how much the logarithm of the power rises from the first level to the second, and to the third."""
    first, second, third = (math.log(axial(level)) for level in power[:3].tolist())
    return second - first, third - second


def white_power(power: Array) -> float:
    """The finest diagonal subbands, less the scene that the axial ones and the next level both show."""
    finest, second = power[:2].tolist()
    corners, sides, coarser = diagonal(finest), axial(finest), axial(second)
    scene = max(min((sides - corners) / _AXIAL_OVER_DIAGONAL, (coarser - sides) / SCENE_GROWTH), 0)
    return min(max(corners - scene, 0.6 * corners), sum(finest) / 6)


# A spectrum is so small that plain floats are several times as fast as arrays.
def axial(level: list[float]) -> float:
    return sum(_pick_axial(level)) / len(AXIAL)


def diagonal(level: list[float]) -> float:
    return sum(_pick_diagonals(level)) / len(DIAGONALS)


def capped(power: Array, measured: int, *, ramp: bool = False, wide: bool = False) -> Array:
    """Keep the finest `measured` levels, cap the others by the way those level off, and add one more level.

    `ramp` is for back-projected noise. `wide` correlation leaves only rounding at the finest level, so the
    first rise is read from the second level's diagonals.
    """
    return np.array(_capped(power.tolist(), measured, ramp, wide), np.float32)


def _capped(power: list[list[float]], measured: int, ramp: bool, wide: bool) -> list[list[float]]:
    bands = [*power, [math.inf] * 6]
    finer, coarser = map(axial, bands[measured - 2 : measured])
    rise = _LEVELLING * math.log(coarser / finer)
    if wide:
        rise = max(rise, 0.9 * math.log(coarser / diagonal(bands[measured - 1])))
    for level in range(measured, len(bands)):
        typical = axial(bands[level - 1])
        cap = typical * math.exp(rise) * (_RAMP if ramp else _SLACK)
        pairs = zip(bands[level], bands[level - 1], strict=True)
        bands[level] = [min(own, cap * (above / typical) ** _ISOTROPY) for own, above in pairs]
        rise = _LEVELLING * max(min(rise, math.log(axial(bands[level]) / typical)), 0)
    return bands


def without_scene(power: Array, measured: int, growth: float = SCENE_GROWTH, *, wide: bool = False) -> Array:
    """The same, after each measured level has lost the scene that the next coarser one implies."""
    given, fine = power.tolist(), power.tolist()
    for _ in range(2):
        bands = _capped(fine, measured, False, wide)
        for level in reversed(range(measured)):
            shares = _FINEST_SCENE_SHARES if level == 0 else [1] * 6
            rows = zip(given[level], given[level + 1], bands[level + 1], shares, strict=True)
            fine[level] = bands[level] = [
                max(own - share / growth * (coarser - noise), own / 2) for own, coarser, noise, share in rows
            ]
    return np.array(_capped(fine, measured, False, wide), np.float32)


def total_variance(bands: np.ndarray) -> float:
    """Each level holds three quarters of the frequencies that are left, and the last stands for the rest."""
    *finer, last = (sum(level) / len(level) / 4**index for index, level in enumerate(bands.tolist()))
    return float(0.75 * sum(finer) + last)


@cache
def _responses(depth: int) -> Array:
    responses = np.concatenate([power_response(level, _GRID) for level in range(depth)])
    return (responses / responses.sum(axis=(1, 2), keepdims=True)).reshape(6 * depth, -1).astype(np.float32)


def band_powers(spectrum: Callable[[int], np.ndarray], depth: int) -> Array:
    """What each subband collects of the power that `spectrum` gives on a square grid of some size."""
    power = spectrum(_GRID).ravel()
    return (_responses(depth) @ (power / power.mean())).reshape(depth, 6).astype(np.float32)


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
