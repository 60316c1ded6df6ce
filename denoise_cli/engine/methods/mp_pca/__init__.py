"""MP-PCA (Veraart et al. 2016): within a patch, noise is the components that fit the Marchenko-Pastur law."""

import math
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Floats
from denoise_cli.engine.image import Block
from denoise_cli.engine.methods.interface import Method
from denoise_cli.engine.methods.mp_pca.global_components import filtered_components
from denoise_cli.engine.methods.mp_pca.sliding_window import sliding_residual
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.series.low_rank import patch_residuals
from denoise_cli.engine.noise.series.patches import (
    PatchGroup,
    each_group,
    kaiser_window,
    patch_for,
    patch_shape,
)
from denoise_cli.engine.noise.series.whitening import WhitenedSeries, principal_axes
from denoise_cli.engine.result import Filtered
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.settings import Settings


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


def published(block: Block, settings: Settings) -> Filtered:
    """The window is the smallest odd cube with as many voxels as there are volumes."""
    values, measured = block.pixels, block.valid
    assert measured is not None
    side = settings.parameters["patch_size"] or max(math.ceil(len(values) ** (1 / 3) - 1e-9) | 1, 3)
    window = patch_shape(measured.shape, side**3)
    removed, sigmas, ranks = sliding_residual(values, measured, window, settings.sigma, settings.boost)
    brightness = values[0][measured]
    rank = int(np.median(ranks[measured][brightness >= np.quantile(brightness, 0.75)]))
    sigma = settings.sigma or float(np.median(sigmas[measured]))
    noise = NoiseModel("white", sigma, sigmas, volume_levels=np.ones(len(values)), tissue=measured)
    notes = "noise taken as white", _kept(rank, block)
    return Filtered(
        removed, noise, notes, is_residual=True, ranks=np.multiply(ranks, measured, dtype=np.float32)
    )


def _kept(components: int, block: Block) -> str:
    return f"a median of {components} of {len(block.pixels)} components kept"


def fitted(block: Block, noise: NoiseModel, settings: Settings) -> Filtered:
    """The mean of two estimates, which err differently.

    One shrinks each patch's singular values. The other filters the global components in space, and takes
    from the patches only what that missed, such as an effect in a few voxels.
    """
    tissue, correlation, schedule = noise.tissue, noise.correlation, _SCHEDULES[settings.preset]
    assert tissue is not None and correlation is not None and noise.volume_levels is not None
    series = WhitenedSeries.under(block.pixels, noise.scaled(settings.boost))
    axes = principal_axes(series, schedule.components)
    with progress.part(0.4):
        images = filtered_components(series, axes, correlation, block.spacing, schedule.refined)
    removed, counts = spill.zeros(series.values.shape, series.values.dtype), np.zeros_like(series.weights)
    side = settings.parameters["patch_size"]
    voxels = side**3 if side else min(max(_VOXELS_PER_VOLUME * len(series), _FEWEST_VOXELS), _MOST_VOXELS)
    ranks, rank_sums = [], np.zeros((2, *counts.shape), np.float32)
    for size, overlap in schedule.passes:
        patch, redundancy = patch_for(counts.shape, correlation, voxels * size)
        window = kaiser_window(patch)

        def shrink(
            group: PatchGroup, window: Array = window, redundancy: float = redundancy, size: float = size
        ) -> np.ndarray:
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
            places = group.corners[:, None] + group.offsets
            for sums, each_patch in (
                zip(rank_sums, (own + 1, np.ones(len(own))), strict=True) if size == 1 else ()
            ):
                spread = np.bincount(places.ravel(), np.outer(each_patch, window).ravel(), len(weights))
                sums[box] += spread.reshape(group.shape)
            return own[tissue[box].ravel()[places].mean(axis=1) >= 0.25]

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
    spread = noise.volume_levels.max() / noise.volume_levels.min()
    description = f"{noise.kind} noise" + f", {spread:.1f} times as strong in some volumes" * bool(spread > 1)
    rank = 1 + int(np.median(kept)) if kept.size else 1
    rank_map = np.minimum(np.rint(rank_sums[0] / rank_sums[1]), len(series)) * series.measured
    return Filtered(removed, notes=(description, _kept(rank, block)), is_residual=True, ranks=rank_map)


def _put_back_findings(removed: Floats, axes: Array) -> None:
    """A finding in one voxel is too small for a patch to show, in one volume or along a global component."""

    def excess(values: Floats) -> Floats:
        return values * np.clip((np.abs(values) - _UNLIKELY) / (_IMPOSSIBLE - _UNLIKELY), 0, 1)

    along = axes @ removed
    peaks = np.maximum(np.abs(along).max(axis=0), np.maximum(removed.max(axis=0), -removed.min(axis=0)))
    voxels = np.flatnonzero(peaks > _UNLIKELY)
    rest = removed[:, voxels] - axes.T @ excess(along[:, voxels])
    removed[:, voxels] = rest - excess(rest)


METHOD = Method(published, fitted)
