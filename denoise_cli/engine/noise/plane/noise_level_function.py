"""The noise level function (NLF): how the noise's variance follows the brightness.

The flattest cells of each brightness give a variance and its uncertainty, as in Ponomarenko's estimator
(Colom and Buades, IPOL 2013). The simplest function that fits them is taken: a constant, Poisson counts,
speckle, Poisson-Gaussian noise, or else a smooth curve, as a camera's tone curve and clipping make.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.noise.plane.cell_statistics import CELL, Cells
from denoise_cli.engine.noise.plane.power_spectrum import SCENE_GROWTH, axial, diagonal
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS

EXPONENTS = {"poisson": 1, "speckle": 2}

_BINS, _MOST_CELLS = 12, 4096
# The share of a bin's cells that are measured, their least number, and the number that makes a bin count.
_FLAT_SHARE, _FEWEST_FLAT, _FEWEST_CELLS = 0.25, 12, 6
_MODEL_ERROR = 0.05  # No bin's variance is trusted more closely than this share.
# A parameter must lower chi-squared by this much: chance does so once in 70 times.
_PENALTY = 6.0
_CURVE_PARAMETERS = 4  # What a smooth curve counts as, where none is expected.
# The weights of a bin's three signs of scene. A camera's spectrum itself changes with brightness, and coarse
# scene leaks little into the finest diagonals. Set on the real pairs and on Set12 with simulated noise.
_DOUBTS = {"camera": (0.36, 0.01, 0.2), "white": (9, 0.01, 2), "other": (9, 0.09, 2)}
_FLOOR = 0.22  # Under the darkest bin, a function is followed only down to this share of its argument.
_SLOPE_WEIGHT, _CURVATURE_WEIGHT = 10, 20  # From bin to bin, the curve's logarithm bends by about 0.2.
_KNEE = 0.8  # The share of an echo image that is darker than its specular reflections.


@dataclass(frozen=True)
class VarianceFunction:
    """Variance in proportion to (brightness - dark) ** exponent, with that difference held within bounds.

    `curve` is a further factor: brightnesses, and the logarithm of the factor at each.
    """

    exponent: float
    dark: float = 0.0
    least: float = 1.0
    most: float = np.inf
    curve: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, brightness: np.ndarray) -> Array:
        lit = (brightness - np.float32(self.dark)).clip(float(self.least), float(self.most))
        variance = (lit / np.float32(self.least)) ** float(self.exponent)
        if self.curve is not None:
            variance *= np.exp(np.interp(brightness, *self.curve).astype(np.float32))
        return variance.astype(np.float32, copy=False)

    @property
    def from_zero(self) -> bool:
        return self.dark == 0 and self.curve is None

    def root(self) -> "VarianceFunction":
        curve = self.curve and (self.curve[0], self.curve[1] / 2)
        return replace(self, exponent=self.exponent / 2, curve=curve)


class _Bins(NamedTuple):
    brightness: np.ndarray
    variance: np.ndarray
    weights: np.ndarray  # The inverse variance of each one's logarithm.

    def residuals(self, function: VarianceFunction) -> np.ndarray:
        """In logarithms, from the function at its best scale."""
        ratios = np.log(self.variance / function(self.brightness))
        return ratios - self.weights @ ratios / self.weights.sum()

    def chi_squared(self, function: VarianceFunction) -> float:
        return float(self.weights @ self.residuals(function) ** 2)


def named_variance_function(kind: str, cells: Cells) -> VarianceFunction | None:
    typical = float(abs(cells.mean[cells.usable]).mean())
    return VarianceFunction(EXPONENTS[kind], least=0.02 * typical) if typical else None


def fit_variance_function(
    cells: Cells, bands: Array, activity: Array, expected: bool
) -> VarianceFunction | None:
    """None stands for a constant. `bands` is the noise's spectrum, to any scale.

    Texture that comes with one brightness mimics a curve, so that needs more evidence unless `expected`.
    """
    bins = _measure_bins(cells, bands, activity, expected)
    if bins is None:
        return None
    scores = {
        function: bins.chi_squared(function) + _PENALTY * count for function, count in _candidates(bins)
    }
    best = min(scores, key=scores.__getitem__)
    system = np.diag(bins.weights) + _roughness(len(bins.weights))
    curved = replace(
        best, curve=(bins.brightness, np.linalg.solve(system, bins.weights * bins.residuals(best)))
    )
    if bins.chi_squared(curved) + _PENALTY * (1 if expected else _CURVE_PARAMETERS) < scores[best]:
        return curved
    return best if best.exponent else None


@cache
def _roughness(count: int) -> np.ndarray:
    """The penalty on a curve through so many bins, as a quadratic form."""
    slopes, bends = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    return _SLOPE_WEIGHT * slopes.T @ slopes + _CURVATURE_WEIGHT * bends.T @ bends


def _candidates(bins: _Bins) -> Iterator[tuple[VarianceFunction, int]]:
    """Each with its count of parameters. A zero that is the true zero counts as one."""
    yield VarianceFunction(0), 0
    darkest = float(bins.brightness[0])
    if darkest > 0:
        yield from ((VarianceFunction(exponent, least=_FLOOR * darkest), 1) for exponent in (1, 2))
    span, scale = bins.brightness - darkest, bins.variance.max()
    places, heights = span / span[-1], bins.variance / scale
    shares = bins.weights / heights**2
    shares /= shares.sum()
    middle = shares @ places
    moments = shares * (places - middle)
    slope = moments @ heights / (moments @ (places - middle))  # Weighted least squares.
    start = shares @ heights - slope * middle
    if slope > 0 and start > 0:
        offset = float(span[-1] * start / slope)
        yield VarianceFunction(1, darkest - offset, _FLOOR * offset), 2


def _measure_bins(cells: Cells, bands: Array, activity: Array, expected: bool) -> _Bins | None:
    places, bins = _flat_cells_by_brightness(cells, activity)
    counts = np.bincount(bins, minlength=_BINS)
    members = (bins[:, np.newaxis] == np.flatnonzero(counts >= _FEWEST_CELLS)).astype(np.float32)
    counts = counts[counts >= _FEWEST_CELLS]
    if len(counts) < 3:
        return None
    members /= counts.astype(np.float32)
    brightness = cells.mean.take(places).astype(np.float64) @ members
    energy = cells.energy.reshape(*cells.energy.shape[:2], -1).take(places, axis=2)
    ratios = (energy @ members / bands[: len(energy), :, np.newaxis]).astype(np.float64)
    if not ratios.min() > 0 or not np.diff(brightness).min() > 0:
        return None

    # The noise shows best where it stands highest above a scene's 1/f spectrum.
    powers = bands.tolist()
    level = max(range(3), key=lambda at: axial(powers[at]) / 4**at)
    white = level == 0 and diagonal(powers[0]) > 0.7 * axial(powers[0])
    used = DIAGONALS if white else list(range(6))
    fine = ratios[level, used].mean(axis=0)
    coarser, coarsest = ratios[[level + 1, min(level + 2, 3)]].mean(axis=1)
    own = diagonal(powers[level]) if white else sum(powers[level]) / 6
    growth = SCENE_GROWTH * (3 if white else 1) * own / (sum(powers[level + 1]) / 6)
    scene = np.maximum(coarser / fine - 1, 0) / growth

    # A bin is uncertain by chance, by the scene that it shows, and as far as its spectrum is not the noise's.
    chance = 2 / (counts * (CELL >> level + 1) ** 2)
    misfit = np.maximum(np.log(ratios[: level + 1]).var(axis=(0, 1)) - chance / 1.5, 0)
    doubts = scene**2, np.log(np.maximum(coarsest / fine, 1)) ** 2, misfit
    errors = (
        chance / len(used)
        + _MODEL_ERROR**2
        + np.dot(_DOUBTS["camera" if expected else "white" if white else "other"], doubts)
    )
    return _Bins(brightness, fine / (1 + scene), 1 / errors)


def _flat_cells_by_brightness(cells: Cells, activity: Array) -> tuple[np.ndarray, np.ndarray]:
    """Flat positions, and the bin of each. Bins are halfway between equal in count and equal in width."""
    places = np.flatnonzero(cells.usable)
    places = places[:: -(-len(places) // _MOST_CELLS) | 1]
    means, count = cells.mean.take(places), len(places)
    low, high = (quantile(means, (rank + 0.5) / count) for rank in (count // 200, count - 1 - count // 200))
    shares = ((means - low) / np.float32(max(high - low, 1e-30))).clip(0, 1)
    order = np.argsort((shares * 65535).astype(np.uint16), kind="stable")  # A radix sort, which is quickest.
    places, position = places.take(order), np.arange(count) / count + shares.take(order)
    bins = np.minimum((_BINS / 2 * position).astype(np.intp), _BINS - 1)
    scores, ends = activity.take(places), np.searchsorted(bins, np.arange(_BINS + 1)).tolist()
    flat = np.zeros(count, bool)
    for start, stop in pairwise(ends):
        if size := stop - start:
            wanted = math.ceil(max(_FLAT_SHARE * size, _FEWEST_FLAT))
            flat[start:stop] = scores[start:stop] <= quantile(scores[start:stop], (wanted - 0.5) / size)
    chosen = np.flatnonzero(flat)
    return places.take(chosen), bins.take(chosen)


def fit_display_compression(
    mean: Array, energy: Array, usable: Mask, black: float
) -> VarianceFunction | None:
    """A scanner's grey map squeezes dark speckle towards black. Above a knee, speckle is even."""
    lit = mean - np.float32(black)
    dim, bright, knee = (quantile(lit[usable], share) for share in (0.25, 0.5, _KNEE))
    groups = usable & (lit <= dim), usable & (lit >= bright) & (lit <= knee)
    (low, high), (faint, full) = ([quantile(values[group]) for group in groups] for values in (lit, energy))
    if not 0 < low < high or not 0 < 1.5 * faint < full:
        return None
    return VarianceFunction(min(np.log(full / faint) / np.log(high / low), 1.9), black, low / 2, knee)
