"""MP-PCA as published: every voxel is rebuilt from the signal components of the window around it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.threads import each

# Values in the windows that are decomposed in one call.
_BATCH_VALUES = 1 << 19


def sliding_residual(
    values: NDArray[np.floating], measured: Mask, window: Sequence[int], sigma: float | None, boost: float
) -> tuple[NDArray[np.floating], Array, NDArray[np.int16]]:
    """What is removed, and each voxel's sigma and number of components. Windows at a face shift inwards."""
    volumes, shape = len(values), measured.shape
    removed, sigmas, ranks = (
        spill.zeros(values.shape, values.dtype),
        np.zeros(shape, np.float32),
        np.zeros(shape, np.int16),
    )
    windows, inside = sliding_window_view(values, window, (1, 2, 3)), sliding_window_view(measured, window)
    corners = [
        np.clip(np.arange(length) - side // 2, 0, length - side)
        for length, side in zip(shape, window, strict=True)
    ]
    batch = max(_BATCH_VALUES // windows[:, 0, 0, 0].size, 1)
    rows = list(np.ndindex(inside.shape[:2]))

    def row(start: tuple[int, ...]) -> None:
        z, y = start
        for first in range(0, inside.shape[2], batch):
            run = slice(first, first + batch)
            own: Any = np.ix_(
                corners[0] == z, corners[1] == y, (corners[2] >= first) & (corners[2] < run.stop)
            )
            if not measured[own].any():
                continue
            used = inside[z, y, run].reshape(-1, 1, np.prod(window))
            matrices = np.moveaxis(windows[:, z, y, run], 0, 1).reshape(len(used), volumes, -1)
            matrices = np.where(used, matrices, 0).astype(float)
            unit = np.abs(matrices).max()
            signal, variance, rank = _signal_axes(
                matrices / unit, used.sum(axis=(1, 2)), boost, sigma and sigma / unit
            )
            which = corners[2][own[2].ravel()] - first
            voxels = np.where(measured[own], values[:, *own], 0).astype(float)
            kept = np.einsum("xvk,vzyx->xkzy", signal[which], voxels)
            removed[:, *own] = voxels - np.einsum("xvk,xkzy->vzyx", signal[which], kept)
            sigmas[own], ranks[own] = unit * np.sqrt(variance[which]), rank[which]
        progress.advance(1 / len(rows))

    each(row, rows)
    return removed, sigmas * measured, ranks


def _signal_axes(
    matrices: np.ndarray, voxels: np.ndarray, boost: float, sigma: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each matrix of volumes by voxels: its signal's axes as columns, the noise's variance, and the rank.

    The rank is the least at which the range of the other eigenvalues is no wider than the Marchenko-Pastur
    law gives for their mean (Veraart et al. 2016), with the aspect ratio of Cordero-Grande et al. 2019.
    """
    volumes = matrices.shape[1]
    if volumes <= matrices.shape[2]:
        power, axes = np.linalg.eigh(matrices @ matrices.swapaxes(1, 2))
    else:
        power, axes = np.linalg.eigh(matrices.swapaxes(1, 2) @ matrices)
        axes = matrices @ axes / np.sqrt(np.maximum(power, 1e-300))[:, None]
    short, long = np.minimum(voxels, volumes)[:, None], np.maximum(voxels, volumes)[:, None]
    signal = np.arange(power.shape[1])
    power, axes = np.maximum(power[:, ::-1], 0) / long * (signal < short), axes[:, :, ::-1]
    count = np.maximum(short - signal, 1)
    mean = np.cumsum(power[:, ::-1], axis=1)[:, ::-1] / count
    least = np.take_along_axis(power, np.maximum(short - 1, 0), axis=1)
    by_range = (power - least) / (4 * np.sqrt(count / np.maximum(long - signal, 1)))
    rank = np.argmax((by_range < mean) | (mean == 0), axis=1)
    variance = mean[np.arange(len(mean)), rank] if sigma is None else np.full(len(mean), sigma**2)
    if sigma is not None or boost > 1:
        rank = np.sum(power > boost**2 * variance[:, None] * (1 + np.sqrt(short / long)) ** 2, axis=1)
    return (axes * (signal < rank[:, None])[:, None])[:, :, : rank.max()], variance, rank
