"""Mahmoudi, Chaman-Motlagh, Naseri and Nasiri: a hybrid median, a wavelet stage and a Wiener filter."""

import math

import numpy as np

from denoise_cli.engine.frame import Frame, Image, Mask, Outcome
from denoise_cli.engine.local import local_wiener
from denoise_cli.engine.median import hybrid_median
from denoise_cli.engine.noise.white import haar_sigma, pyramid_sigma
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.wavelets import dual_tree, haar
from denoise_cli.engine.wavelets.response import white_gains
from denoise_cli.engine.wavelets.shrinkage import soft_threshold


def denoise(frame: Frame, settings: Settings) -> Outcome:
    options = settings.parameters
    measured = haar_sigma(frame.pixels, frame.valid)
    # Each stage measures what the one before left, so a stated sigma scales those measurements.
    boost = settings.boost * (settings.sigma / measured if settings.sigma and measured else 1)
    image = hybrid_median(frame.pixels, options["median_size"])
    if options["wavelet"] == "dtcwt":
        image = _dual_tree_stage(image, frame.valid, boost, options["transform"])
    else:
        image = _haar_stage(image, frame.valid, boost)
    return Outcome(local_wiener(image, 3, frame.valid, boost), settings.sigma or measured)


def _universal_threshold(image: Image, sigma: float) -> float:
    return sigma * math.sqrt(2 * math.log(image.size))


def _haar_stage(image: Image, valid: Mask | None, boost: float) -> Image:
    bands = haar.forward(image)
    bands[1:] = soft_threshold(bands[1:], _universal_threshold(image, boost * haar_sigma(image, valid)))
    bands[0] = local_wiener(bands[0], 5, valid, boost)
    return haar.inverse(bands, image.shape)


def _dual_tree_stage(image: Image, valid: Mask | None, boost: float, transform: str) -> Image:
    pyramid = dual_tree.forward(image, 1, "long", transform)
    threshold = (
        _universal_threshold(image, boost * pyramid_sigma(pyramid, valid)) * white_gains(pyramid.family, 1)[0]
    )
    pyramid.levels[0] = soft_threshold(
        pyramid.levels[0], threshold.astype(np.float32)[..., np.newaxis, np.newaxis]
    )
    for row, column in np.ndindex(2, 2):  # The approximation interleaves four trees.
        tree = pyramid.low[row::2, column::2]
        tree[:] = local_wiener(tree, 5, valid, boost)
    return dual_tree.inverse(pyramid)
