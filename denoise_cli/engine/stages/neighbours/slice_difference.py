"""The sum of a slice's differences from its neighbours, without the spots that only one of them has.

Anatomy that is constant, or changes evenly along the axis, cancels in the sum. A faint spot does not, but it
spreads over too many wavelet coefficients to show in any, so it is sought here with matched filters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, gaussian
from denoise_cli.engine.filters.halving import add_weighted, halved
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import mad_sigma
from denoise_cli.engine.runtime.jit import inlined, kernel
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.stages.neighbours.slice_correlation import SliceCorrelation

# The deviation of the Gaussian that finds spots, in pixels at full and at half the resolution.
_FILTER = 0.65
# A spot begins to count at this many deviations, and counts fully at one more. Noise alone gets there at
# under 1 pixel in 370, and a false alarm only leaves a slice out of the average at that place.
_SIGNIFICANT = np.float32(3)
# A spot reaches beyond its significant pixels, so those are blurred at half the resolution, and amplified.
_REACH, _AMPLIFICATION = (0.6, 1.5), 4
_SAMPLES = 8192
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


class SliceDifference(NamedTuple):
    """`shared` is at half the resolution: 1 where the neighbours count fully, and 0 where they do not."""

    pixels: Array
    shared: Array


def slice_difference(
    block: Block, neighbours: Sequence[Array], noise: NoiseModel, correlation: SliceCorrelation
) -> SliceDifference:
    differences = np.empty((len(neighbours), *block.pixels.shape), np.float32)
    present = []
    for neighbour, difference in zip(neighbours, differences, strict=True):
        known = np.isfinite(np.subtract(neighbour, block.pixels, out=difference))
        if block.valid is not None:
            known &= block.valid
        np.copyto(difference, 0, where=~known)
        present.append(known[::2, ::2])
    lean, alone = _spots(differences, present[0] & present[-1], noise, correlation)
    weights = np.array([1 + lean, 1 - lean][: len(neighbours)]) * (1 - alone) * np.array(present)
    total = np.zeros_like(block.pixels)
    add_weighted(differences, weights, total)
    return SliceDifference(total, weights.mean(axis=0))


def blurred(images: Array, deviation: float, gain: float = 1) -> Array:
    reach = round(2.5 * deviation)
    weights = gaussian(np.arange(-reach, reach + 1), deviation)
    return smooth(images, weights * (gain**0.5 / weights.sum()))


def _spots(
    differences: Array, known: Mask, noise: NoiseModel, correlation: SliceCorrelation
) -> tuple[Array, Array]:
    """At half the resolution: how far to lean to the first neighbour (-1 to 1), and to neither (0 to 1)."""
    level = np.ones(known.shape, np.float32)
    if noise.sigma_map is not None:
        level = np.maximum(resample(noise.sigma_map, known.shape, box_of(known.shape, (0, 0))), 1e-3)
    # The deviation of one difference less half the other, against that of their sum.
    ratio = np.float32(math.sqrt(1 + 9 * (2 - 2 * correlation.opposite) / correlation.sum_variance) / 4)
    step = max(math.isqrt(level.size // _SAMPLES), 1)
    fine = blurred(differences, _FILTER)
    maps = []
    for filtered, zoom, reach in zip((fine, blurred(halved(fine), _FILTER)), (2, 1), _REACH, strict=True):
        # The sum's deviation is measured, since a noise model knows the low frequencies least well.
        sampled = filtered[:, :: zoom * step, :: zoom * step].sum(axis=0) / level[::step, ::step]
        deviation = mad_sigma(sampled[known[::step, ::step] & (sampled != 0)])
        if not deviation:
            return np.zeros_like(level), np.ones_like(level)
        found = np.zeros((2, *level.shape), np.float32)
        _count_significant(filtered, zoom, 1 / (deviation * level), ratio, found)
        maps.append(np.clip(blurred(found, reach, _AMPLIFICATION / zoom), -1, 1))
    (lean, alone), (wide_lean, wide_alone) = maps
    return np.where(abs(wide_lean) > abs(lean), wide_lean, lean), np.maximum(alone, wide_alone)


@kernel
def _count_significant(differences: Array, zoom: int, scales: Array, ratio: np.float32, found: Array) -> None:
    """Add each pixel's lean and its own spot to its cell. `scales` gives the differences' sum deviation 1."""
    count, height, width = differences.shape
    scale, leans, spots = np.zeros((3, width), np.float32)
    for y in range(height):
        if y % zoom == 0:
            for x in range(width):
                scale[x] = scales[y // zoom, x >> (zoom - 1)]
        first, second = differences[0, y], differences[count - 1, y]
        if count == 1:  # The only neighbour has more weight, so its spots are left out more widely.
            for x in range(width):
                spots[x] = np.float32(2) * _ramp(abs(first[x]) * scale[x])
        else:
            for x in range(width):
                one, other = first[x] * scale[x], second[x] * scale[x]
                larger, smaller = max(abs(one), abs(other)), min(abs(one), abs(other))
                common = smaller if one * other > 0 else _ZERO
                # As far as the differences cancel, they are anatomy that changes along the axis.
                excess = larger - smaller + _HALF * common
                # The lean that makes the differences cancel, or else leaves only the smaller one.
                cancelling = (abs(other) - abs(one)) / max(abs(one - other), np.float32(1e-6))
                leans[x], spots[x] = cancelling * _ramp(excess / ratio), _ramp(common + common)
        for x in range(width):
            if leans[x] != 0 or spots[x] != 0:
                found[0, y // zoom, x // zoom] += leans[x]
                found[1, y // zoom, x // zoom] += spots[x]


@inlined
def _ramp(score: np.float32) -> np.float32:
    return min(max(score - _SIGNIFICANT, _ZERO), _ONE)
