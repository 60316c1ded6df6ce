"""A mixture of two Laplace densities as the prior of wavelet coefficients: its fit, and the MMSE estimate.

Coefficients and deviations are in units of the noise's deviation throughout.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.scratch import empty, zeros

Vector = NDArray[np.float64]

# The closed forms are tabulated up to this many noise deviations. Past it the odds follow a straight line.
TABLE_SPAN = 16
TABLE_STEPS = 8  # Entries a deviation.
_SMALLEST_DEVIATION = 0.05
# From there the prior's deviation goes up in so many steps of this size, in logarithms, to over 3,000.
_DEVIATIONS = 140
_DEVIATION_STEP = 0.08
# EM stops when no parameter moves by more than this share in a round, or after this many rounds.
_TOLERANCE, _ROUNDS = 1e-3, 100
# Coefficients that EM looks at in a subband. More barely move three to five parameters.
_SAMPLE = 4096
_ROOT_2 = math.sqrt(2)


class Mixture(NamedTuple):
    """The share of the narrow component, and the (narrow, wide) deviations of a child and of its parent."""

    weight: float
    child: tuple[float, float]
    parent: tuple[float, float]


def golden_indices(count: int, most: int) -> NDArray[np.intp]:
    """At most `most` indices, spaced by the golden ratio so that no stripe of the image is favoured."""
    if count <= most:
        return np.arange(count)
    turns = np.arange(most) * 0.6180339887498949
    return ((turns - np.floor(turns)) * count).astype(np.intp)


def sample(values: np.ndarray, most: int = _SAMPLE) -> np.ndarray:
    return values.ravel()[golden_indices(values.size, most)]


def fit(child: Array, parent: Array | None, *, shared: bool = True, rounds: int = _ROUNDS) -> Mixture:
    """EM on noisy coefficients' absolute values. With `shared`, parents have their children's deviations."""
    found = _expectation_maximisation(
        _by_deviation()[0], child, child if parent is None else parent, parent is not None, shared, rounds
    )
    return Mixture(found[0], (found[1], found[2]), (found[3], found[4]))


def interpolated(deviations: Sequence[float]) -> Vector:
    """`closed_forms` at each size of a table, for each of these priors, in a tenth of the time."""
    steps = np.log(np.divide(deviations, _SMALLEST_DEVIATION)) / _DEVIATION_STEP
    below = np.minimum(steps.astype(np.intp), _DEVIATIONS - 2)
    low, high = (_by_deviation().take(rows, axis=1) for rows in (below, below + 1))
    # Beyond the last row, the log density goes on in a straight line and the mean stays.
    shares = np.minimum(steps - below, [[math.inf], [1.0]])
    return low + shares[..., np.newaxis] * (high - low)


@cache
def _by_deviation() -> Vector:
    """`closed_forms`, by the prior's deviation and by size."""
    table = np.empty((2, _DEVIATIONS, TABLE_SPAN * TABLE_STEPS + 1))
    _fill_by_deviation(table)
    return table


def estimate(child: Array, parent: Array | None, mixture: Mixture) -> Array:
    """The posterior mean of each clean coefficient; `parent` has the shape of `child`."""
    out = np.empty(child.shape, np.float32)
    above = child if parent is None else parent
    found = np.array([mixture.weight, *mixture.child, *mixture.parent])
    _estimate(child.ravel(), above.ravel(), parent is not None, found, out.reshape(-1))
    return out


@helper
def _log_erfcx(x: float) -> float:
    if x < 20:
        return x * x + math.log(math.erfc(x))
    inverse = 0.5 / (x * x)  # erfc is about to underflow, and the asymptotic series is exact to 1e-14.
    series = 1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse * (1 - 7 * inverse * (1 - 9 * inverse))))
    return math.log(series / (x * math.sqrt(math.pi)))


@kernel
def closed_forms(size: float, deviation: float) -> tuple[float, float]:
    """The log density and the posterior mean of a noisy Laplace coefficient, for `size` >= 0.

    With A, B = erfcx(1/deviation -+ size/sqrt 2),
        density = exp(-size^2 / 2) (A + B) / (2 sqrt 2 deviation)
        mean = size - sqrt 2 (A - B) / (A + B) / deviation
    A overflows, so this works in logarithms.
    """
    rate, scaled = 1 / deviation, size / _ROOT_2
    log_b = _log_erfcx(rate + scaled) - scaled * scaled
    if rate > scaled:
        log_a = _log_erfcx(rate - scaled) - scaled * scaled
    else:
        log_a = rate * (rate - 2 * scaled) + math.log(math.erfc(rate - scaled))
    ratio = math.exp(log_b - log_a)
    log_density = log_a + math.log((1 + ratio) * rate / (2 * _ROOT_2))
    return log_density, size - _ROOT_2 * rate * (1 - ratio) / (1 + ratio)


@kernel
def _fill_by_deviation(table: Vector) -> None:
    for row in range(table.shape[1]):
        deviation = _SMALLEST_DEVIATION * math.exp(row * _DEVIATION_STEP)
        for index in range(table.shape[2]):
            table[0, row, index], table[1, row, index] = closed_forms(index / TABLE_STEPS, deviation)


@helper
def _odds(densities: Vector, narrow: float, wide: float) -> Vector:
    """The first row of `_tabulate`, by interpolation."""
    odds = empty((1, densities.shape[1]), np.float64)
    for sign, deviation in ((1, narrow), (-1, wide)):
        steps = math.log(deviation / _SMALLEST_DEVIATION) / _DEVIATION_STEP
        row = int(steps) if 0 < steps < _DEVIATIONS - 2 else _DEVIATIONS - 2 if steps > 0 else 0
        for index in range(odds.shape[1]):
            low = densities[row, index]
            density = low + (steps - row) * (densities[row + 1, index] - low)
            odds[0, index] = density if sign > 0 else odds[0, index] - density
    return odds


@helper
def _tabulate(narrow: float, wide: float) -> Vector:
    """By size: the log odds of the narrow component, and each component's posterior mean."""
    table = empty((3, TABLE_SPAN * TABLE_STEPS + 1), np.float64)
    for index in range(table.shape[1]):
        narrow_density, table[1, index] = closed_forms(index / TABLE_STEPS, narrow)
        wide_density, table[2, index] = closed_forms(index / TABLE_STEPS, wide)
        table[0, index] = narrow_density - wide_density
    return table


@helper
def _look_up(table: Vector, row: int, size: float) -> float:
    position = size * TABLE_STEPS
    index = int(position) if position < table.shape[1] - 2 else table.shape[1] - 2
    return table[row, index] + (position - index) * (table[row, index + 1] - table[row, index])


@helper
def _responsibility(
    own: Vector, above: Vector, prior: float, child: float, parent: float, paired: bool
) -> float:
    odds = prior + _look_up(own, 0, child) + (_look_up(above, 0, parent) if paired else 0.0)
    return 1 / (1 + math.exp(min(-odds, 80.0)))


@helper
def _deviation(energy: float, count: float) -> float:
    return math.sqrt(max(energy / max(count, 1e-30) - 1, _SMALLEST_DEVIATION * _SMALLEST_DEVIATION))


@kernel
def _expectation_maximisation(
    densities: Vector, child: Array, parent: Array, paired: bool, shared: bool, rounds: int
) -> Vector:
    count = len(child)
    totals = zeros(2, np.float64)
    for index in range(count):
        totals[0] += float(child[index]) * child[index]
        totals[1] += float(parent[index]) * parent[index]
    found = empty(5, np.float64)
    found[0] = 0.5
    for k in range(2):
        overall = _deviation(totals[k] + totals[1 - k], 2 * count) if shared else _deviation(totals[k], count)
        found[1 + 2 * k], found[2 + 2 * k] = 0.3 * overall, 1.4 * overall + 0.5
    for _ in range(rounds):
        own = _odds(densities, found[1], found[2])
        above = _odds(densities, found[3], found[4]) if paired and not shared else own
        prior = math.log(found[0] / (1 - found[0]))
        narrow = child_energy = parent_energy = 0.0
        for index in range(count):
            share = _responsibility(own, above, prior, float(child[index]), float(parent[index]), paired)
            narrow += share
            child_energy += share * child[index] * child[index]
            parent_energy += share * parent[index] * parent[index]
        child_rest, parent_rest = totals[0] - child_energy, totals[1] - parent_energy
        if shared:
            child_energy = parent_energy = (child_energy + parent_energy) / 2
            child_rest = parent_rest = (child_rest + parent_rest) / 2
        update = (
            min(max(narrow / max(count, 1), 1e-6), 1 - 1e-6),
            _deviation(child_energy, narrow),
            _deviation(child_rest, count - narrow),
            _deviation(parent_energy, narrow),
            _deviation(parent_rest, count - narrow),
        )
        moved = 0.0
        for k in range(5):
            moved = max(moved, abs(update[k] / found[k] - 1))
            found[k] = update[k]
        if moved < _TOLERANCE:
            break
    return found


@kernel
def _estimate(child: Array, parent: Array, paired: bool, found: Vector, out: Array) -> None:
    own, above = _tabulate(found[1], found[2]), _tabulate(found[3], found[4])
    prior = math.log(found[0] / (1 - found[0]))
    for index in range(len(child)):
        size = float(abs(child[index]))
        share = _responsibility(own, above, prior, size, float(abs(parent[index])), paired)
        if size < TABLE_SPAN:
            narrow, wide = _look_up(own, 1, size), _look_up(own, 2, size)
        else:
            narrow, wide = closed_forms(size, found[1])[1], closed_forms(size, found[2])[1]
        mean = share * narrow + (1 - share) * wide
        out[index] = mean if child[index] >= 0 else -mean
