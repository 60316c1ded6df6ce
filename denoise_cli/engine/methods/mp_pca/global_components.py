"""The principal components of a whole series, each of which is an image that a spatial filter can clean."""

import math
from functools import partial, reduce

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.block_dct import block_shape, shrink_blocks
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.series.whitening import WhitenedSeries
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.transforms.dct import dct_basis

# The thresholds of nlm3d's prefilter, in deviations: on the noisy coefficients, then on the first result's.
_FIRST_THRESHOLD, _ORACLE_THRESHOLD = 2.7, 0.8
# Zero filling leaves some frequencies no power at all, which a few measured lags cannot show exactly.
_LEAST_POWER = 0.05
_REFINING_TIME = 20  # Over that of the DCT filter, for the progress bar.


def filtered_components(
    series: WhitenedSeries, axes: Array, correlation: np.ndarray, spacing: tuple[float, ...] | None,
    refined: int,
) -> Array:  # fmt: skip
    """The whitened series' image along each of `axes`, after shrinkage in the DCT of small blocks.

    The first `refined` of them also pass through the `best` preset's stage.
    """
    shape, sigma, measured = series.weights.shape, series.relative_sigma(), series.measured
    valid = None if measured.all() else measured
    images = spill.zeros((len(axes), *shape), np.float32)

    def project(box: Box) -> None:
        images[:, *box] = (axes @ series[box]).reshape(-1, *sigma[box].shape)

    each(project, series.boxes())
    block, filled = block_shape(shape, spacing), fill_invalid(sigma, valid)
    deviations = np.sqrt(reduce(np.multiply.outer, map(_dct_power, correlation, block)))

    refined = min(refined, len(images))
    share = 1 / (len(images) + _REFINING_TIME * refined)

    def clean(index: int) -> None:
        # Anatomy is smooth in real units, and not once it is divided by the sigma map.
        noisy = fill_invalid(images[index] * sigma, valid)
        shrink = partial(shrink_blocks, noisy, sigma_at=filled.__getitem__, block=block, valid=valid)
        with progress.part(share / 2):
            guide = shrink(shrink(None, _FIRST_THRESHOLD * deviations), _ORACLE_THRESHOLD * deviations)
        if index < refined:
            from denoise_cli.engine.stages.refine.multiscale import refine

            with progress.part(share * _REFINING_TIME):
                guide = refine(noisy, guide, _noise_model(filled, correlation), valid, spacing)
        np.multiply(guide, series.weights, out=images[index])

    # A large image has tiles enough for all threads, and several at once would take too much memory.
    if sigma.size > 1 << 18:
        for index in range(len(images)):
            clean(index)
    else:
        each(clean, range(len(images)))
    return images


def _noise_model(sigma: Array, correlation: np.ndarray) -> NoiseModel:
    """The stage knows no correlation between slices, so it is told the power at their lower frequencies."""
    unit = float(np.median(sigma))
    level, sigma_map = unit * math.sqrt(_dct_power(correlation[0], 4)[:2].mean()), sigma / np.float32(unit)
    if not correlation[1:, 1].any():
        return NoiseModel("white", level, sigma_map)
    waves = np.cos(2 * np.pi * np.outer(range(correlation.shape[1]), np.fft.fftfreq(32)))
    spectrum = np.outer(*np.maximum(2 * correlation[1:] @ waves - 1, _LEAST_POWER))
    return NoiseModel("correlated", level, sigma_map, (spectrum / spectrum.mean()).astype(np.float32))


def _dct_power(correlation: np.ndarray, side: int) -> np.ndarray:
    basis, lags = dct_basis(side), np.abs(np.subtract.outer(range(side), range(side)))
    return np.maximum(np.diag(basis @ correlation[lags] @ basis.T), _LEAST_POWER)
