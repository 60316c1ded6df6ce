"""Chen and Yang: the MAP estimate of complex wavelet coefficients under a local Laplace prior."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.data.image import UNMEASURED, DenoiseResult, MaskedImage
from denoise_cli.engine.methods.analysis import WaveletAnalysis, analyse_wavelets
from denoise_cli.engine.noise.mad import pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.speckle import correlation_length
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.colour_regression import predicted_levels
from denoise_cli.engine.shrinkage.local_laplace import shrink_magnitudes
from denoise_cli.engine.shrinkage.soft_threshold import shrink_parts
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains

# The nulls of log-compressed speckle pass for detail, and its grain is coarser in tissue than in the fluid
# where it is measured. So each level is filtered as if it had this much more power. Set on the OCT pairs.
_SPECKLE_POWER = np.array([[1.4], [2], [2.2], [2.2], [2.2]], np.float32)
# Patches match on speckle's grain and keep it, so `best` assumes more still and blends `standard` back in.
_SPECKLE_IN_PATCHES, _SPECKLE_GUIDE_SHARE = 1.3, np.float32(0.3)
_COARSE = 2.5  # A correlation length, in pixels.


def analyse(planes: Sequence[MaskedImage], settings: Settings) -> list[WaveletAnalysis]:
    return analyse_wavelets(planes, settings, settings.parameters["levels"])


def denoise(analysis: WaveletAnalysis, noise: NoiseModel, settings: Settings) -> DenoiseResult:
    masked, pyramid, options = analysis.masked, analysis.pyramid, settings.parameters
    if noise.kind == "log-speckle":
        bands = np.ones((len(_SPECKLE_POWER), 6), np.float32) if noise.bands is None else noise.bands
        noise = replace(noise, bands=bands * _SPECKLE_POWER)
    predicted = []
    if (luminance := analysis.luminance) and luminance.noise:
        guide = dual_tree.forward(luminance.masked.pixels, options["levels"], options["transform"])
        predicted = predicted_levels(pyramid, guide, luminance.noise)
    for bands, known in zip(pyramid.levels, predicted, strict=False):
        bands -= known
    shrink_magnitudes(pyramid, noise.scaled(settings.boost), options["levels"], options["neighbourhood"])
    for bands, known in zip(pyramid.levels, predicted, strict=False):
        bands += known
    standard = dual_tree.inverse(pyramid)
    if noise.kind == "log-speckle" and settings.preset == "best":
        refined = finish(masked, standard, noise.scaled(_SPECKLE_IN_PATCHES), settings)
        return DenoiseResult(refined + _SPECKLE_GUIDE_SHARE * (standard - refined))
    # Patches are too small to hold a camera's chroma noise, so `best` refines only what is not predicted.
    if not predicted or settings.preset != "best" or correlation_length(noise) < _COARSE:
        return DenoiseResult(finish(masked, standard, noise, settings))
    rest = [0 * bands for bands in pyramid.levels[len(predicted) :]]
    known = dual_tree.inverse(replace(pyramid, levels=predicted + rest, low=0 * pyramid.low))
    return DenoiseResult(
        known + finish(replace(masked, pixels=masked.pixels - known), standard - known, noise, settings)
    )


def published(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    pyramid = dual_tree.forward(masked.pixels, options["levels"], options["transform"])
    sigma = settings.sigma or pyramid_sigma(pyramid, masked.valid)
    if not masked.resolves(sigma):
        return DenoiseResult(masked.pixels, notes=(UNMEASURED,))
    noise = (settings.boost * sigma * white_gains(options["levels"])).astype(np.float32)
    for bands, noise_sigma in zip(pyramid.levels, noise, strict=True):
        shrink_parts(bands, noise_sigma[..., np.newaxis, np.newaxis], options["neighbourhood"])
    return DenoiseResult(dual_tree.inverse(pyramid), sigma)
