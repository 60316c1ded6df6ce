"""Chen and Yang: the MAP estimate of complex wavelet coefficients under a local Laplace prior."""

import numpy as np

from denoise_cli.engine.data.image import UNMEASURED, DenoiseResult, MaskedImage
from denoise_cli.engine.noise.estimate2d.estimate import transform_and_estimate
from denoise_cli.engine.noise.mad import pyramid_sigma
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_laplace import shrink_magnitudes
from denoise_cli.engine.shrinkage.soft_threshold import shrink_parts
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains


def denoise(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    if settings.preset == "paper":
        return _published(masked, settings)
    options = settings.parameters
    pyramid, noise = transform_and_estimate(masked, settings, options["levels"])
    if noise is None:
        return DenoiseResult(masked.pixels, notes=(UNMEASURED,))
    shrink_magnitudes(pyramid, noise.scaled(settings.boost), options["levels"], options["neighbourhood"])
    return DenoiseResult(finish(masked, dual_tree.inverse(pyramid), noise, settings), noise.sigma)


def _published(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    pyramid = dual_tree.forward(masked.pixels, options["levels"], options["transform"])
    sigma = settings.sigma or pyramid_sigma(pyramid, masked.valid)
    if not masked.resolves(sigma):
        return DenoiseResult(masked.pixels, notes=(UNMEASURED,))
    noise = (settings.boost * sigma * white_gains(options["levels"])).astype(np.float32)
    for bands, noise_sigma in zip(pyramid.levels, noise, strict=True):
        shrink_parts(bands, noise_sigma[..., np.newaxis, np.newaxis], options["neighbourhood"])
    return DenoiseResult(dual_tree.inverse(pyramid), sigma)
