"""How much of a residual is structure and how much noise is left, without a reference.

Both come from the energies of the noisy image and the residual, by Haar subband and by cell of 8x8 pixels.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.result import Removal
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.threads import in_strips, strip_rows
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.stages.findings.cells import cell_sums
from denoise_cli.engine.stages.findings.standardise import expected_mean, model_deviation
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS

CELL, _LEVELS = 8, 3
# A cell's coefficients in each subband: the diagonal one and then the two axial ones, level by level.
_COUNTS = np.array([16, 32, 4, 8, 1, 2], np.float32).reshape(-1, 1, 1, 1)
_WINDOW = np.ones(3, np.float32)  # Energies are pooled over this many cells each way.
_FLAT_SHARE = 0.15
_AIR = 0.1  # Air lies in this lowest share of the range of brightness, plus one deviation.
_LEAST_OBJECT = 0.1  # Of the cells. Stars or spots that cover less are judged with their background.
# Where texture fills every cell, the flattest overstate the noise. So a subband's power is at most the first
# of these times the model's, and the second times what the model's spectrum and the emptiest subband give.
_OVER_MODEL, _OVER_SPECTRUM = 1.2, 1.6
_MAP_ERROR = 1.5  # Where all the fine subbands hold more than that, up to this factor of it is noise.
# A residual whose correlation with the result is this or more shares the noisy image's mix of structure and
# noise in full. A perfect filter's is 0. Set so that ordinary scans stay under 0.3 and harm does not.
_FULL_CORRELATION = 0.45
_CHANCE_CORRELATION = 1 / np.sqrt(_COUNTS * len(_WINDOW) ** 2)  # Its standard error, which is taken off.
_MOST_VOXELS = 1 << 20


class LocalStructure(NamedTuple):
    """The energy that was `removed` in each wholly valid cell, and the part of it that is `structure`.

    `kept` is the energy of the detail in the result.
    Cells are CELL pixels square, start at the first row and column, and leave out what remains. Those of a
    volume are one slice thick along `axis`. `flat` has three rows and a column for each subband: the noise's
    energy; and in the flattest cells, the residual's products with the noisy image and with itself, over the
    noisy image's energy.
    """

    removed: Array
    structure: Array
    kept: Array
    flat: Array
    axis: int


def local_structure(
    noisy: Array, denoised: Array, noise: NoiseModel, valid: Mask | None = None, step: int = 1
) -> LocalStructure | None:
    """`noise` must be as measured, not as the user stated it. A volume is read at every `step`th slice.

    Returns None if no cell is valid.
    """
    axis = _slice_axis(noisy.shape)
    box = tuple(
        slice(step // 2, None, step) if noisy.ndim == 3 and index == axis else slice(length // CELL * CELL)
        for index, length in enumerate(noisy.shape)
    )
    if not noisy[box].size:
        return None
    whole = np.ones(_grid(noisy[box], axis), bool) if valid is None else _cell_means(valid[box], axis) > 0.999
    if not whole.any():
        return None
    in_object = _in_object(_cell_means(noisy[box], axis), whole, noise.sigma)
    if noise.kind == "rician":  # Scanners suppress the air, so the floor's share is unknown there.
        whole = in_object
    residual, variances = _residual_and_variances(noisy, denoised, noise, box, axis)
    energies, means = _subband_energies(_as_slices(noisy[box], axis), _as_slices(residual, axis))
    energies *= whole / variances / _COUNTS
    cells = np.maximum(smooth(whole.astype(np.float32), _WINDOW), 1)
    image, shared, removed = pooled = smooth(energies, _WINDOW) / cells

    is_flat = _flattest(energies[0], in_object, cells)
    flat = energies.reshape(3, len(_COUNTS), -1) @ (is_flat.ravel() / np.float32(is_flat.sum()))
    expected = _subband_powers(noise, axis)
    power = np.minimum(flat[0], expected * min(_OVER_MODEL, _OVER_SPECTRUM * (flat[0] / expected).min()))
    power = np.maximum(power, expected).astype(np.float32).reshape(_COUNTS.shape)
    local_power = power * np.clip((image[:2] / power[:2]).min(axis=0), 1, _MAP_ERROR)

    weights, offsets = whole * variances, smooth(whole * means * means / variances, _WINDOW) / cells
    structure = (_structure(pooled, local_power) * _COUNTS).sum(axis=0)
    structure += np.maximum(offsets - 2 * local_power[-1], 0)
    relative = flat[1:] / np.maximum(flat[0], 1e-30)
    return LocalStructure(
        weights * ((removed * _COUNTS).sum(axis=0) + offsets),
        weights * structure,
        weights * (np.maximum(image - 2 * shared + removed, 0) * _COUNTS).sum(axis=0),
        np.vstack(((power * _COUNTS).ravel() * weights.sum(), relative)),
        axis,
    )


def removal(
    noisy: Array, denoised: Array, noise: NoiseModel, valid: Mask | None = None, chosen: Mask | None = None,
    strength: float = 1.0,
) -> Removal | None:  # fmt: skip
    """The totals for an image of which this share of the residual is taken, in the `chosen` pixels."""
    if noise.device.understated:  # What the filter rightly removes beyond the measured noise is no structure.
        noise = noise.scaled(max((margins.sigma for margins in noise.device.margins.values()), default=1))
    axis = _slice_axis(noisy.shape)
    step = min(math.ceil(noisy.size / _MOST_VOXELS), noisy.shape[axis]) if noisy.ndim == 3 else 1
    local = local_structure(noisy, denoised, noise, valid, step)
    if local is None:
        return None
    share = 1.0 if chosen is None else _cell_means(_as_slices(chosen, axis)[step // 2 :: step], 0)
    energy, shared, removed = local.flat.astype(float)
    left = np.clip(1 - 2 * strength * shared + strength**2 * removed, 0, 1)
    lost, structure = (step * strength**2 * np.sum(cells * share, dtype=float) for cells in local[:2])
    return Removal(
        step * energy.sum(), step * energy @ left, lost, structure, step * local.kept.sum(dtype=float)
    )


def _residual_and_variances(
    noisy: Array, denoised: Array, noise: NoiseModel, box: Box, axis: int
) -> tuple[Array, np.ndarray]:
    """Within the box: what was removed, and the model's variance in each cell."""
    if noisy.ndim == 2 and noise.kind != "rician" and noise.sigma_map is not None:
        # The map is smooth, so 2x2 places in a cell stand for its pixels.
        shape = tuple(round(2 * length / CELL) for length in noisy.shape)
        deviation = model_deviation(noise, shape, tuple(slice(2 * side.stop // CELL) for side in box))
        return noisy[box] - denoised[box], cell_sums(np.square(deviation), 2)[np.newaxis] / 4
    deviation = model_deviation(noise, noisy.shape, box)
    variances = np.asarray(deviation * deviation)
    variances = _cell_means(variances, axis) if variances.ndim else variances
    if noise.kind == "rician":
        brightness = np.divide(_cell_means(noisy[box], axis), np.sqrt(variances), dtype=np.float32)
        variances = variances * rician.magnitude_variance(brightness, noise.coils)
    return noisy[box] - expected_mean(denoised[box], noise, deviation), variances


def _structure(pooled: np.ndarray, noise: Array) -> Array:
    """A filter that scales a subband takes structure and noise in their proportions; and none can take more
    noise than there is. Energy within two standard errors of the noise's counts as noise."""
    image, shared, removed = pooled
    chance = noise * (1 + 2 * np.sqrt(2 / (_COUNTS * len(_WINDOW) ** 2)))
    kept = np.maximum(image - 2 * shared + removed, 0)
    correlation = (shared - removed) / np.sqrt(kept * removed + np.float32(1e-12))
    in_proportion = removed * (1 - noise / np.maximum(image, noise)) * (image > chance)
    correlation -= _CHANCE_CORRELATION
    in_proportion *= np.clip(correlation / np.float32(_FULL_CORRELATION), 0, 1)
    return np.maximum(in_proportion, (removed - noise) * (removed > chance))


def _in_object(means: Array, whole: Mask, sigma: float) -> Mask:
    """Leave out the air around a scan, which is flat, has other noise, and interests nobody."""
    low, high = (quantile(means[whole], share) for share in (0.02, 0.98))
    lit = whole & (means > low + _AIR * (high - low) + sigma)
    return lit if np.count_nonzero(lit) >= _LEAST_OBJECT * np.count_nonzero(whole) else whole


def _flattest(energies: Array, whole: Mask, cells: Array) -> Mask:
    """Cells are judged by their neighbours, so that choosing them does not bias their own energy."""
    own = np.sum([band / np.float32(max(quantile(band[whole]), 1e-12)) for band in energies[:4]], axis=0)
    activity = (smooth(own, _WINDOW) - own) / np.maximum(cells - 1, 1)
    inner = whole & (cells > 0.6 * cells[whole].max())
    return inner & (activity <= quantile(activity[inner], _FLAT_SHARE))


def _slice_axis(shape: tuple[int, ...]) -> int:
    return int(np.argmin(shape)) if len(shape) == 3 and min(shape[1:]) < 4 * CELL else 0


def _as_slices(array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0) if array.ndim == 3 else array[np.newaxis]


def _grid(array: np.ndarray, axis: int) -> tuple[int, int, int]:
    count, height, width = _as_slices(array, axis).shape
    return count, height // CELL, width // CELL


def _cell_means(array: np.ndarray, axis: int) -> Array:
    count, rows, columns = _grid(array, axis)
    cells = _as_slices(array, axis)[:, : rows * CELL, : columns * CELL].reshape(count, rows, CELL, -1)
    if array.dtype == bool:
        lines = cells.view(np.uint8).sum(axis=2, dtype=np.uint8).astype(np.float32)
    else:
        lines = cells.sum(axis=2, dtype=np.float32)
    return (lines.reshape(-1, CELL) @ np.full(CELL, CELL**-2, np.float32)).reshape(count, rows, columns)


def _subband_powers(noise: NoiseModel, axis: int) -> np.ndarray:
    """The model's power in each subband, relative to its variance."""
    if axis and noise.axis_spectra is not None:
        from denoise_cli.engine.noise.volume.power_spectrum import transposed

        noise = transposed(noise, [axis, *(other for other in range(3) if other != axis)])
    if noise.spectrum is None and noise.bands is None:
        return np.ones(len(_COUNTS))
    responses, levels, is_diagonal = _responses(64 if noise.spectrum is None else len(noise.spectrum))
    spectrum = noise.spectrum
    if spectrum is None and noise.bands is not None:
        diagonal = noise.bands[:, DIAGONALS].mean(axis=1)
        axial = (6 * noise.bands.mean(axis=1) - 2 * diagonal) / 4
        spectrum = np.where(is_diagonal, diagonal.take(levels, mode="clip"), axial.take(levels, mode="clip"))
    return np.maximum(responses.reshape(len(responses), -1) @ np.asarray(spectrum).ravel(), 1e-8)


@cache
def _responses(size: int) -> tuple[np.ndarray, np.ndarray, Mask]:
    """Each subband's response by frequency; and the wavelet level and orientation of each frequency."""
    frequencies = np.minimum(np.arange(size), np.arange(size, 0, -1)) / size
    low, responses = np.ones(size), []
    for level in range(_LEVELS):
        high = low * np.sin(np.pi * frequencies * 2**level) ** 2
        low = low - high
        responses += [np.outer(high, high), np.outer(high, low) + np.outer(low, high)]
    levels = (-np.log2(2 * np.maximum.outer(frequencies, frequencies) + 1e-6)).astype(int)
    is_diagonal = np.minimum.outer(frequencies, frequencies) >= 0.25 / 2.0**levels
    return responses / np.sum(responses, axis=(1, 2), keepdims=True), levels, is_diagonal


def _subband_energies(noisy: Array, residual: Array) -> tuple[Array, Array]:
    """Noisy x noisy, noisy x residual and residual x residual; and the residual's approximation."""
    grid = _grid(noisy, 0)
    noisy, residual = (np.ascontiguousarray(image).reshape(-1, image.shape[2]) for image in (noisy, residual))
    means = np.empty((grid[0] * grid[1], grid[2]), np.float32)
    energies = np.empty((3, len(_COUNTS), *means.shape), np.float32)

    def strip(start: int, stop: int) -> None:
        image, removed = noisy[CELL * start : CELL * stop], residual[CELL * start : CELL * stop]
        for level in range(_LEVELS):
            side, half = CELL >> level + 1, (len(image) // 2, image.shape[1] // 2)
            coarser, sums = np.empty((2, *half), np.float32), np.zeros((stop - start, 6, half[1]), np.float32)
            _haar_level(image, removed, side, coarser, sums)
            by_cell = (sums.reshape(-1, side) @ np.ones(side, np.float32)).reshape(stop - start, 3, 2, -1)
            energies[:, 2 * level : 2 * level + 2, start:stop] = by_cell.transpose(1, 2, 0, 3)
            image, removed = coarser
        means[start:stop] = removed

    in_strips(strip, len(means), strip_rows(noisy.shape[1]) // CELL)
    return energies.reshape(3, len(_COUNTS), *grid), means.reshape(grid)


@kernel
def _haar_level(noisy: Array, residual: Array, side: int, coarser: Array, sums: Array) -> None:
    width, half = coarser.shape[2], np.float32(0.5)
    details = empty((2, 3, width), np.float32)
    for y in range(coarser.shape[1]):
        for index in range(2):
            image = residual if index else noisy
            top, bottom, low = image[2 * y], image[2 * y + 1], coarser[index, y]
            diagonal, across, down = details[index, 0], details[index, 1], details[index, 2]
            for x in range(width):
                a, b, c, d = top[2 * x], top[2 * x + 1], bottom[2 * x], bottom[2 * x + 1]
                low[x], diagonal[x] = half * (a + b + c + d), half * ((a - b) - (c - d))
                across[x], down[x] = half * ((a - b) + (c - d)), half * ((a - c) + (b - d))
        for product in range(3):
            for band in range(3):
                one, other = details[product // 2, band], details[min(product, 1), band]
                total = sums[y // side, 2 * product + min(band, 1)]
                for x in range(width):
                    total[x] += one[x] * other[x]
