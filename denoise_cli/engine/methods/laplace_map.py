"""Chen and Yang: the MAP estimate of complex wavelet coefficients under a local Laplace prior."""

from collections.abc import Sequence

import numpy as np

from denoise_cli.engine.data.image import UNMEASURED, DenoiseResult, MaskedImage
from denoise_cli.engine.methods.analysis import WaveletAnalysis, analyse_wavelets
from denoise_cli.engine.noise.mad import pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_laplace import shrink_magnitudes
from denoise_cli.engine.shrinkage.soft_threshold import shrink_parts
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains


def analyse(planes: Sequence[MaskedImage], settings: Settings) -> list[WaveletAnalysis]:
    return analyse_wavelets(planes, settings, settings.parameters["levels"])


def denoise(analysis: WaveletAnalysis, noise: NoiseModel, settings: Settings) -> DenoiseResult:
    masked, pyramid, options = analysis.masked, analysis.pyramid, settings.parameters
    shrink_magnitudes(pyramid, noise.scaled(settings.boost), options["levels"], options["neighbourhood"])
    return DenoiseResult(finish(masked, dual_tree.inverse(pyramid), noise, settings))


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
