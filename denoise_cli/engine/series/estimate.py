"""Measure the noise of a series: its level in each volume, its sigma map, and its correlation in space.

What the leading global components leave is an upper bound on the noise. Each later pass takes the
components above that bound out of every patch and measures what is left, so the bound falls to the
largest level that fits the Marchenko-Pastur law.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.data.image import Image, Mask
from denoise_cli.engine.data.statistics import gaussian
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box, tiles
from denoise_cli.engine.series.global_components import principal_axes
from denoise_cli.engine.series.low_rank import patch_residuals
from denoise_cli.engine.series.patches import PatchGroup, each_group, patch_shape
from denoise_cli.engine.series.whitening import WhitenedSeries

LAGS = 4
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
# Volumes' levels come from this many differences along each axis, which makes them good to 1%.
_LEVEL_SAMPLES = 2000
# Levels that span less than this ratio count as equal.
_EVEN_LEVELS = 1.2


@dataclass(frozen=True)
class SeriesNoise:
    """`correlation` is indexed by axis and lag. `tissue` is the brighter voxels, which the figures describe.

    `freedom` is how many of a typical voxel's components hold noise alone.
    """

    series: WhitenedSeries
    tissue: Mask
    correlation: NDArray[np.float64]
    freedom: float

    @property
    def sigma(self) -> float:
        return float(np.median(self.series.levels) / np.median(self.series.weights[self.tissue]))

    @property
    def kind(self) -> str:
        return "correlated" if self.correlation[:, 1].any() else "white"

    def describe(self) -> str:
        spread = self.series.levels.max() / self.series.levels.min()
        return f"{self.kind} noise" + f", {spread:.1f} times as strong in some volumes" * bool(spread > 1)

    def share(self) -> float:
        """Of the variance within the volume that shows most: many others may hold noise alone."""
        measured = self.series.measured
        spread = max(volume[measured].std(dtype=float) for volume in self.series.values)
        return float(self.sigma / spread) ** 2

    def scaled(self, factor: float) -> "SeriesNoise":
        return replace(self, series=replace(self.series, levels=self.series.levels * factor))

    def redundancies(self, patch: Sequence[int]) -> list[float]:
        """Along each axis, the voxels to one independent sample, by the spectrum's second moment."""
        lags = np.arange(1, LAGS)
        return [
            1 + 2 * float(np.maximum(1 - lags / side, 0) @ row[1:] ** 2)
            for row, side in zip(self.correlation, patch, strict=True)
        ]

    def patch(self, voxels: float) -> tuple[tuple[int, ...], float]:
        """The shape of a patch that holds this many independent samples, and its redundancy."""
        shape = self.tissue.shape
        stretch = self.redundancies(patch_shape(shape, voxels))
        patch = patch_shape(shape, voxels * math.prod(stretch), stretch)
        return patch, math.prod(self.redundancies(patch))


def estimate_series_noise(values: NDArray[np.floating], measured: Mask, *, white: bool) -> SeriesNoise | None:
    """None if there is no noise to measure. `white` says that the noise is known to be uncorrelated."""
    with np.errstate(invalid="ignore"):  # Voxels that are not measured may hold infinities.
        mean = values.mean(axis=0, dtype=float)
    tissue = measured & (mean >= min(mean[measured].mean(), np.quantile(mean[measured], 0.9)))
    del mean
    flat = np.flatnonzero(tissue)
    places: Any = np.unravel_index(flat[:: math.ceil(len(flat) / _LEVEL_SAMPLES)], tissue.shape)
    levels = _volume_levels(values, measured, places)
    if levels is None:
        return None
    origins = values[:, *places].mean(axis=1, dtype=float).astype(values.dtype).astype(float)
    series = WhitenedSeries(values, origins, levels, measured.astype(np.float32))
    noise = _refit(SeriesNoise(series, tissue, np.eye(1, LAGS).repeat(3, axis=0), 0), white, local=False)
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


def _refit(noise: SeriesNoise, white: bool, *, local: bool) -> SeriesNoise | None:
    """Measure the noise in what is left of each patch, or if not `local`, of the whole series."""
    series, shape = noise.series, noise.tissue.shape
    energy, freedom = np.zeros((2, *shape), np.float32)
    chosen = np.linspace(0, len(series) - 1, min(_CORRELATED_VOLUMES, len(series))).round().astype(int)
    patch, redundancy = noise.patch(PATCH_VOXELS)

    def record(box: Box, residual: Image, own_freedom: Image | float) -> np.ndarray:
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
        noise = replace(noise, correlation=_correlation(np.sum(products, axis=0)))
    measured = series.measured
    freedom *= measured
    energy *= np.square(series.relative_sigma())
    typical = float(np.median(freedom[noise.tissue]))
    if not energy.any():
        return None
    voxels = _MAP_SAMPLES * noise.patch(PATCH_VOXELS)[1] / max(typical, 1)
    variance = _local_ratio(energy, freedom, voxels)
    opened = _extreme(_extreme(variance, np.minimum, _PEAK_REACH), np.maximum, _PEAK_REACH)
    np.minimum(variance, _HIGHEST_PEAK * opened, out=variance)
    np.minimum(variance, _HIGHEST_STEP * _extreme(variance, np.minimum, _STEP_REACH), out=variance)
    ceiling = _HIGHEST_WITH_SIGNAL * np.median(variance[noise.tissue])
    if variance.max() > ceiling:
        crowded = _local_ratio(freedom, measured.astype(np.float32), 8 * PATCH_VOXELS) < typical - 0.25
        np.minimum(variance, ceiling, out=variance, where=crowded)
    return replace(
        noise, series=replace(series, weights=np.divide(measured, np.sqrt(variance))), freedom=typical
    )


def _cubes(series: WhitenedSeries) -> list[Box]:
    """Boxes that are deep enough along every axis to show the correlation."""
    shape = series.weights.shape
    return [tile.core for tile in tiles(shape, (2 * LAGS, 2 * LAGS, shape[2]), (0, 0, 0))]


def _lag_products(residual: Image, tissue: Mask) -> np.ndarray:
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


def _extreme(image: Image, extreme: np.ufunc, reach: int) -> Image:
    """Grey erosion or dilation by a cube. Importing SciPy's would add a twentieth to a command's time."""
    image = image.copy()
    for axis in range(3):
        rows = np.moveaxis(image, axis, 0)
        for _ in range(reach):
            rows[:-1] = extreme(rows[:-1], rows[1:])
            rows[1:] = extreme(rows[:-1], rows[1:])
    return image


def _local_ratio(energy: Image, freedom: Image, voxels: float) -> Image:
    """Their ratio over a Gaussian neighbourhood of about this many voxels. It is positive everywhere."""
    overall = np.float32(energy.sum(dtype=float) / max(freedom.sum(dtype=float), 1))
    widths = np.array(patch_shape(energy.shape, max(voxels, 16))) / (2 * math.sqrt(math.pi))
    for length, width in zip(energy.shape, widths, strict=True):
        offsets = np.subtract.outer(np.arange(length), np.arange(length))
        taps = (gaussian(offsets, width) * (abs(offsets) < 3 * width + 1)).astype(np.float32)
        energy, freedom = (np.tensordot(values, taps, (0, 0)) for values in (energy, freedom))
    return np.maximum((energy + 1e-3 * overall) / (freedom + 1e-3), 1e-6 * overall)
