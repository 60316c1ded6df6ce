"""How the noise's variance changes with place, told apart from texture by its spectrum."""

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.smoothing import gaussian_taps, local_mean, smooth
from denoise_cli.engine.noise.plane.cell_statistics import Cells
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS

# CT: how far, in cells, the first look at a streak and the second reach.
_BROAD_BLUR, _STREAK_BLUR = 6.0, 1.9
_OTHER_ORIENTATIONS = np.float32(0.45)  # How much an edge in another direction counts against a cell.
_MOST_OVER_BROAD = np.float32(4)  # A cell that has more than this holds an edge.
# A cell holds noise alone if its two fine levels, and its third, are within these factors of the noise.
_ALIKE, _ALIKE_COARSE = 1.35, 2.0
_LEAST_ALIKE, _FEWEST_ALIKE = 0.08, 64
_MAP_BLUR = 3.0  # In cells. More is steadier, and slower to follow the noise.
# Noise is uneven if its variance spans this factor. Texture passes more easily for correlated noise.
_SPREAD, _SPREAD_IF_CORRELATED = 1.5, 3.9
_ROUGH = 0.3  # Texture changes from cell to cell by more than this, in logarithms; noise does not.


def _average(values: Array, weights: Array, deviation: float, fallback: Array | float, prior: float) -> Array:
    """A weighted local mean, which tends to `fallback` where little has weight."""
    taps = gaussian_taps(deviation)
    return (smooth(values * weights, taps) + prior * fallback) / (smooth(weights, taps) + prior)


def streak_variances(energy: Array, power: Array, usable: Mask) -> Array:
    """Each orientation's local variance in a CT slice, against that of the flat cells.

    The finest level is nearly all noise, except at strong edges; those show at the third level, and are
    left out.
    """
    fine, coarse = (energy[level] / power[level, :, np.newaxis, np.newaxis] for level in (0, 2))
    anatomy = (1 - _OTHER_ORIENTATIONS) * coarse + _OTHER_ORIENTATIONS * coarse.mean(axis=0)

    counted = usable.astype(np.float32)

    def trust(excess: Array) -> Array:
        return counted / (1 + np.square(excess.clip(0, np.float32(1e6))))

    broad = _average(fine, trust(anatomy), _BROAD_BLUR, 1.0, 0.002)
    return _average(
        np.minimum(fine, _MOST_OVER_BROAD * broad), trust(anatomy / broad), _STREAK_BLUR, broad, 0.03
    )


def spatial_variances(cells: Cells, bands: Array) -> Array | None:
    """The local variance, in any unit, or None where it is about even."""
    usable, scales = cells.usable, 1 / bands[:3, np.newaxis]
    correlated = bands[1].sum() > _ALIKE * bands[0].sum()
    levels: np.ndarray = (scales / 6 @ cells.energy[:3].reshape(3, 6, -1)).reshape(3, *usable.shape)
    # Under correlated noise the finest level holds mostly the picture's detail.
    first, second = DIAGONALS
    anchor = (
        levels[1]
        if correlated
        else (cells.energy[0, first] / bands[0, first] + cells.energy[0, second] / bands[0, second]) / 2
    )
    around, near = local_mean(anchor, 3) + np.float32(1e-30), local_mean(levels, 3)
    alike = usable & (near[:2].max(axis=0) < _ALIKE * around) & (near[2] < _ALIKE_COARSE * around)
    alike &= near[:2].min(axis=0) * _ALIKE > around
    if np.count_nonzero(alike) < max(_LEAST_ALIKE * np.count_nonzero(usable), _FEWEST_ALIKE):
        return None
    weights, typical = alike.astype(np.float32), quantile(anchor, 0.5, alike)
    seen = _average(anchor, weights, _MAP_BLUR, typical, 0.01)[alike]
    uneven = quantile(seen, 0.9) > (_SPREAD_IF_CORRELATED if correlated else _SPREAD) * quantile(seen, 0.1)
    if not uneven or np.log(around[alike] / seen).std() > _ROUGH:
        return None
    far = _average(anchor, weights, 3 * _MAP_BLUR, typical, 0.001)
    return _average(anchor, weights, _MAP_BLUR, far, 0.04)
