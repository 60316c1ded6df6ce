"""How the noise of a sequence changes with brightness and place, from the differences between its frames."""

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, gaussian
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import local_mean, smooth
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.plane import power_spectrum as nps
from denoise_cli.engine.noise.plane.cell_statistics import Cells
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.tiling import box_of

LEVELS = 3  # The wavelet levels that show how the noise changes with brightness, place and time.
FREQUENCIES = np.array([1, 1 / 4, 1 / 16], np.float32)  # Their shares of the spectrum, against the first's.
_CALM_SHARE = 0.35  # Of the cells. Fewer hold less change, and more chance.
_FINE_NOISE = 0.3  # The finest diagonals' power over the second level's, from which they show the noise.
_BINS = 12  # Of brightness.
_CELLS_IN_A_BIN = 12
_PLACE_TAPS = gaussian(np.arange(-7, 8), 3.0).astype(np.float32)  # The level changes slowly with place.
_CHANGE = np.float32(0.4)  # A cell whose log variance is this much over its surroundings' counts half.


def local_variances(
    mean: Block, cells: Cells, levels: Array, medians: Array, usable: Mask, corners: Array
) -> tuple[Array, Mask, Array]:
    """Each cell's relative variance, the calmest cells, and a sigma map at half the resolution.

    `levels` is the energy of the fast components by level, and `corners` that of their finest diagonals.
    """
    scales = 1 / np.maximum(medians, medians.max() * np.float32(1e-8))[:, np.newaxis, np.newaxis]
    levels = levels * scales
    # A level counts by its number of coefficients, unless it holds next to none of the noise.
    weights = FREQUENCIES * np.sqrt(medians * FREQUENCIES)
    local = np.maximum(np.tensordot(weights / weights.sum(), levels, 1), np.float32(1e-4))
    typical = quantile(corners[usable])
    if typical > _FINE_NOISE * medians[1]:  # Change reaches them least.
        local = np.maximum(corners / np.float32(typical), np.float32(1e-4))
    detail = nps.local_activity(cells.levels[:LEVELS] * scales) / local_mean(local, 3)
    detail = np.maximum(detail, np.float32(1e-6))
    curve = _by_brightness(cells.mean[usable], local[usable], detail[usable])
    variances = np.interp(cells.mean, *curve).astype(np.float32)
    by_place = _by_place(local / variances, usable, detail)
    by_place /= (variances * by_place)[cells.known].mean()
    variances *= by_place
    calm = nps.flattest(nps.local_activity(levels / variances) * np.sqrt(detail), usable, _CALM_SHARE)

    brightness = smooth(halved(mean.pixels), np.array([0.25, 0.5, 0.25], np.float32))
    drawn = resample(by_place, brightness.shape, box_of(brightness.shape, (0, 0)))
    drawn *= np.interp(brightness, *curve)
    return variances, calm, np.sqrt(drawn)


def _by_brightness(brightness: Array, variances: Array, detail: Array) -> tuple[Array, Array]:
    """Points of the noise level function, from the flatter half of each bin."""
    count = int(np.clip(len(brightness) // _CELLS_IN_A_BIN, 1, _BINS))
    points = []
    for members in np.array_split(np.argsort(brightness), count):
        flat = members[np.argpartition(detail[members], len(members) // 2)[: len(members) // 2 + 1]]
        points.append((brightness[flat].mean(), quantile(variances[flat])))
    x, y = np.array(points, np.float32).T
    if count > 2 and x[-1] > x[0]:  # What a straight line does not explain is partly chance.
        line = np.polyval(np.polyfit((x - x[0]) / (x[-1] - x[0]), y, 1, w=1 / y), (x - x[0]) / (x[-1] - x[0]))
        rest = np.pad(y - line, 1, "edge")
        y = np.clip(line + np.convolve(rest, (0.25, 0.5, 0.25), "valid"), y / 1.5, y * 1.5)
    if count > 2 and x[-1] > x[count // 2] and y[-1] > y[count // 2]:
        # Few cells are as bright as the brightest pixels. Photon noise goes on rising in a straight line.
        far = 100
        x, y = (np.append(own, own[-1] + far * (own[-1] - own[count // 2])) for own in (x, y))
    return x, y


def _by_place(ratios: Array, usable: Mask, detail: Array) -> Array:
    """A smooth map of what brightness does not explain. Change only adds power, so high cells count less."""
    logarithms, level = np.log(ratios), np.zeros_like(ratios)
    flat = usable / (1 + np.square(np.minimum(detail / np.float32(quantile(detail[usable])), 1e6)))
    for _ in range(3):
        weights = flat / (1 + np.square(np.square(np.maximum(logarithms - level, 0) / _CHANGE)))
        level = smooth(weights * logarithms, _PLACE_TAPS) / (smooth(weights, _PLACE_TAPS) + 1)
    return np.exp(level)
