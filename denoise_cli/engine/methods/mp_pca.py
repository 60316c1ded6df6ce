"""MP-PCA (Veraart et al. 2016): within a patch, noise is the components that fit the Marchenko-Pastur law."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.data.image import Image, Mask
from denoise_cli.engine.noise import rician
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.series.estimate import SeriesNoise
from denoise_cli.engine.series.global_components import filtered_components, principal_axes
from denoise_cli.engine.series.low_rank import patch_residuals
from denoise_cli.engine.series.patches import PatchGroup, each_group, kaiser_window, patch_shape
from denoise_cli.engine.series.sliding_window import sliding_residual
from denoise_cli.engine.series.whitening import WhitenedSeries
from denoise_cli.engine.settings import Settings

Floats = NDArray[np.floating]


class _Schedule(NamedTuple):
    """Global components filtered, and refined; each pass's relative patch size and overlap."""

    components: int
    refined: int
    passes: tuple[tuple[float, float], ...]


_SCHEDULES = {
    "standard": _Schedule(16, 0, ((1, 2),)),
    "best": _Schedule(48, 12, ((0.3, 2), (1, 3), (2.4, 3))),
}
# A larger patch finds components more exactly, and holds more. Set on real runs of 17 to 156 volumes.
_VOXELS_PER_VOLUME, _FEWEST_VOXELS, _MOST_VOXELS = 2.5, 125, 512
# A removed value this many deviations large is put back: none of it at the first figure, all at the second.
# Noise passes the first once in 16,000 times.
_UNLIKELY, _IMPOSSIBLE = 4.0, 5.5


class Removed(NamedTuple):
    """The noise that was found, in real units, and the median number of components kept in tissue."""

    noise: Floats
    components: int


def published(values: Floats, measured: Mask, settings: Settings) -> tuple[Removed, Image]:
    """With its sigma map. The window is the smallest odd cube with as many voxels as there are volumes."""
    side = settings.parameters["patch_size"] or max(math.ceil(len(values) ** (1 / 3) - 1e-9) | 1, 3)
    window = patch_shape(measured.shape, side**3)
    noise, sigmas, ranks = sliding_residual(values, measured, window, settings.sigma, settings.boost)
    brightness = values[0][measured]
    return Removed(
        noise, int(np.median(ranks[measured][brightness >= np.quantile(brightness, 0.75)]))
    ), sigmas


def denoise(noise: SeriesNoise, spacing: tuple[float, ...] | None, settings: Settings) -> Removed:
    """The mean of two estimates, which err differently.

    One shrinks each patch's singular values. The other filters the global components in space, and takes
    from the patches only what that missed, such as an effect in a few voxels.
    """
    series, schedule = noise.scaled(settings.boost).series, _SCHEDULES[settings.preset]
    axes = principal_axes(series, schedule.components)
    with progress.part(0.4):
        images = filtered_components(series, axes, noise.correlation, spacing, schedule.refined)
    removed, counts = np.zeros(series.values.shape, series.values.dtype), np.zeros_like(series.weights)
    side = settings.parameters["patch_size"]
    voxels = side**3 if side else min(max(_VOXELS_PER_VOLUME * len(series), _FEWEST_VOXELS), _MOST_VOXELS)
    ranks = []
    for size, overlap in schedule.passes:
        patch, redundancy = noise.patch(voxels * size)
        window = kaiser_window(patch)

        def shrink(group: PatchGroup, window: Image = window, redundancy: float = redundancy) -> np.ndarray:
            box, versions = group.box, np.empty((2, len(series), math.prod(group.shape)), np.float32)
            versions[0] = series[box]
            np.matmul(axes.T, images[:, *box].reshape(len(axes), -1), out=versions[1])
            np.subtract(versions[0], versions[1], out=versions[1])
            total, weights, _, own = patch_residuals(
                versions,
                series.weights[box].ravel(),
                group.corners,
                group.offsets,
                window,
                redundancy,
                shrink=True,
            )
            removed[:, *box] += total.reshape(-1, *group.shape)
            counts[box] += len(versions) * weights.reshape(group.shape)
            return own[noise.tissue[box].ravel()[group.corners[:, None] + group.offsets].mean(axis=1) >= 0.25]

        with progress.part(0.6 / len(schedule.passes)):
            found = each_group(shrink, counts.shape, patch, overlap)
        ranks += found if size == 1 else []

    def finish(box: Box) -> None:
        matrix = (removed[:, *box] / np.maximum(counts[box], 1e-30)).reshape(len(series), -1)
        _put_back_findings(matrix, axes)
        matrix *= series.relative_sigma(box).ravel()
        matrix *= series.levels.astype(matrix.dtype)[:, None]
        removed[:, *box] = matrix.reshape(-1, *counts[box].shape)

    each(finish, series.boxes())
    kept = np.concatenate(ranks)
    return Removed(removed, 1 + int(np.median(kept)) if kept.size else 1)


def _put_back_findings(removed: Floats, axes: Image) -> None:
    """A finding in one voxel is too small for a patch to show, in one volume or along a global component."""

    def excess(values: Floats) -> Floats:
        return values * np.clip((np.abs(values) - _UNLIKELY) / (_IMPOSSIBLE - _UNLIKELY), 0, 1)

    along = axes @ removed
    peaks = np.maximum(np.abs(along).max(axis=0), np.maximum(removed.max(axis=0), -removed.min(axis=0)))
    voxels = np.flatnonzero(peaks > _UNLIKELY)
    rest = removed[:, voxels] - axes.T @ excess(along[:, voxels])
    removed[:, voxels] = rest - excess(rest)


def add_noise_floor(series: WhitenedSeries, removed: Floats) -> None:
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
