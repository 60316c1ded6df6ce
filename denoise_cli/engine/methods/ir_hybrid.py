"""Mahmoudi, Chaman-Motlagh, Naseri and Nasiri: a hybrid median, a wavelet stage and a Wiener filter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from denoise_cli.engine.artefacts.bad_pixels import defective_pixels
from denoise_cli.engine.artefacts.stripes import stripe_offsets
from denoise_cli.engine.data.image import DenoiseResult, Image, Mask, MaskedImage
from denoise_cli.engine.filters.hybrid_median import hybrid_median, hybrid_median_at
from denoise_cli.engine.filters.smoothing import local_wiener
from denoise_cli.engine.masking.inpaint import fill_invalid
from denoise_cli.engine.masking.resample import at_resolution
from denoise_cli.engine.methods.analysis import WaveletAnalysis, analyse_wavelets
from denoise_cli.engine.noise.mad import haar_sigma, pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.runtime.threads import each, threads_for
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_laplace import pilot_estimate, wiener
from denoise_cli.engine.shrinkage.soft_threshold import shrink_parts, soft_threshold
from denoise_cli.engine.transforms import haar
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains

_LEVELS = 5


def analyse(planes: Sequence[MaskedImage], settings: Settings) -> list[WaveletAnalysis]:
    options = settings.parameters
    even = [_destriped(masked) if options["destripe"] else (masked, 0.0) for masked in planes]
    sound = [
        _repaired(masked, options["median_size"]) if options["repair"] else (masked, 0) for masked, _ in even
    ]
    analyses = analyse_wavelets([masked for masked, _ in sound], settings, _LEVELS, "thermal")
    return [
        replace(analysis, stripe_variance=variance, repaired=count)
        for analysis, (_, variance), (_, count) in zip(analyses, even, sound, strict=True)
    ]


def denoise(analysis: WaveletAnalysis, noise: NoiseModel, settings: Settings) -> DenoiseResult:
    masked, pyramid, options = analysis.masked, analysis.pyramid, settings.parameters
    assumed = noise.scaled(settings.boost)
    if options["wavelet"] == "haar":
        pilot = dual_tree.forward(_adaptive_haar(masked.pixels, assumed, 0), _LEVELS, options["transform"])
    else:
        pilot = pilot_estimate(pyramid, assumed)
    return DenoiseResult(finish(masked, wiener(pyramid, pilot, assumed), noise, settings))


def _destriped(masked: MaskedImage) -> tuple[MaskedImage, float]:
    """The frame without its column and row offsets, and their variance."""
    pixels, variance = masked.pixels, 0.0
    with threads_for(pixels.size):
        found = each(partial(stripe_offsets, masked), (0, 1))
    for axis, offsets in enumerate(found):
        if offsets is not None:
            pixels = pixels - np.expand_dims(offsets, axis)
            variance += float(offsets.var())
    return (replace(masked, pixels=fill_invalid(pixels, masked.valid)) if variance else masked), variance


def _repaired(masked: MaskedImage, median_size: int) -> tuple[MaskedImage, int]:
    places = np.flatnonzero(defective_pixels(masked))
    if not places.size:
        return masked, 0
    pixels = masked.pixels.copy()
    pixels.flat[places] = hybrid_median_at(masked.pixels, median_size, places)
    return replace(masked, pixels=pixels), places.size


def _adaptive_haar(image: Image, noise: NoiseModel, level: int) -> Image:
    if level == _LEVELS:
        return image
    bands = haar.forward(image)
    for band, orientation in zip(bands[1:], (2, 0, 1), strict=True):
        sigma_map = at_resolution(noise.band_sigma_map(orientation), band.shape)
        shrink_parts(band, np.float32(noise.band_variance(level, orientation) ** 0.5) * sigma_map, 5)
    bands[0] = _adaptive_haar(bands[0], noise, level + 1)
    return haar.inverse(bands, image.shape)


def published(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    measured = haar_sigma(masked.pixels, masked.valid)
    # Each stage measures what the one before left, so a stated sigma scales those measurements.
    boost = settings.boost * (settings.sigma / measured if settings.sigma and measured else 1)
    image = hybrid_median(masked.pixels, options["median_size"])
    if options["wavelet"] == "dtcwt":
        image = _dual_tree_stage(image, masked.valid, boost, options["transform"])
    else:
        image = _haar_stage(image, masked.valid, boost)
    return DenoiseResult(local_wiener(image, 3, masked.valid, boost), settings.sigma or measured)


def _universal_threshold(image: Image, sigma: float) -> float:
    return sigma * math.sqrt(2 * math.log(image.size))


def _haar_stage(image: Image, valid: Mask | None, boost: float) -> Image:
    bands = haar.forward(image)
    bands[1:] = soft_threshold(bands[1:], _universal_threshold(image, boost * haar_sigma(image, valid)))
    bands[0] = local_wiener(bands[0], 5, valid, boost)
    return haar.inverse(bands, image.shape)


def _dual_tree_stage(image: Image, valid: Mask | None, boost: float, transform: str) -> Image:
    pyramid = dual_tree.forward(image, 1, transform)
    threshold = _universal_threshold(image, boost * pyramid_sigma(pyramid, valid)) * white_gains(1)[0]
    pyramid.levels[0] = soft_threshold(
        pyramid.levels[0], threshold.astype(np.float32)[..., np.newaxis, np.newaxis]
    )
    for row, column in np.ndindex(2, 2):  # The approximation interleaves four trees.
        tree = pyramid.low[row::2, column::2]
        tree[:] = local_wiener(tree, 5, valid, boost)
    return dual_tree.inverse(pyramid)
