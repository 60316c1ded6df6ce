"""How the noise's variance follows the brightness: not at all, as counts do, or as speckle does."""

from typing import NamedTuple

import numpy as np

from denoise_cli.engine.data.image import Image, Mask
from denoise_cli.engine.data.statistics import quantile
from denoise_cli.engine.noise.estimate2d.cell_statistics import Cells
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.simd import load_scalar
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS

_BINS, _FEWEST = 10, 12
_MOST_CELLS = 4096
_FLAT_SHARE = 0.35
# A dependence counts if the variance grows by this factor over the range, and this steadily.
_SWING, _SWING_IF_CORRELATED, _CORRELATION = 1.5, 2.5, 0.85
# The variance goes as the brightness to the power of 2 in speckle, and of 1 in counts.
_SPECKLE_POWERS = 1.5, 2.85
_NO_OFFSET = 0.15  # A variance at zero brightness under this share of the mean one is taken for none.
_KNEE = 0.8  # The share of an echo image that is darker than its specular reflections.
_FLOOR = 0.05  # The least variance, against that of the darkest bin: the fit is not extrapolated further.


class VarianceFunction(NamedTuple):
    """Variance in proportion to (brightness - dark) ** power, with that difference held within bounds."""

    power: float
    dark: float
    least: float
    most: float = np.inf

    def variance(self, brightness: Image) -> Image:
        return np.clip(brightness - np.float32(self.dark), float(self.least), float(self.most)) ** float(
            self.power
        )


def named_variance_function(power: int, mean: Image, usable: Mask) -> VarianceFunction | None:
    typical = float(abs(mean[usable]).mean())
    return VarianceFunction(power, 0.0, 0.02 * typical) if typical else None


def fit_variance_function(cells: Cells, activity: Image, correlated: bool) -> VarianceFunction | None:
    """Compare the noise of flat cells of different brightness."""
    fine, coarse = (
        cells.levels[1:3] if correlated else (cells.energy[0, DIAGONALS].mean(axis=0), cells.levels[1])
    )
    brightness, variance, weights = _bins(cells, fine, coarse, activity)
    if len(weights) < 3:
        return None
    _, slope, correlation = _line(brightness, np.log(variance), weights)
    if correlation < _CORRELATION or slope * np.ptp(brightness) < np.log(
        _SWING_IF_CORRELATED if correlated else _SWING
    ):
        return None
    power = _line(np.log(brightness), np.log(variance), weights)[1] if brightness[0] > 0 else 0
    if _SPECKLE_POWERS[0] < power < _SPECKLE_POWERS[1]:
        return VarianceFunction(2, 0.0, _FLOOR**0.5 * brightness[0])
    intercept, slope, _ = _line(brightness, variance, weights / variance**2)
    if slope <= 0 or correlated:  # Texture that grows with brightness mimics correlated counts too easily.
        return None
    dark = -intercept / slope if abs(intercept) > _NO_OFFSET * variance.mean() else 0.0
    return VarianceFunction(1, dark, _FLOOR**0.5 * variance[0] / slope)


def fit_display_compression(
    mean: Image, energy: Image, usable: Mask, black: float
) -> VarianceFunction | None:
    """A scanner's grey map squeezes dark speckle towards black. Above a knee, speckle is even."""
    lit = mean - np.float32(black)
    dim, bright, knee = (quantile(lit[usable], share) for share in (0.25, 0.5, _KNEE))
    groups = usable & (lit <= dim), usable & (lit >= bright) & (lit <= knee)
    (low, high), (faint, full) = ([quantile(values[group]) for group in groups] for values in (lit, energy))
    if not 0 < low < high or not 0 < _SWING * faint < full:
        return None
    return VarianceFunction(min(np.log(full / faint) / np.log(high / low), 1.9), black, low / 2, knee)


def _bins(
    cells: Cells, fine: Image, coarse: Image, activity: Image
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each band of brightness that has enough cells: the flat ones' mean, variance and weight."""
    chosen = np.flatnonzero(cells.usable)
    chosen = chosen[:: -(-len(chosen) // _MOST_CELLS) | 1]
    ordered = np.sort(cells.mean.take(chosen))
    low, high = ordered[len(ordered) // 100], ordered[len(ordered) * 99 // 100]
    sums = np.zeros((4, _BINS))
    _sum_flat(cells.mean, fine, coarse, chosen[np.argsort(activity.take(chosen))], low, high, sums)
    sums = sums[:, sums[0] >= _FEWEST]
    kept, (brightness, variance, detail) = sums[0], sums[1:] / sums[0]
    variance = np.maximum(variance, 1e-30)
    return brightness, variance, np.sqrt(kept) / np.maximum(detail / variance, 1)


@kernel
def _sum_flat(
    mean: Image, fine: Image, coarse: Image, flattest_first: Indices, low: np.float32, high: np.float32,
    sums: np.ndarray,
) -> None:  # fmt: skip
    """By band: how many flat cells it has, and their sums of each of the three."""
    scale = _BINS / (high - low) if high > low else 0.0
    bands, counts = np.empty(len(flattest_first), np.int64), np.zeros(_BINS)
    for rank, cell in enumerate(flattest_first):
        bands[rank] = int(min(max(float((load_scalar(mean, cell) - low) * scale), 0.0), _BINS - 1.0))
        counts[bands[rank]] += 1
    for rank, cell in enumerate(flattest_first):
        band = bands[rank]
        if sums[0, band] < max(_FLAT_SHARE * counts[band], _FEWEST):
            sums[0, band] += 1
            sums[1, band] += load_scalar(mean, cell)
            sums[2, band] += load_scalar(fine, cell)
            sums[3, band] += load_scalar(coarse, cell)


def _line(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """The intercept, slope and correlation of a weighted least-squares line."""
    weights = weights / weights.sum()
    across, up = x - weights @ x, y - weights @ y
    shared, spread = weights @ (across * up), weights @ across**2
    slope = shared / spread
    return weights @ y - slope * (weights @ x), slope, shared / (np.sqrt(spread * (weights @ up**2)) + 1e-300)
