"""Average a slice's wavelet coefficients with its neighbours', as far as they share its anatomy.

Adding a third of the sum of the differences gives the mean of three slices. Where that sum holds more than
noise, the linear estimate of least error adds less. Only the slice's own noise is modelled: a noisier
neighbour looks like one that differs, and gets less weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.filters.smoothing import smooth
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import quantum_of_counts
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.threads import in_shares
from denoise_cli.engine.shrinkage.local_mixture import band_energies
from denoise_cli.engine.stages.neighbours.slice_correlation import SliceCorrelation, independent_neighbours
from denoise_cli.engine.stages.neighbours.slice_difference import slice_difference
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

_DEEPEST = 4  # Coarser levels hold next to no noise.
_WINDOW = np.array([0.2, 0.6, 0.2], np.float32)
_BY_CHANCE = np.float32(0.1)  # Of the noise's energy: about half the standard error of the window's mean.
# Faint edges are the places of the third level with this many times the noise's energy, if this common.
_ANATOMY_LEVEL, _FAINT_EDGE, _FEWEST_EDGES = 2, (3, 12), 0.02
_MOST_UNSHARED = 0.6  # An abdomen's slices measure under 0.3, and unrelated ones over 1.


@dataclass(frozen=True)
class Averaging:
    """A slice averaged with its neighbours.

    remaining: for each level that was averaged, the share of the noise's variance that is left at each place.
    shared: as in `SliceDifference`.
    """

    pyramid: Pyramid
    neighbours: list[Array]
    correlation: SliceCorrelation
    remaining: list[Array]
    shared: Array


def average_neighbours(block: Block, noise: NoiseModel) -> Averaging | str:
    """The average, in a new pyramid; or else why the neighbours cannot help."""
    if quantum_of_counts(block, noise):
        return "its noise is that of photon counts"
    pyramid = block.pyramid
    neighbours, correlation = independent_neighbours(block)
    if correlation is None:
        return "no adjacent slice has noise of its own"
    difference = slice_difference(block, neighbours, noise, correlation)
    changes = dual_tree.forward(difference.pixels, _DEEPEST, pyramid.transform).levels
    energies = [_local_energy(change, noise, level) for level, change in enumerate(changes)]
    own = _local_energy(pyramid.levels[_ANATOMY_LEVEL], noise, _ANATOMY_LEVEL)
    if _unshared_anatomy(own, energies[_ANATOMY_LEVEL], correlation) > _MOST_UNSHARED:
        return "the adjacent slices show other anatomy"

    # No neighbour counts for more than the slice itself, though under correlated noise it could.
    most, remaining = 1 / (correlation.count + 1), []
    variance, covariance, shared = correlation.sum_variance, correlation.own_covariance, difference.shared
    for bands, change, measured in zip(pyramid.levels[: block.levels], changes, energies, strict=False):
        energy = (measured - _BY_CHANCE * variance).clip(variance, np.inf)
        weight = (covariance / energy).clip(0, most)
        in_shares(_add_scaled, 6, 0.3 * bands.size, bands, weight, change)
        removed = _fitted(shared, weight.shape) * weight * (2 * covariance - weight * energy)
        remaining.append((1 - removed).clip(most, np.inf))
        shared = halved(shared)
    levels = changes[: len(remaining)] + [bands.copy() for bands in pyramid.levels[len(remaining) :]]
    return Averaging(replace(pyramid, levels=levels), neighbours, correlation, remaining, difference.shared)


def _local_energy(bands: Array, noise: NoiseModel, level: int) -> Array:
    """Over all orientations, against that of one slice's noise."""
    energies = band_energies(bands, noise, level)
    mean = np.full(6, 1 / 6, np.float32) @ energies.reshape(6, -1)
    return smooth(mean.reshape(energies.shape[1:]), _WINDOW)


@kernel
def _add_scaled(bands: Array, weights: Array, changes: Array, start: int, stop: int) -> None:
    """Replace the `changes` by the `bands` plus so much of them, in these orientations."""
    for orientation in range(start, stop):
        for part in range(2):
            own, change = bands[orientation, part], changes[orientation, part]
            for y in range(len(weights)):
                for x in range(weights.shape[1]):
                    change[y, x] = own[y, x] + weights[y, x] * change[y, x]


def _unshared_anatomy(own: Array, in_difference: Array, correlation: SliceCorrelation) -> float:
    """The typical share of a faint edge's energy that the neighbours lack; 0 if there are too few to tell."""
    edges = (own > _FAINT_EDGE[0]) & (own < _FAINT_EDGE[1])
    if edges.mean() < _FEWEST_EDGES:
        return 0.0
    if_unrelated = own[edges] * (correlation.count**2 + correlation.count)
    return quantile((in_difference[edges] - correlation.sum_variance) / if_unrelated)


def _fitted(image: Array, shape: tuple[int, ...]) -> Array:
    """A subband may be a coefficient longer than the halved image."""
    if image.shape == shape:
        return image
    rows, columns = (np.minimum(np.arange(new), old - 1) for new, old in zip(shape, image.shape, strict=True))
    return image[rows][:, columns]
