"""Checks of a 2-D guide and of the refined image, for the cases where refining could do harm."""

import math

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Block

# Changes are judged over the first window, and the guide's detail is what the second smooths away.
_WINDOW, _DETAIL_WINDOW = 31, 15
# In deviations of the noise at low frequencies: the changes that pure noise would cause anywhere, and further
# where the guide has less detail than _BLANK. Higher is smoother on blank areas, and gains less elsewhere.
_BY_CHANCE, _BY_CHANCE_IF_BLANK, _BLANK = 0.03, 0.11, 0.045
# The guide's weight for each share less removed. More is safer, and gains less on heavy noise.
_GUIDE_BLEND, _MOST_GUIDE_BLEND = 8.0, 0.9
_EQUAL_RESIDUAL = 0.988  # A guide's residual holds some detail, so removing this share of it counts as all.


def match_residual_energy(block: Block, guide: Array, result: Array, deviations: Array, white: bool) -> Array:
    """Limit the energy of the result's residual to that of the guide's.

    Faint noise on a fine texture measures too high, and the better filter then takes more of the texture:
    its residual is scaled down to the guide's. Weakly correlated noise can pass for `white`, and the
    better filter then keeps it as detail: the result moves back towards the guide.
    """
    by_guide, by_result = (
        math.sqrt(np.sum(np.square(block.inside((block.pixels - image) / deviations)), dtype=np.float64))
        for image in (guide, result)
    )
    if by_result > by_guide:
        return block.pixels + np.float32(by_guide / by_result) * (result - block.pixels)
    if not white or by_result >= _EQUAL_RESIDUAL * by_guide:
        return result
    blend = min(_GUIDE_BLEND * (_EQUAL_RESIDUAL - by_result / by_guide), _MOST_GUIDE_BLEND)
    return result + np.float32(blend) * (guide - result)


def keep_significant_changes(
    block: Block, guide: Array, result: Array, deviations: Array | np.float32
) -> Array:
    """Keep a change to the guide by the share of its energy that noise does not explain.

    A group averages a few dozen patches, where the guide may have averaged all of a blank area.
    """
    weights = np.ones_like(guide) if block.valid is None else block.valid.astype(np.float32)
    counted = np.maximum(local_mean(weights, _WINDOW), np.float32(1e-6))

    def energy(image: Array) -> Array:
        return np.divide(local_mean(weights * np.square(image / deviations), _WINDOW), counted)

    change, centred = result - guide, guide - block.extremes[0]
    detail = energy(centred - local_mean(centred, _DETAIL_WINDOW)) / np.float32(_BLANK**2)
    chance = _BY_CHANCE**2 + _BY_CHANCE_IF_BLANK**2 / (1 + np.square(np.minimum(detail, 1e6)))
    return np.add(guide, change * (1 - chance / np.maximum(energy(change), chance)), dtype=np.float32)
