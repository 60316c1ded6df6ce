"""The sum of a slice's differences from its neighbours, without the spots that only one of them has.

Anatomy that is constant, or changes evenly along the axis, cancels in the sum. A faint spot does not, but it
spreads over too many wavelet coefficients to show in any, so it is sought here with matched filters.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.data.image import Image, Mask, MaskedImage
from denoise_cli.engine.data.statistics import gaussian, mad_sigma
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.slice_correlation import SliceCorrelation
from denoise_cli.engine.runtime.tiling import box_of, resample

_FILTER = (
    0.65  # The deviation of the Gaussian that finds spots, in pixels at full and at half the resolution.
)
# A spot begins to count at this many deviations, and counts fully at one more. Noise alone gets there at
# under 1 pixel in 370, and a false alarm only leaves a slice out of the average at that place.
_SIGNIFICANT = 3.0
# A spot reaches beyond its significant pixels, so those are blurred at half the resolution, and amplified.
_REACH, _AMPLIFICATION = (0.6, 1.5), 4
_SAMPLES = 8192


class SliceDifference(NamedTuple):
    """`shared` is at half the resolution: 1 where the neighbours count fully, and 0 where they do not."""

    pixels: Image
    shared: Image


def slice_difference(
    masked: MaskedImage, neighbours: Sequence[Image], noise: NoiseModel, correlation: SliceCorrelation
) -> SliceDifference:
    differences, present = [], []
    for neighbour in neighbours:
        difference = neighbour - masked.pixels
        known = np.isfinite(difference) if masked.valid is None else np.isfinite(difference) & masked.valid
        np.copyto(difference, 0, where=~known)
        differences.append(difference)
        present.append(known[::2, ::2])
    lean, alone = _spots(differences, reduce(np.logical_and, present), noise, correlation)
    height, width = masked.pixels.shape
    weights = [(1 - alone) * known * (1 + sign * lean) for sign, known in zip((1, -1), present, strict=False)]
    for difference, weight in zip(differences, weights, strict=True):
        wide = weight.repeat(2, axis=1)[:, :width]
        difference[::2] *= wide
        difference[1::2] *= wide[: height // 2]
    return SliceDifference(reduce(np.add, differences), reduce(np.add, weights) / np.float32(len(weights)))


def halved(image: Image) -> Image:
    """The mean of each square of four pixels. An odd last row or column stands for two."""
    if image.shape[0] % 2 or image.shape[1] % 2:
        image = np.pad(image, [(0, length % 2) for length in image.shape], "edge")
    pairs = image[::2] + image[1::2]
    return (pairs[:, ::2] + pairs[:, 1::2]) * np.float32(0.25)


def _spots(
    differences: Sequence[Image], known: Mask, noise: NoiseModel, correlation: SliceCorrelation
) -> tuple[Image, Image]:
    """At half the resolution: how far to lean to the first neighbour (-1 to 1), and to neither (0 to 1)."""
    shape = known.shape
    level = np.ones(shape, np.float32)
    if noise.sigma_map is not None:
        level = np.maximum(resample(noise.sigma_map, shape, box_of(shape, (0, 0))), np.float32(1e-3))
    fine = [smooth(difference, _taps(_FILTER)) for difference in differences]
    coarse = [smooth(halved(image), _taps(_FILTER)) for image in fine]
    lean, alone = np.zeros((2, *shape), np.float32)
    for filtered, zoom, reach in zip((fine, coarse), (2, 1), _REACH, strict=True):
        found = _significant(filtered, zoom, level, known, correlation)
        leaning, lone = np.clip(_AMPLIFICATION * smooth(found, _taps(reach)), -1, 1)
        lean, alone = np.where(abs(leaning) > abs(lean), leaning, lean), np.maximum(alone, lone)
    return lean, alone


def _significant(
    filtered: Sequence[Image], zoom: int, level: Image, known: Mask, correlation: SliceCorrelation
) -> Image:
    """The same two maps from one filter, whose images have `zoom` times the resolution."""
    step = max(math.isqrt(level.size // _SAMPLES), 1)
    sampled = reduce(np.add, (image[:: zoom * step, :: zoom * step] for image in filtered))
    sampled = (sampled / level[::step, ::step])[known[::step, ::step]]
    # The deviation of the sum is measured, since a noise model knows the low frequencies least well.
    deviation = mad_sigma(sampled[sampled != 0])
    if not deviation:
        return np.stack([np.zeros_like(level), np.ones_like(level)])
    # That of one difference less half the other, which is three quarters of theirs and a quarter of the sum.
    ratio = math.sqrt(1 + 9 * (2 - 2 * correlation.opposite) / correlation.sum_variance) / 4
    least = _SIGNIFICANT / len(filtered)  # No difference under this can pass either test.
    height, width = filtered[0].shape
    limit = (np.float32(least * deviation) * level).repeat(zoom, axis=1).repeat(zoom, axis=0)
    places = np.flatnonzero(reduce(np.maximum, map(abs, filtered)) > limit[:height, :width])
    rows, columns = np.divmod(places, width)
    cells = rows // zoom * level.shape[1] + columns // zoom
    scores = [image.take(places) / (deviation * level.take(cells)) for image in filtered]

    if len(scores) == 1:  # The only neighbour has more weight, so its spots are left out more widely.
        lean, alone = np.zeros(len(cells)), 2 * np.clip(abs(scores[0]) - _SIGNIFICANT, 0, 1)
    else:
        first, second = scores
        larger, smaller = np.maximum(abs(first), abs(second)), np.minimum(abs(first), abs(second))
        same_sign = first * second > 0
        # Differences of opposite signs are anatomy that changes along the axis, as far as they cancel.
        excess = larger - np.where(same_sign, smaller / 2, smaller)
        # The lean that makes the differences cancel, or else leaves only the smaller one.
        cancelling = (abs(second) - abs(first)) / np.maximum(abs(first - second), 1e-6)
        lean = cancelling * np.clip(excess / ratio - _SIGNIFICANT, 0, 1)
        alone = np.clip(2 * smaller * same_sign - _SIGNIFICANT, 0, 1)
    found = np.zeros((2, level.size), np.float32)
    for image, values in zip(found, (lean, alone), strict=True):
        np.add.at(image, cells, (values / zoom).astype(np.float32))
    return found.reshape(2, *level.shape)


def _taps(deviation: float) -> Image:
    reach = round(2.5 * deviation)
    weights = gaussian(np.arange(-reach, reach + 1), deviation)
    return (weights / weights.sum()).astype(np.float32)
