"""How the noise of a slice correlates with that of its neighbours, as it does where slices overlap."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.image import Block
from denoise_cli.engine.quantiles import mad_sigma, quantile

# Half of this many places are compared, which gives a standard error of 0.02. With the fewest it is 0.2.
_PLACES, _FEWEST_PLACES = 16384, 64
# Averaging an abdomen gains 0.3 dB at a correlation of 0.7, and loses 0.1 dB at 0.9.
_SAME_NOISE = 0.8


@dataclass(frozen=True)
class SliceCorrelation:
    """The correlation of a slice's noise with each of `count` neighbours', and between two of those."""

    count: int
    adjacent: float
    opposite: float

    @property
    def sum_variance(self) -> float:
        """The noise's variance in the sum of the differences from the neighbours, against one slice's."""
        if self.count == 1:
            return 2 - 2 * self.adjacent
        # A slice that was interpolated between its neighbours would leave none at all.
        return max(6 - 8 * self.adjacent + 2 * self.opposite, 1 - self.adjacent)

    @property
    def by_distance(self) -> tuple[float, float, float]:
        """For slices 0, 1 and 2 apart, lowered if need be so that their covariance has an inverse."""
        return 1.0, min(self.adjacent, 0.95 * math.sqrt((1 + self.opposite) / 2)), self.opposite

    @property
    def own_covariance(self) -> float:
        """Minus the covariance of that sum with the slice's own noise."""
        return self.count * (1 - self.adjacent)


def independent_neighbours(block: Block) -> tuple[list[Array], SliceCorrelation | None]:
    """The neighbours that have noise of their own, and the correlation; None if there are none.

    Anatomy that they share can only raise the estimate, and less is then expected from averaging.
    """
    places = _flat_places(block)
    own, *details = (_laplacian(image, places) for image in (block.pixels, *block.neighbours))
    adjacent = [_correlation(own, detail) for detail in details]
    kept = [index for index, correlation in enumerate(adjacent) if correlation < _SAME_NOISE]
    if not kept:
        return [], None
    mean = sum(adjacent[index] for index in kept) / len(kept)
    opposite = min(_correlation(*details), mean) if len(kept) == 2 else 0.0
    return [block.neighbours[index] for index in kept], SliceCorrelation(len(kept), mean, opposite)


def noise_correlation(block: Block, other: Array) -> float:
    """With another image, in the block's valid pixels. It is 0 if it cannot be measured."""
    places = _flat_places(block)
    pairs = np.stack([_laplacian(image, places) for image in (block.pixels, other)]).astype(float)
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if pairs.shape[1] < _FEWEST_PLACES or not pairs.any(axis=1).all():
        return 0.0
    most = 3 * pairs.std()
    first, second = pairs.clip(-most, most)
    return float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-300))


def _flat_places(block: Block) -> NDArray[np.intp]:
    """Flat indices: of a grid of valid pixels, the half with the least slope.

    Noise in a slope is independent of that in a Laplacian, so the choice does not bias the estimate.
    """
    pixels, (height, width) = block.pixels, block.pixels.shape
    step = max(math.isqrt(pixels.size // _PLACES), 1)
    places = np.add.outer(np.arange(2, height - 2, step) * width, np.arange(2, width - 2, step)).ravel()
    if block.valid is not None:
        places = places[block.valid.take(places)]
    across, down = (
        abs(pixels.take(places + reach) - pixels.take(places - reach)) for reach in (2, 2 * width)
    )
    slopes = across + down
    places, slopes = places[slopes > 0], slopes[slopes > 0]  # Air may be clipped.
    return places[slopes <= quantile(slopes)] if len(places) else places


def _laplacian(image: Array, places: NDArray[np.intp]) -> Array:
    across, down = (image.take(places - step) + image.take(places + step) for step in (1, image.shape[1]))
    return across + down - 4 * image.take(places)


def _correlation(first: Array, second: Array) -> float:
    """Gnanadesikan and Kettenring's robust estimate, from 0 to 1. It is 1 if it cannot be measured."""
    varying = np.isfinite(first + second) & ((first != 0) | (second != 0))
    first, second = first[varying], second[varying]
    if len(first) < _FEWEST_PLACES or not all(scales := (mad_sigma(first), mad_sigma(second))):
        return 1.0
    first, second = first / scales[0], second / scales[1]
    alike, unlike = mad_sigma(first + second) ** 2, mad_sigma(first - second) ** 2
    return (alike - unlike) / (alike + unlike) if alike > unlike else 0.0
