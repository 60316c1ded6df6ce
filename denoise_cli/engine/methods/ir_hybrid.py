"""Mahmoudi, Chaman-Motlagh, Naseri and Nasiri: a hybrid median, a wavelet stage and a Wiener filter."""

import math

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, at_resolution
from denoise_cli.engine.devices import THERMAL
from denoise_cli.engine.filters.hybrid_median import hybrid_median
from denoise_cli.engine.filters.smoothing import local_wiener
from denoise_cli.engine.image import Block
from denoise_cli.engine.methods.interface import Method
from denoise_cli.engine.noise.mad import haar_sigma, pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.result import Filtered
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_laplace import pilot_estimate, wiener
from denoise_cli.engine.shrinkage.soft_threshold import shrink_parts, soft_threshold
from denoise_cli.engine.transforms import haar
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains

_LEVELS = 5


def fitted(block: Block, noise: NoiseModel, settings: Settings) -> Filtered:
    """A Wiener filter on wavelets, steered by a first estimate. The median has repaired bad pixels."""
    pyramid, options = block.take_pyramid(), settings.parameters
    assumed = noise.scaled(settings.boost)
    if options["wavelet"] == "haar":
        pilot = dual_tree.forward(_adaptive_haar(block.pixels, assumed, 0), _LEVELS, options["transform"])
    else:
        pilot = pilot_estimate(pyramid, assumed)
    return Filtered(wiener(pyramid, pilot, assumed))


def _adaptive_haar(image: Array, noise: NoiseModel, level: int) -> Array:
    if level == _LEVELS:
        return image
    bands = haar.forward(image)
    for band, orientation in zip(bands[1:], (2, 0, 1), strict=True):
        sigma_map = at_resolution(noise.band_sigma_map(orientation), band.shape)
        shrink_parts(band, np.float32(noise.band_variance(level, orientation) ** 0.5) * sigma_map, 5)
    bands[0] = _adaptive_haar(bands[0], noise, level + 1)
    return haar.inverse(bands, image.shape)


def published(block: Block, settings: Settings) -> Filtered:
    options = settings.parameters
    measured = haar_sigma(block.pixels, block.valid)
    # Each stage measures what the one before left, so a stated sigma scales those measurements.
    boost = settings.boost * (settings.sigma / measured if settings.sigma and measured else 1)
    image = hybrid_median(block.pixels, options["median_size"])
    if options["wavelet"] == "dtcwt":
        image = _dual_tree_stage(image, block.valid, boost, options["transform"])
    else:
        image = _haar_stage(image, block.valid, boost)
    return Filtered(
        local_wiener(image, 3, block.valid, boost), NoiseModel("white", settings.sigma or measured)
    )


def _universal_threshold(image: Array, sigma: float) -> float:
    return sigma * math.sqrt(2 * math.log(image.size))


def _haar_stage(image: Array, valid: Mask | None, boost: float) -> Array:
    bands = haar.forward(image)
    bands[1:] = soft_threshold(bands[1:], _universal_threshold(image, boost * haar_sigma(image, valid)))
    bands[0] = local_wiener(bands[0], 5, valid, boost)
    return haar.inverse(bands, image.shape)


def _dual_tree_stage(image: Array, valid: Mask | None, boost: float, transform: str) -> Array:
    pyramid = dual_tree.forward(image, 1, transform)
    threshold = _universal_threshold(image, boost * pyramid_sigma(pyramid, valid)) * white_gains(1)[0]
    pyramid.levels[0] = soft_threshold(
        pyramid.levels[0], threshold.astype(np.float32)[..., np.newaxis, np.newaxis]
    )
    for row, column in np.ndindex(2, 2):  # The approximation interleaves four trees.
        tree = pyramid.low[row::2, column::2]
        tree[:] = local_wiener(tree, 5, valid, boost)
    return dual_tree.inverse(pyramid)


METHOD = Method(published, fitted, expects=THERMAL, levels=_LEVELS)
