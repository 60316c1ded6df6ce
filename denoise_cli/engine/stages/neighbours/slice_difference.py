"""The sum of a slice's differences from its neighbours, without the spots that only one of them has.

Anatomy that is constant, or changes evenly along the axis, cancels in the sum. A faint spot does not, but it
spreads over too many wavelet coefficients to show in any, so it is sought here with matched filters.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, for_kernel
from denoise_cli.engine.filters.halving import add_weighted, halved, onto_children
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import gaussian_taps, smooth
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import mad_sigma
from denoise_cli.engine.runtime.jit import inlined, kernel
from denoise_cli.engine.runtime.scratch import empty, zeros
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
    present = np.empty((len(neighbours), *((length + 1) // 2 for length in block.pixels.shape)), np.float32)
    valid = np.ones((1, block.pixels.shape[1]), bool) if block.valid is None else block.valid
    own = for_kernel(block.pixels), for_kernel(valid, bool)
    for neighbour, *outputs in zip(neighbours, differences, present, strict=True):
        _subtract(for_kernel(neighbour), *own, *outputs)
    lean, alone = _spots(differences, present[0] * present[-1] > 0, noise, correlation)
    weights = np.multiply(present, 1 - alone, out=present)
    weights[0] *= 1 + lean
    weights[1:] *= 1 - lean
    total = np.zeros_like(block.pixels)
    add_weighted(differences, weights, total)
    return SliceDifference(total, (weights[0] + weights[-1]) * _HALF)


@kernel
def _subtract(neighbour: Array, own: Array, valid: Mask, out: Array, present: Array) -> None:
    """0 where either is not valid. `present` is 1 elsewhere, at every second row and column."""
    known = empty(own.shape[1], np.float32)
    for y in range(len(own)):
        row = y % len(valid)
        for x in range(len(known)):
            difference = neighbour[y, x] - own[y, x]
            counts = valid[row, x] & (abs(difference) < np.float32(np.inf))
            out[y, x], known[x] = difference if counts else _ZERO, np.float32(counts)
        for x in range(0 if y % 2 else present.shape[1]):
            present[y // 2, x] = known[2 * x]


def blurred(images: Array, deviation: float, gain: float = 1) -> Array:
    return smooth(images, gaussian_taps(deviation) * np.float32(gain**0.5))


def _spots(
    differences: Array, known: Mask, noise: NoiseModel, correlation: SliceCorrelation
) -> tuple[Array, Array]:
    """At half the resolution: how far to lean to the first neighbour (-1 to 1), and to neither (0 to 1)."""
    level = np.ones(known.shape, np.float32)
    if noise.sigma_map is not None:
        level = resample(noise.sigma_map.clip(1e-3, np.inf), known.shape, box_of(known.shape, (0, 0)))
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
        reached = blurred(found, reach, _AMPLIFICATION / zoom)
        maps.append(reached.clip(-1, 1, out=reached))
    (lean, alone), (wide_lean, wide_alone) = maps
    np.copyto(lean, wide_lean, where=abs(wide_lean) > abs(lean))
    return lean, np.maximum(alone, wide_alone)


@kernel
def _count_significant(differences: Array, zoom: int, scales: Array, ratio: np.float32, found: Array) -> None:
    """Add each pixel's lean and its own spot to its cell. `scales` gives the differences' sum deviation 1."""
    count, height, width = differences.shape
    scale, leans, spots = zeros((3, width + 1), np.float32)
    for y in range(height):
        if zoom == 1:
            for x in range(width):
                scale[x] = scales[y, x]
        elif y % 2 == 0:
            onto_children(scale, scales[y // 2])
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
        for layer, values in enumerate((leans, spots)):
            cells = found[layer, y // zoom]
            for x in range(len(cells) if zoom == 1 else 0):
                cells[x] += values[x]
            for x in range(len(cells) if zoom == 2 else 0):
                cells[x] += values[2 * x] + values[2 * x + 1]


@inlined
def _ramp(score: np.float32) -> np.float32:
    return min(max(score - _SIGNIFICANT, _ZERO), _ONE)
