"""Average a slice's wavelet coefficients with its neighbours', as far as they share its anatomy.

Adding a third of the sum of the differences gives the mean of three slices. Where that sum holds more than
noise, the linear estimate of least error adds less. Only the slice's own noise is modelled: a noisier
neighbour looks like one that differs, and gets less weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from denoise_cli.engine.data.image import Image, MaskedImage
from denoise_cli.engine.data.statistics import quantile
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.slice_correlation import SliceCorrelation, independent_neighbours
from denoise_cli.engine.runtime.threads import in_strips, strip_rows
from denoise_cli.engine.shrinkage.local_mixture import band_energies
from denoise_cli.engine.shrinkage.slice_difference import add_weighted, blurred, halved, slice_difference
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

_DEEPEST = 4  # Coarser levels hold next to no noise.
_WINDOW = np.array([0.2, 0.6, 0.2], np.float32)
_BY_CHANCE = np.float32(0.1)  # Of the noise's energy: about half the standard error of the window's mean.
# Faint edges are the places of the third level with this many times the noise's energy, if this common.
_ANATOMY_LEVEL, _FAINT_EDGE, _FEWEST_EDGES = 2, (3, 12), 0.02
_MOST_UNSHARED = 0.6  # An abdomen's slices measure under 0.3, and unrelated ones over 1.
# A finding covers the places where a third of a deviation was put back, after this blur.
_FINDING_REACH, _FINDING_GAIN = 0.6, 3


@dataclass(frozen=True)
class Averaging:
    """A slice averaged with its neighbours.

    remaining: for each level that was averaged, the share of the noise's variance that is left at each place.
    shared: as in `SliceDifference`.
    """

    pyramid: Pyramid
    neighbours: list[Image]
    correlation: SliceCorrelation
    remaining: list[Image]
    shared: Image


def average_neighbours(
    masked: MaskedImage, pyramid: Pyramid, noise: NoiseModel, depth: int
) -> Averaging | str:
    """The average, in a new pyramid; or else why the neighbours cannot help."""
    neighbours, correlation = independent_neighbours(masked)
    if correlation is None:
        return "no adjacent slice has noise of its own"
    difference = slice_difference(masked, neighbours, noise, correlation)
    changes = dual_tree.forward(difference.pixels, _DEEPEST, pyramid.transform).levels
    energies = [_local_energy(change, noise, level) for level, change in enumerate(changes)]
    own = _local_energy(pyramid.levels[_ANATOMY_LEVEL], noise, _ANATOMY_LEVEL)
    if _unshared_anatomy(own, energies[_ANATOMY_LEVEL], correlation) > _MOST_UNSHARED:
        return "the adjacent slices show other anatomy"

    # No neighbour counts for more than the slice itself, though under correlated noise it could.
    most, remaining = 1 / (correlation.count + 1), []
    variance, covariance, shared = correlation.sum_variance, correlation.own_covariance, difference.shared
    for bands, change, measured in zip(pyramid.levels[:depth], changes, energies, strict=False):
        energy = np.maximum(measured - _BY_CHANCE * variance, variance)
        weight = np.minimum(covariance / energy, most)
        change *= weight
        change += bands
        removed = _fitted(shared, weight.shape) * weight * (2 * covariance - weight * energy)
        remaining.append(np.maximum(1 - removed, most))
        shared = halved(shared)
    levels = changes[: len(remaining)] + [bands.copy() for bands in pyramid.levels[len(remaining) :]]
    return Averaging(replace(pyramid, levels=levels), neighbours, correlation, remaining, difference.shared)


def where_restored(denoised: Image, restored: Image, sigma: float) -> Image:
    """At half the resolution: 1 on the findings that were put back, falling to 0 around them."""
    return np.minimum(blurred(halved(abs(restored - denoised)), _FINDING_REACH, _FINDING_GAIN / sigma), 1)


def blended(image: Image, other: Image, share: Image) -> Image:
    """`share` is that of the other image, at half the resolution."""
    result = np.empty(image.shape, np.float32)

    def strip(start: int, stop: int) -> None:
        rows = slice(2 * start, 2 * stop)
        result[rows] = image[rows]
        add_weighted((other[rows] - result[rows])[np.newaxis], share[np.newaxis, start:stop], result[rows])

    in_strips(strip, (len(image) + 1) // 2, strip_rows(2 * image.shape[1]))
    return result


def _local_energy(bands: Image, noise: NoiseModel, level: int) -> Image:
    """Over all orientations, against that of one slice's noise."""
    return smooth(band_energies(bands, noise, level).mean(axis=0), _WINDOW)


def _unshared_anatomy(own: Image, in_difference: Image, correlation: SliceCorrelation) -> float:
    """The typical share of a faint edge's energy that the neighbours lack; 0 if there are too few to tell."""
    edges = (own > _FAINT_EDGE[0]) & (own < _FAINT_EDGE[1])
    if edges.mean() < _FEWEST_EDGES:
        return 0.0
    if_unrelated = own[edges] * (correlation.count**2 + correlation.count)
    return quantile((in_difference[edges] - correlation.sum_variance) / if_unrelated)


def _fitted(image: Image, shape: tuple[int, ...]) -> Image:
    """A subband may be a coefficient longer than the halved image."""
    if image.shape == shape:
        return image
    rows, columns = (np.minimum(np.arange(new), old - 1) for new, old in zip(shape, image.shape, strict=True))
    return image[rows][:, columns]
