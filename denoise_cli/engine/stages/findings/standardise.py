"""Bring a residual to Gaussian noise of deviation 1, by its own statistics where the model may be wrong."""

import math
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, for_kernel
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.simd import LANES, broadcast, store
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.stages.findings.cells import cell_rows
from denoise_cli.engine.stages.findings.padded import Padded

MEAN_OF_GAUSSIAN = math.sqrt(2 / math.pi)  # The mean absolute value of a standard normal variable.
_LEAST_RELATIVE_SIGMA = 0.05
# The local deviation is that of this many cells each way, of this side: 1,600 pixels or 1,728 voxels.
_WINDOW, _CELL = {2: 5, 3: 3}, {2: 8, 3: 4}
# It counts as at least this share of the model's, or of the top decile's if that is less. One coil's air has
# a deviation of 0.66, and passes 5 x 0.85 about as rarely as a Gaussian passes 5.
_FLOOR, _TOP = 0.85, 0.9

_QUIET = 0.6  # A cell of noise alone falls under this share of the local deviation about once in a hundred.

# Bands of ranks, in which a standard normal variable has the means -2, -1, 0, 1 and 2.
_BANDS = np.array([[0.0102, 0.0376], [0.0787, 0.2537], [0.35, 0.65], [0.7463, 0.9213], [0.9624, 0.9898]])
_CHANCE = 8  # A fitted g under this over the root of the sample's size is within three standard errors of 0.
# Anatomy skews the residual of clinical CT by a g of up to 0.07, so noise held to be Gaussian must show more.
_GAUSSIAN_KINDS, _ANATOMY = ("white", "correlated", "rician"), 0.12
# Where a filter leaves noise beside edges, the residual has a sharp peak, which is no sign of long tails. So
# this share of such noise must also lie beyond so many deviations. A Gaussian's does at 2.75, and clinical CT
# or MR with dense findings at up to 3.4.
_FAR_TAIL = 0.003
_LONG = 3.6
# In noise that looks Gaussian, peaks just under a threshold may be faint anatomy, so they raise it by this
# many deviations at most. CT streaks and rings, whose strength varies from place to place, need about this.
_MOST_RISE = 0.8


def model_deviation(noise: NoiseModel, shape: tuple[int, ...], box: Box) -> Array | np.float32:
    """The model's deviation in a box of an image of this shape."""
    if noise.sigma_map is None:
        return np.float32(noise.sigma)
    deviations = noise.sigma_map.clip(_LEAST_RELATIVE_SIGMA, np.inf) * np.float32(noise.sigma)
    return resample(deviations, shape, box)


def expected_mean(denoised: Array, noise: NoiseModel, deviation: Array | np.float32) -> Array:
    """Of the noisy image, if the result is the truth. They differ by the Rician bias."""
    if noise.kind != "rician":
        return denoised
    coils, power = noise.coils, np.square(denoised / deviation)
    variance = rician.magnitude_variance(np.sqrt(power + np.float32(rician.air_mean(coils) ** 2)), coils)
    return deviation * np.sqrt(power + np.float32(2 * coils) - variance)


class Residual(NamedTuple):
    """What a method removed from a tile.

    scores: in multiples of the `deviations`, with a border. They are 0 there, and where not valid.
    quiet: laid out as the scores, the valid pixels whose residual is as strong as noise. The rest, such as
        air that a scanner has suppressed, would make the noise look weaker and its tails heavier.
    """

    scores: Array
    deviations: Array
    quiet: Mask


def standardised(
    noisy: Array, expected: Array, model: Array | np.float32, valid: Mask | None, layout: Padded
) -> Residual:
    """The `model`'s deviation is corrected by that of the residual around each pixel."""
    side, width = _CELL[noisy.ndim], noisy.shape[-1]
    grid, cells = [-(-length // side) for length in noisy.shape], cell_rows(noisy.shape, side)

    def rows(values: np.ndarray, kind: type = np.float32) -> np.ndarray:
        return for_kernel(values, kind).reshape(-1, width)

    model = rows(np.asarray(model) if model.ndim else np.full(width, model))
    known = rows(np.ones(width, bool) if valid is None else valid, bool)
    found = Residual(
        np.zeros(layout.shape, np.float32), np.empty(noisy.shape, np.float32), np.zeros(layout.shape, bool)
    )
    scores, columns = found.scores.ravel(), np.zeros((2, cells[-1] + 1, side * grid[-1]), np.float32)
    _in_model_units(rows(noisy), rows(expected), model, known, layout.rows, cells, scores, columns)
    sums, inside = (columns.reshape(-1, side) @ np.ones(side, np.float32)).reshape(2, *grid)
    local, typical = _local_deviation(sums, inside)
    local, typical = local.reshape(-1, grid[-1]), typical.reshape(-1, grid[-1])
    _in_local_units(
        local, typical, side, model, layout.rows, cells, scores, rows(found.deviations), found.quiet.ravel()
    )
    return found


def _local_deviation(sums: Array, inside: Array) -> tuple[Array, Mask]:
    """From each cell's sum of absolute scores and its valid pixels. Also whether it is as strong as noise."""
    taps = np.ones(_WINDOW[sums.ndim], np.float32)
    own: np.ndarray = sums / np.maximum(inside, 1) / np.float32(MEAN_OF_GAUSSIAN)
    # A cell counts for less as far as it is under the model, so that air does not lower an object beside it.
    weights = inside * np.minimum(own, 1)
    deviations: np.ndarray = blur(weights * own, taps) / np.maximum(blur(weights, taps), np.float32(1e-30))
    floor = np.float32(max(_FLOOR * min(quantile(deviations, _TOP, inside >= inside.max() / 2), 1), 1e-6))
    np.maximum(deviations, floor, out=deviations)
    return deviations, own >= _QUIET * deviations


@kernel
def _in_model_units(
    noisy: Array, expected: Array, model: Array, valid: Mask, starts: Indices, cells: Indices, scores: Array,
    columns: Array,
) -> None:  # fmt: skip
    """Fill `scores`, and sum their sizes and the valid pixels down each row of cells.

    `model` and `valid` have a row for each of the image's, or one that stands for all.
    """
    for y in range(len(noisy)):
        row, known, out, cell = y % len(model), y % len(valid), scores[starts[y] :], np.uint64(cells[y])
        for x in range(noisy.shape[1]):
            out[x] = (noisy[y, x] - expected[y, x]) / model[row, x] * np.float32(valid[known, x])
        for x in range(noisy.shape[1]):
            columns[0, cell, x] += abs(out[x])
        for x in range(noisy.shape[1]):
            columns[1, cell, x] += np.float32(valid[known, x])


@kernel
def _in_local_units(
    local: Array, typical: Mask, side: int, model: Array, starts: Indices, cells: Indices, scores: Array,
    deviations: Array, quiet: Mask,
) -> None:  # fmt: skip
    """Divide the `scores` by their cell's `local` deviation, and fill the last two arrays."""
    width = deviations.shape[1]
    wide, counted = empty(width + LANES, np.float32), empty(width + LANES, np.float32)
    for y in range(len(deviations)):
        if y == 0 or cells[y] != cells[y - 1]:
            # Each cell stores a whole vector, and the next overwrites the excess.
            for cell in range(local.shape[1]):
                store(wide, cell * side, broadcast(local[cells[y], cell]))
                store(counted, cell * side, broadcast(typical[cells[y], cell]))
        row, own, flags = y % len(model), scores[starts[y] :], quiet[starts[y] :]
        for x in range(width):
            deviations[y, x] = wide[x] * model[row, x]
        for x in range(width):
            own[x] /= wide[x]
            flags[x] = own[x] * counted[x] != 0


def gaussianised(scores: Array, kind: str, quiet: Mask, places: Indices) -> tuple[Array, tuple[float, float]]:
    """Undo skew and heavy tails, by fitting each tail with Tukey's g-distribution. Zeros are not valid.

    The fit uses ranks at those `places` that are `quiet`, which a few findings do not move. Speckle needs it:
    a null of B-mode is 11 deviations deep as often as Gaussian noise is 5, and a peak is hardly ever 3 high.
    Also returns how far the thresholds for dark and for bright findings may rise for what the fit has missed.
    """
    usual = 0.0 if "speckle" in kind else _MOST_RISE
    sample = scores.take(places) * quiet.take(places)
    count = int(np.count_nonzero(sample != 0))
    dark, bright = (
        math.inf if usual and np.count_nonzero(far) > int(_FAR_TAIL * count) else usual
        for far in (sample < -_LONG, sample > _LONG)
    )
    if not count or (kind in _GAUSSIAN_KINDS and math.inf not in (dark, bright)):
        return scores, (usual, usual)
    sample.sort()
    sample = sample[sample != 0]
    far_low, low, centre, high, far_high = (
        float(sample[start : stop + 1].mean()) for start, stop in (_BANDS * len(sample)).astype(int)
    )
    if not far_low < low < centre < high < far_high:
        return scores, (usual, usual)
    below, above = centre - low, high - centre
    skew = math.log(above / below)
    # Findings lengthen one tail, so only what both show counts as heavy.
    heavy = min(math.log((low - far_low) / below) + skew, math.log((far_high - high) / above) - skew)
    chance = _CHANCE / math.sqrt(len(sample))
    heavy = heavy if heavy > chance else 0
    skew = skew if abs(skew) > max(chance, _ANATOMY if kind in _GAUSSIAN_KINDS else 0) else 0
    if not skew and not heavy:
        return scores, (dark, bright)
    lower, upper = np.float32(centre) - scores, scores - np.float32(centre)
    # A short lower tail is left as it is: that of air or of few counts does not hold in brighter parts.
    _make_normal(lower, below, max(heavy - skew, 0))
    _make_normal(upper, above, heavy + skew)
    upper -= lower
    # The fit may be ruled by one part of the image, such as clipped air, so it may only make a score smaller.
    # Speckle is the same everywhere, and there a short upper tail is stretched.
    np.maximum(upper, scores.clip(-np.inf, 0, out=lower), out=upper)
    if usual:
        np.minimum(upper, scores.clip(0, np.inf, out=lower), out=upper)
    dark, bright = (math.inf if heavy + sign * skew > 0 else most for sign, most in ((-1, dark), (1, bright)))
    if not usual:  # Otherwise the bounds above have kept the zeros.
        upper *= scores != 0
    return upper, (dark, bright)


def _make_normal(tail: Array, unit: float, g: float) -> None:
    """Invert unit * (exp(gz) - 1) / (exp(g) - 1) in place, and clear what is negative.

    A short tail has an end, so it is inverted to first order.
    """
    tail.clip(0, np.inf, out=tail)
    if g > 0:
        tail *= math.expm1(g) / unit
        tail += 1
        np.log(tail, out=tail)
        tail *= 1 / g
    else:
        tail *= 1 / (unit * (1 - g / 2))
        if g:
            tail *= 1 - g / 2 * (1 - g / 2) * tail
