"""Measure the noise of a series: its level in each volume, its sigma map, and its correlation in space.

What the leading global components leave is an upper bound on the noise. Each later pass takes the
components above that bound out of every patch and measures what is left, so the bound falls to the
largest level that fits the Marchenko-Pastur law.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array, Floats, Mask, gaussian
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel, Unsuitable
from denoise_cli.engine.noise.series.low_rank import patch_residuals
from denoise_cli.engine.noise.series.patches import PatchGroup, each_group, patch_for, patch_shape
from denoise_cli.engine.noise.series.whitening import WhitenedSeries, principal_axes, sample_places
from denoise_cli.engine.profile import LAGS
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box, tiles

PATCH_VOXELS = 216

# Passes end when sigma changes by less than this share.
_SETTLED, _MOST_PASSES = 0.03, 6
# Each value of the sigma map rests on this many independent samples, which makes it good to 3%.
_MAP_SAMPLES = 600
# The correlation is measured in so many volumes. Below the least, it is put down to anatomy or chance.
_CORRELATED_VOLUMES, _LEAST_CORRELATION = 8, 0.05
# Filters and resampling leave a correlation at lag 2 of at most the Gaussian's, the fourth power of that at
# lag 1. Partial Fourier sampling may leave more along one axis. This much more along two is anatomy, and the
# noise is then taken as white, which removes less.
_LONGEST_TAIL = 0.1
# Where things move, signal fills every component and passes for noise. Coils vary slowly, so a peak of the
# variance that reaches no more voxels from its middle than this is cut to this ratio to its surroundings.
_PEAK_REACH, _HIGHEST_PEAK = 6, 1.3
# Smoothing spreads a much noisier region, such as the air of a phase image, into its quiet neighbours. So the
# variance is at most this ratio to the least within this many voxels.
_STEP_REACH, _HIGHEST_STEP = 3, 16
# More noise hides components. So where more than usual show, the variance is at most this times the usual.
_HIGHEST_WITH_SIGNAL = 4
# Levels that span less than this ratio count as equal.
_EVEN_LEVELS = 1.2
_MOST_UNEVEN = 10  # Runs and echoes differ in noise by less than this ratio.
# One or two components cannot be told from signal by their eigenvalues, only by being nearly white in space.
_LEAST_FREEDOM = 0.75  # Components of noise alone that nearly white noise needs,
_AMPLE_FREEDOM = 2.5  # and that any other needs.
_NEARLY_WHITE = 0.3  # A correlation between neighbours.
_MOST_CORRELATION = 0.92  # Zero filling to four times the size gives 0.9. What is smoother is anatomy.
_SMOOTH = 0.5  # So is what has this correlation,
_MOST_SHARE = 0.5  # and holds this share of a volume's variance: the volumes are unrelated images.


class _Pass(NamedTuple):
    """The estimate so far. `freedom` is how many of a typical voxel's components hold noise alone."""

    series: WhitenedSeries
    tissue: Mask
    correlation: NDArray[np.float64]
    freedom: float = 0.0
    sigma_map: Array | None = None


def estimate_series(block: Block, *, white: bool) -> NoiseModel:
    """`white` says that the noise is known to be uncorrelated. Raises Unsuitable if none can be measured."""
    assert block.valid is not None
    found = _passes(block.pixels, block.valid, white)
    if found is None:
        raise Unsuitable("no noise shows between the volumes")
    series, tissue, correlation, freedom, sigma_map = found
    if series.levels.max() > _MOST_UNEVEN * series.levels.min():
        raise Unsuitable("the volumes seem to hold different quantities, such as magnitude and phase")
    sigma = float(np.median(series.levels) / np.median(series.weights[tissue]))
    nearest = correlation[:, 1].max()
    is_anatomy = nearest > _MOST_CORRELATION or (
        nearest > _SMOOTH
        and sigma**2 > _MOST_SHARE * max(volume[block.valid].var(dtype=float) for volume in block.pixels)
    )
    is_free = freedom >= (_LEAST_FREEDOM if nearest < _NEARLY_WHITE else _AMPLE_FREEDOM)
    return NoiseModel(
        "correlated" if correlation[:, 1].any() else "white", sigma, sigma_map, volume_levels=series.levels,
        tissue=tissue, correlation=correlation, confidence=float(is_free and not is_anatomy),
    )  # fmt: skip


def _passes(values: Floats, measured: Mask, white: bool) -> _Pass | None:
    with np.errstate(invalid="ignore"):  # Voxels that are not measured may hold infinities.
        mean = values.mean(axis=0, dtype=float)
    tissue = measured & (mean >= min(mean[measured].mean(), np.quantile(mean[measured], 0.9)))
    del mean
    places = sample_places(tissue)
    levels = _volume_levels(values, measured, places)
    if levels is None:
        return None
    series = WhitenedSeries.of(values, tissue, levels, measured.astype(np.float32))
    noise = _refit(_Pass(series, tissue, np.eye(1, LAGS).repeat(3, axis=0)), white, local=False)
    for _ in range(_MOST_PASSES):
        if noise is None:
            return None
        before = noise.series.weights[tissue]
        with progress.part(1 / _MOST_PASSES):
            noise = _refit(noise, white, local=True)
        if noise is None or np.quantile(noise.series.weights[tissue] / before, 0.75) < 1 + _SETTLED:
            break
    return noise


def _volume_levels(values: NDArray[np.floating], measured: Mask, places: Any) -> NDArray[np.float64] | None:
    """Each volume's own deviation, by factor analysis of the differences between neighbouring voxels."""
    steps, here = [], values[:, *places].astype(float)
    for axis, length in enumerate(measured.shape):
        beside: Any = tuple(np.minimum(at + (axis == own), length - 1) for own, at in enumerate(places))
        steps.append((values[:, *beside] - here)[:, measured[beside]])
    samples = np.concatenate(steps, axis=1)
    samples = samples[:, samples.any(axis=0)]
    if not samples.size:
        return None
    volumes, unit = len(values), np.abs(samples).max()
    samples /= unit
    levels = np.sqrt(np.mean(samples**2, axis=1))
    if samples.shape[1] < 2 * volumes or not levels.all():
        return np.full(volumes, levels.mean() * unit)
    for _ in range(3):
        scaled = samples / levels[:, None]
        scaled /= np.sqrt(np.mean(scaled**2, axis=0))  # As in Tyler's estimator, so that edges do not rule.
        covariance, factors = scaled @ scaled.T, np.ones(volumes)
        for _ in range(3):
            power, axes = np.linalg.eigh(covariance / np.outer(factors, factors))
            edge = np.median(power) * 1.5 * (1 + math.sqrt(volumes / samples.shape[1])) ** 2
            rest = max(int(np.sum(power < edge)), volumes - volumes // 3)
            shares = axes[:, :rest] ** 2 + 1e-12
            factors *= np.sqrt(shares @ np.maximum(power[:rest], 1e-12 * power[-1]) / shares.sum(axis=1))
        levels *= factors / np.median(factors)
    # What sets one or two volumes apart may be signal. A run or an echo has more.
    ranked, apart = np.sort(levels), min(max(2, volumes // 20), volumes // 2)
    low, high = ranked[apart], ranked[-1 - apart]
    return unit * (
        levels.clip(low, high) if high > _EVEN_LEVELS * low else np.full(volumes, np.median(levels))
    )


def _refit(noise: _Pass, white: bool, *, local: bool) -> _Pass | None:
    """Measure the noise in what is left of each patch, or if not `local`, of the whole series."""
    series, shape = noise.series, noise.tissue.shape
    energy, freedom = np.zeros((2, *shape), np.float32)
    chosen = np.linspace(0, len(series) - 1, min(_CORRELATED_VOLUMES, len(series))).round().astype(int)
    patch, redundancy = patch_for(shape, noise.correlation, PATCH_VOXELS)

    def record(box: Box, residual: Array, own_freedom: Array | float) -> np.ndarray:
        extent = energy[box].shape
        energy[box], freedom[box] = np.einsum("ij,ij->j", residual, residual).reshape(extent), own_freedom
        return _lag_products(residual[chosen].reshape(-1, *extent), noise.tissue[box])

    def in_patches(group: PatchGroup) -> np.ndarray:
        weights, window = series.weights[group.box].ravel(), np.ones(len(group.offsets), np.float32)
        total, counts, own, _ = patch_residuals(
            series[group.box][None], weights, group.corners, group.offsets, window, redundancy, shrink=False
        )
        counts[counts == 0] = 1
        total /= counts
        return record(group.box, total, (own / counts).reshape(group.shape))

    def in_whole(box: Box) -> np.ndarray:
        matrix = series[box]
        matrix -= axes.T @ (axes @ matrix)
        return record(box, matrix, len(series) - len(axes))

    if local:
        products = each_group(in_patches, shape, patch, overlap=1)
    else:
        axes = principal_axes(series, min(len(series) // 2, 32))
        products = each(in_whole, _cubes(series))
    if not white:
        noise = noise._replace(correlation=_correlation(np.sum(products, axis=0)))
    measured = series.measured
    freedom *= measured
    energy *= np.square(series.relative_sigma())
    typical = float(np.median(freedom[noise.tissue]))
    if not energy.any():
        return None
    voxels = _MAP_SAMPLES * patch_for(shape, noise.correlation, PATCH_VOXELS)[1] / max(typical, 1)
    variance = _local_ratio(energy, freedom, voxels)
    opened = _extreme(_extreme(variance, np.minimum, _PEAK_REACH), np.maximum, _PEAK_REACH)
    np.minimum(variance, _HIGHEST_PEAK * opened, out=variance)
    np.minimum(variance, _HIGHEST_STEP * _extreme(variance, np.minimum, _STEP_REACH), out=variance)
    ceiling = _HIGHEST_WITH_SIGNAL * np.median(variance[noise.tissue])
    if variance.max() > ceiling:
        crowded = _local_ratio(freedom, measured.astype(np.float32), 8 * PATCH_VOXELS) < typical - 0.25
        np.minimum(variance, ceiling, out=variance, where=crowded)
    sigma_map = np.sqrt(variance)
    series = replace(series, weights=np.divide(measured, sigma_map))
    return noise._replace(series=series, freedom=typical, sigma_map=sigma_map * measured)


def _cubes(series: WhitenedSeries) -> list[Box]:
    """Boxes that are deep enough along every axis to show the correlation."""
    shape = series.weights.shape
    return [tile.core for tile in tiles(shape, (2 * LAGS, 2 * LAGS, shape[2]), (0, 0, 0))]


def _lag_products(residual: Array, tissue: Mask) -> np.ndarray:
    """For each axis and lag, the sum over pairs of tissue voxels of their cosine, and the number of pairs."""
    sums = np.zeros((2, 3, LAGS))
    if not tissue.any():
        return sums
    length = np.sqrt(np.einsum("i...,i...->...", residual, residual))
    used = tissue & (length > 0)
    unit = residual * np.divide(1, length, out=np.zeros_like(length), where=used)
    for axis in range(3):
        values, inside = np.moveaxis(unit, axis + 1, 0), np.moveaxis(used, axis, 0)
        for lag in range(1, min(LAGS, len(inside))):
            sums[0, axis, lag] = np.einsum("ijkl,ijkl->", values[lag:], values[:-lag])
            sums[1, axis, lag] = np.count_nonzero(inside[lag:] & inside[:-lag])
    return sums


def _correlation(sums: np.ndarray) -> NDArray[np.float64]:
    correlation = sums[0] / np.maximum(sums[1], 1)
    chance = 1 / np.sqrt(np.maximum(sums[1, :, 1], 1))
    correlation[correlation[:, 1] < _LEAST_CORRELATION + chance] = 0
    if np.sum(correlation[:, 2] > correlation[:, 1] ** 4 + _LONGEST_TAIL) > 1:
        correlation[:] = 0
    correlation[:, 0] = 1
    return correlation


def _extreme(image: Array, extreme: np.ufunc, reach: int) -> Array:
    """Grey erosion or dilation by a cube. Importing SciPy's would add a twentieth to a command's time."""
    image = image.copy()
    for axis in range(3):
        rows = np.moveaxis(image, axis, 0)
        for _ in range(reach):
            rows[:-1] = extreme(rows[:-1], rows[1:])
            rows[1:] = extreme(rows[:-1], rows[1:])
    return image


def _local_ratio(energy: Array, freedom: Array, voxels: float) -> Array:
    """Their ratio over a Gaussian neighbourhood of about this many voxels. It is positive everywhere."""
    overall = np.float32(energy.sum(dtype=float) / max(freedom.sum(dtype=float), 1))
    widths = np.array(patch_shape(energy.shape, max(voxels, 16))) / (2 * math.sqrt(math.pi))
    for length, width in zip(energy.shape, widths, strict=True):
        offsets = np.subtract.outer(np.arange(length), np.arange(length))
        taps = (gaussian(offsets, width) * (abs(offsets) < 3 * width + 1)).astype(np.float32)
        energy, freedom = (np.tensordot(values, taps, (0, 0)) for values in (energy, freedom))
    return np.maximum((energy + 1e-3 * overall) / (freedom + 1e-3), 1e-6 * overall)
