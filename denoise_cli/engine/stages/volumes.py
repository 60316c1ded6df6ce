"""Prepare a series of volumes for the method that works across them, and put the result together."""

import math
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Floats, Mask, finite
from denoise_cli.engine.catalog import COMPLEX, FEWEST_VOLUMES, PHASE
from denoise_cli.engine.image import Block, Image
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.estimate import at_level
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel, Unsuitable
from denoise_cli.engine.noise.series.estimate import estimate_series
from denoise_cli.engine.noise.series.whitening import WhitenedSeries
from denoise_cli.engine.result import FLOOR_KEPT, WRAPPED, Filtered, Removal, Result, pooled
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.mask.extremes import without_marked_pixels
from denoise_cli.engine.stages.mask.phase import wraps
from denoise_cli.engine.stages.measurements import find_measurements
from denoise_cli.engine.stages.sparse_counts import sparse_counts, with_total
from denoise_cli.engine.stages.structure import removal

_FEWEST_VOXELS = 27  # Fewer than the smallest patch give no spectrum.
_JUDGED_VOLUMES = 8


class Volumes:
    """One block, of the volumes that are measurements of their own. Raises Unsuitable if they are too few."""

    def __init__(self, window: Image, settings: Settings) -> None:
        self.window, self.settings, self.unchanged = window, settings, WRAPPED
        self.filtering_time = 0.95 if settings.preset == "best" else 0.7
        self.blocks: list[Block] = []
        self.measured: list[NoiseModel | None] = []
        self.assumed: list[NoiseModel | None] = []
        if window.quantity == PHASE:
            return
        # Each colour channel counts as a volume of its own.
        self._series = series = window.pixels.reshape(-1, *window.shape[1:])
        valid = (
            None
            if window.valid is None
            else np.broadcast_to(window.valid, window.pixels.shape).reshape(series.shape)
        )
        self._valid = _without_marks(series, valid)
        # Phase makes up half of a series or all of it. In a few volumes, a sharp edge has passed for a wrap.
        if 4 * sum(
            wraps(volume, self._known(at), window.modality, window.quantity)
            for at, volume in enumerate(series)
        ) >= len(series):
            raise Unsuitable("the series holds phase")
        if (frames := window.shape[0]) < FEWEST_VOLUMES:
            raise Unsuitable(f"mp-pca needs {FEWEST_VOLUMES} volumes and this has {frames}")
        self._found = found = find_measurements(series, self._valid)
        if len(found.values) < FEWEST_VOLUMES:
            raise Unsuitable(
                f"mp-pca needs {FEWEST_VOLUMES} different volumes and this has {len(found.values)}"
            )
        if np.count_nonzero(found.measured) < _FEWEST_VOXELS:
            raise Unsuitable("too few voxels change between volumes")
        self.blocks = [Block(found.values, found.measured, window.spacing, window.modality, window.quantity)]

    def measure(self, shared: NoiseKind | None = None) -> None:
        settings, block = self.settings, self.blocks[0]
        with progress.part(1 - self.filtering_time):
            noise = estimate_series(block, white=settings.noise == "white")
        if settings.profile or self.window.sigma_map is not None:
            noise = self._as_known(noise)
        if not noise.confidence and not settings.sigma:
            raise Unsuitable("the volumes differ too much to tell noise from signal")
        self.measured = [noise]
        self.assumed = at_level(block, [noise], settings.sigma) if settings.sigma else [noise]

    def _as_known(self, noise: NoiseModel) -> NoiseModel:
        from denoise_cli.engine.noise.known import models, series

        window, profile, found = self.window, self.settings.profile, self._found
        if profile:
            noise = series.with_correlation(noise, profile, self.settings.noise == "white")
        if window.sigma_map is not None:
            maps = [found.gather(window.sigma_map[at % window.shape[0]]) for at in found.originals(0)]
            return series.with_sigma_maps(noise, maps, found.measured)
        assert profile is not None
        curve = profile.curves[0]
        curve = models.of_one_channel(curve) if window.quantity == COMPLEX else curve
        return series.with_curve(noise, curve, found.values, found.measured)

    def covariance(self) -> None:
        """The colours of a series count as volumes of their own."""

    def assess(self, results: list[Filtered]) -> tuple[Removal | None, NoiseKind | None]:
        try:
            noise = self.measured[0] if self.measured else estimate_series(self.blocks[0], white=False)
        except Unsuitable:
            return None, None
        if not noise or not noise.confidence:
            return None, None
        return _removal(self.blocks[0], results[0].pixels, noise, self.settings.share_removed), None

    def sigma(self) -> float | None:
        return self.assumed[0].sigma if self.assumed[0] else None

    def sigma_map(self) -> Array:
        """0 where nothing was measured. If all volumes have one level, they share one map's memory."""
        series, sources = self._whitened(), self._found.sources[0]
        relative = self._found.spread(series.relative_sigma())
        levels = np.where(sources < 0, 0, series.levels[sources]).astype(np.float32)
        if np.ptp(levels) == 0:
            return np.broadcast_to(relative * levels[0], self.window.pixels.shape)
        maps = spill.zeros((len(levels), *relative.shape), np.float32)
        return np.multiply.outer(levels, relative, out=maps).reshape(self.window.pixels.shape)

    def combine(self, results: list[Filtered]) -> Result:
        window, noise, removed = self.window, self.assumed[0], results[0].pixels
        assert noise is not None
        (description, *notes), kind = results[0].notes, noise.shared
        if self.settings.noise == "rician" and rician.is_ruled_out(window.modality, window.quantity):
            description += f"; {FLOOR_KEPT}"
        elif self.settings.noise == "rician":
            _add_noise_floor(self._whitened(), removed)
            description, kind = f"{description}, Rician floor removed", NoiseKind("rician")
        pixels, zeros = self._subtract(removed), []
        for at, (volume, result) in enumerate(zip(self._series, pixels, strict=True)):
            known = finite(volume[np.newaxis], self._known(at))
            counts = sparse_counts(volume, known, window.modality)
            if counts and not np.array_equal(result, volume, equal_nan=True):
                result[:] = with_total(volume, result, known, counts)
                zeros.append(counts.zero)
        remarks, ranks = (*self._found.notes, description, *notes), results[0].ranks
        return Result(
            pixels.reshape(window.pixels.shape),
            noise.sigma,
            remarks,
            kind=kind,
            no_counts=min(zeros, default=None),
            rank_map=None
            if ranks is None
            else np.broadcast_to(self._found.spread(ranks), window.pixels.shape),
        )

    def _known(self, volume: int) -> Mask | None:
        return None if self._valid is None else self._valid[volume]

    def _whitened(self) -> WhitenedSeries:
        assert self.assumed[0] is not None
        return WhitenedSeries.under(self._found.values, self.assumed[0])

    def _subtract(self, removed: Floats) -> Floats:
        """The series without its noise, in the memory of `removed` if that has its shape."""
        series, found, settings = self._series, self._found, self.settings
        result = removed if removed.shape == series.shape else spill.zeros(series.shape, series.dtype)
        lowest = min(np.min(volume, where=found.measured, initial=0) for volume in found.values)

        def one(index: int) -> None:
            source = found.sources[0][index]
            if source < 0:
                result[index] = series[index]
                return
            changed = found.measured & ~found.missing[source] if source in found.missing else found.measured
            volume = series[index] - settings.share_removed * found.spread(removed[source])
            if lowest == 0 and settings.preset != "paper":  # Magnitudes stay magnitudes.
                np.maximum(volume, 0, out=volume)
            result[index] = np.where(found.spread(changed), volume, series[index])

        each(one, range(len(series)))
        return result


def _without_marks(series: Floats, valid: Mask | None) -> Mask | None:
    narrowed = None
    for at, volume in enumerate(series[:, np.newaxis]):
        given = finite(volume, None if valid is None else valid[at])
        if (data := without_marked_pixels(volume, given)) is not given:
            if narrowed is None:
                narrowed = spill.zeros(series.shape, bool)
                narrowed[:] = True if valid is None else valid
            narrowed[at] = data
    return valid if narrowed is None else narrowed


def _add_noise_floor(series: WhitenedSeries, removed: Floats) -> None:
    """Add the Rician bias of magnitudes to what is removed.

    Near the floor, magnitudes vary less than the noise in each channel does, so that is solved for.
    """

    def add(box: Box) -> None:
        measured = series.weights[box] > 0
        mean = np.where(measured, series.values[:, *box] - removed[:, *box], 0)
        sigma = seen = np.where(measured, series.relative_sigma(box), 1) * np.sqrt(np.mean(series.levels**2))
        for _ in range(4):
            sigma = seen / np.sqrt(rician.magnitude_variance((mean / sigma).astype(np.float32)).mean(axis=0))
        relative = (mean / sigma).astype(np.float32)
        removed[:, *box] += (relative - rician.remove_bias(relative)) * sigma

    each(add, series.boxes())


def _removal(block: Block, residuals: Floats, noise: NoiseModel, strength: float) -> Removal | None:
    """Some volumes stand for all. What they share is taken out of each, as mp-pca never removes it.

    Their flattest cells still hold signal, so the noise left is what the residual's energy in tissue falls
    short of the noise's. For a projection and for a Wiener filter alike, that is the error that stays.
    """
    assert noise.correlation is not None
    volumes, measured, series = block.pixels, block.valid, WhitenedSeries.under(block.pixels, noise)
    lags, size = np.arange(noise.correlation.shape[1]), 64
    cosines = np.where(lags, 2, 1)[:, np.newaxis] * np.cos(2 * np.pi / size * np.outer(lags, np.arange(size)))
    spectrum = np.outer(*np.maximum(noise.correlation[1:] @ cosines, 0.01)).astype(np.float32)
    mean, unit, sigma_map = volumes.mean(axis=0), noise.sigma, series.relative_sigma()
    typical = np.median(sigma_map[measured])
    sigma_map, levels = sigma_map / typical, series.levels * typical / unit
    parts, energies = [], []
    for index in range(0, len(volumes), math.ceil(len(volumes) / _JUDGED_VOLUMES)):
        before, residual = np.zeros((2, *mean.shape), np.float32)
        before[measured] = (volumes[index][measured] - mean[measured]) / unit
        residual[measured] = residuals[index][measured] / unit
        energies.append(np.mean(np.square(residual[noise.tissue] / sigma_map[noise.tissue] / levels[index])))
        model = NoiseModel("correlated", float(levels[index]), sigma_map, spectrum)
        parts.append(removal(before, before - residual, model, measured, strength=strength))
    total = pooled(parts)
    taken = min(float(np.mean(energies)), 1.0) * strength * (2 - strength)
    return total and replace(total, left=total.noise * (1 - taken))
