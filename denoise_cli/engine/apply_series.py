"""Apply `mp-pca` to an array whose first axis is the volume, or `nlm3d` where the volumes do not allow it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from denoise_cli.engine.assess import assess_series
from denoise_cli.engine.catalog import FEWEST_VOLUMES, PHASE
from denoise_cli.engine.content.mosaic import mosaic_period
from denoise_cli.engine.content.phase import wraps
from denoise_cli.engine.content.sparse_counts import sparse_counts, with_total
from denoise_cli.engine.data.axes import checked_mask, checked_spacing, real_array
from denoise_cli.engine.data.image import FLOOR_KEPT, WRAPPED, DenoiseResult, Image, Mask, Removal
from denoise_cli.engine.masking.extremes import without_marked_pixels
from denoise_cli.engine.methods import mp_pca
from denoise_cli.engine.noise import rician
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.series.estimate import SeriesNoise, estimate_series_noise
from denoise_cli.engine.series.measurements import Measurements, find_measurements
from denoise_cli.engine.series.whitening import WhitenedSeries
from denoise_cli.engine.settings import Settings

FELL_BACK = "so nlm3d was used"
# Fewer voxels than the smallest patch give no spectrum.
_FEWEST_VOXELS = 27
# One or two components cannot be told from signal by their eigenvalues, only by being nearly white in space.
_LEAST_FREEDOM, _AMPLE_FREEDOM, _NEARLY_WHITE = 0.75, 2.5, 0.3
# Zero filling to four times the size correlates neighbours by 0.9. What is smoother is taken as anatomy.
_MOST_CORRELATION = 0.92
# So is what is correlated by the first figure and holds the second's share of the variance: unrelated images.
_SMOOTH, _MOST_SHARE = 0.5, 0.5
# Runs and echoes differ in noise by less than this ratio. Volumes that differ more share no sigma map.
_MOST_UNEVEN = 10


class _Unsuitable(Exception):
    """Why the series is denoised one volume at a time."""


class _Found(NamedTuple):
    removed: mp_pca.Removed
    series: WhitenedSeries
    sigma: float
    kind: str
    description: str
    noise: SeriesNoise | None = None  # If it was measured with no stated level.


def denoise_series(
    image: ArrayLike,
    settings: Settings,
    *,
    mask: ArrayLike | None = None,
    valid: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    modality: str | None = None,
    noise_map: bool = False,
    judge: bool = False,
    mosaic: bool = True,
) -> DenoiseResult:
    """As `apply.denoise`. Of three axes the last two are space; of more, the last three.

    Each colour channel counts as a volume of its own.
    """
    source = real_array(image)
    planes = source[np.newaxis] if channel_axis is None else np.moveaxis(source, channel_axis, 0)
    shape = planes.shape[1:]
    if len(shape) < 2:
        raise ValueError(f"an image needs two spatial axes, but this one has shape {source.shape}")
    axes = 3 if len(shape) > 3 else 2
    grid, frames = (1, *shape[-axes:])[-3:], math.prod(shape[:-axes])
    steps = checked_spacing(spacing, axes, 3)

    def by_volume(given: ArrayLike | None) -> Mask | None:
        if given is None:
            return None
        return np.broadcast_to(checked_mask(given, shape), planes.shape).reshape(series.shape)

    def as_given(volumes: np.ndarray) -> np.ndarray:
        laid_out = volumes.reshape(planes.shape)
        return laid_out[0] if channel_axis is None else np.moveaxis(laid_out, 0, channel_axis)

    series = planes.reshape(len(planes) * frames, *grid)
    chosen, known = by_volume(mask), by_volume(valid)
    if ((settings.strength == 0 or settings.sigma == 0) and not noise_map) or series.size == 0:
        return DenoiseResult(source.copy(), settings.sigma, removal=Removal())
    if settings.quantity == PHASE:
        return DenoiseResult(source.copy(), notes=(WRAPPED,), removal=Removal())
    if mosaic and channel_axis is None and (period := mosaic_period(series, modality)) > 1:
        from denoise_cli.engine.apply import by_site

        one_site = partial(denoise_series, modality=modality, noise_map=noise_map, judge=judge)
        return by_site(one_site, period, source, settings, mask, valid, spacing)
    known = _without_marks(series, known)
    try:
        if any(
            wraps(volume, None if known is None else known[at], modality) for at, volume in enumerate(series)
        ):
            raise _Unsuitable("the series holds phase")
        # The order of a threaded library's sums depends on its number of threads.
        with threadpool_limits(1):
            measurements = _measurements(series, known, frames)
            found = _find_noise(measurements, steps, settings)
    except _Unsuitable as reason:
        from denoise_cli.engine.apply import denoise

        alone = replace(settings, method="nlm3d", parameters={})
        result = denoise(
            series, alone, mask=chosen, valid=known, spacing=steps, modality=modality, noise_map=noise_map,
            judge=judge, mosaic=False,
        )  # fmt: skip
        notes = (f"{reason}, {FELL_BACK}", *result.notes)
    else:
        removal = _removal(measurements, found, settings) if judge else None
        if settings.noise == "rician" and rician.is_ruled_out(modality, settings.quantity):
            found = found._replace(description=f"{found.description}; {FLOOR_KEPT}")
        elif settings.noise == "rician":
            mp_pca.add_noise_floor(found.series, found.removed.noise)
            found = found._replace(kind="rician", description=f"{found.description}, Rician floor removed")
        sigma_map = _sigma_map(measurements, found) if noise_map else None
        pixels = _subtract(series, measurements, found.removed.noise, settings)
        no_counts = _keep_totals(series, pixels, known, modality)
        if chosen is not None:
            np.copyto(pixels, series, where=~chosen)
        kept = f"a median of {found.removed.components} of {len(measurements.values)} components kept"
        result = DenoiseResult(
            pixels, found.sigma, noise=found.kind, sigma_map=sigma_map, removal=removal, no_counts=no_counts
        )
        notes = (*measurements.notes, found.description, kept)
    sigma_map = None if result.sigma_map is None else as_given(result.sigma_map)
    return replace(result, pixels=as_given(result.pixels), notes=notes, sigma_map=sigma_map)


def series_noise(series: NDArray[np.floating], valid: Mask | None) -> SeriesNoise | None:
    """The noise of a 4-D array as `standard` finds it, or None if that would use `nlm3d`."""
    try:
        with threadpool_limits(1):
            return _estimate(
                _measurements(series, _without_marks(series, valid), len(series)), Settings("mp-pca")
            )
    except _Unsuitable:
        return None


def _without_marks(series: NDArray[np.floating], valid: Mask | None) -> Mask | None:
    narrowed = None
    for at, volume in enumerate(series):
        known = np.isfinite(volume) if valid is None else np.isfinite(volume) & valid[at]
        given = None if known.all() else known
        if (data := without_marked_pixels(volume[np.newaxis], given)) is not given:
            if narrowed is None:
                narrowed = np.ones(series.shape, bool) if valid is None else valid.copy()
            narrowed[at] = data
    return valid if narrowed is None else narrowed


def _keep_totals(
    series: NDArray[np.floating], denoised: NDArray[np.floating], valid: Mask | None, modality: str | None
) -> float | None:
    """Give each volume of sparse counts its total back, in place. Returns the value of no counts, if any."""
    zeros = []
    for at, (volume, result) in enumerate(zip(series, denoised, strict=True)):
        known = np.isfinite(volume) if valid is None else np.isfinite(volume) & valid[at]
        counts = sparse_counts(volume, None if known.all() else known, modality)
        if counts and not np.array_equal(result, volume, equal_nan=True):
            result[:] = with_total(volume, result, known, counts)
            zeros.append(counts.zero)
    return min(zeros, default=None)


def _measurements(series: NDArray[np.floating], valid: Mask | None, frames: int) -> Measurements:
    if frames < FEWEST_VOLUMES:
        raise _Unsuitable(f"mp-pca needs {FEWEST_VOLUMES} volumes and this has {frames}")
    measurements = find_measurements(series, valid)
    if (count := len(measurements.values)) < FEWEST_VOLUMES:
        raise _Unsuitable(f"mp-pca needs {FEWEST_VOLUMES} different volumes and this has {count}")
    if np.count_nonzero(measurements.measured) < _FEWEST_VOXELS:
        raise _Unsuitable("too few voxels change between volumes")
    return measurements


def _estimate(measurements: Measurements, settings: Settings) -> SeriesNoise:
    noise = estimate_series_noise(measurements.values, measurements.measured, white=settings.noise == "white")
    if noise is None:
        raise _Unsuitable("no noise shows between the volumes")
    if noise.series.levels.max() > _MOST_UNEVEN * noise.series.levels.min():
        raise _Unsuitable("the volumes seem to hold different quantities, such as magnitude and phase")
    if settings.sigma:
        return noise.scaled(settings.sigma / noise.sigma)
    correlation = noise.correlation[:, 1].max()
    is_anatomy = correlation > _MOST_CORRELATION or (correlation > _SMOOTH and noise.share() > _MOST_SHARE)
    if noise.freedom < (_LEAST_FREEDOM if correlation < _NEARLY_WHITE else _AMPLE_FREEDOM) or is_anatomy:
        raise _Unsuitable("the volumes differ too much to tell noise from signal")
    return noise


def _find_noise(measurements: Measurements, spacing: tuple[float, ...] | None, settings: Settings) -> _Found:
    values, measured = measurements.values, measurements.measured
    if settings.preset == "paper":
        removed, sigmas = mp_pca.published(values, measured, settings)
        sigma = settings.sigma or float(np.median(sigmas[measured]))
        weights = np.divide(1, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0)
        series = WhitenedSeries(values, np.zeros(len(values)), np.ones(len(values)), weights)
        return _Found(removed, series, sigma, "white", "noise taken as white")
    share = 0.05 if settings.preset == "best" else 0.3
    with progress.part(share):
        noise = _estimate(measurements, settings)
    with progress.part(1 - share):
        removed = mp_pca.denoise(noise, spacing, settings)
    blind = None if settings.sigma else noise
    return _Found(removed, noise.series, settings.sigma or noise.sigma, noise.kind, noise.describe(), blind)


def _removal(measurements: Measurements, found: _Found, settings: Settings) -> Removal | None:
    noise = found.noise
    if noise is None:
        try:
            noise = _estimate(measurements, Settings("mp-pca"))
        except _Unsuitable:
            return None
    strength = 0 if settings.sigma == 0 else min(settings.strength, 1)
    return assess_series(measurements.values, found.removed.noise, noise, measurements.measured, strength)


def _subtract(
    series: NDArray[np.floating], measurements: Measurements, removed: NDArray[np.floating],
    settings: Settings,
) -> NDArray[np.floating]:  # fmt: skip
    """The series without its noise, in the memory of `removed` if that has its shape."""
    result = removed if removed.shape == series.shape else np.empty(series.shape, series.dtype)
    strength = 0 if settings.sigma == 0 else min(settings.strength, 1)
    lowest = min(np.min(volume, where=measurements.measured, initial=0) for volume in measurements.values)

    def one(index: int) -> None:
        source = measurements.sources[0][index]
        if source < 0:
            result[index] = series[index]
            return
        changed = measurements.measured
        if source in measurements.missing:
            changed = changed & ~measurements.missing[source]
        changed = measurements.spread(changed)
        volume = series[index] - strength * measurements.spread(removed[source])
        if lowest == 0 and settings.preset != "paper":  # Magnitudes stay magnitudes.
            np.maximum(volume, 0, out=volume)
        result[index] = np.where(changed, volume, series[index])

    each(one, range(len(series)))
    return result


def _sigma_map(measurements: Measurements, found: _Found) -> Image:
    """0 where nothing was measured. If all volumes have one level, they share one map's memory."""
    relative, sources = measurements.spread(found.series.relative_sigma()), measurements.sources[0]
    levels = np.where(sources < 0, 0, found.series.levels[sources]).astype(np.float32)
    if np.ptp(levels) == 0:
        return np.broadcast_to(relative * levels[0], (len(levels), *relative.shape))
    return np.multiply.outer(levels, relative)
