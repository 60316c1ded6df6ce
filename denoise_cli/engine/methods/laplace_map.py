"""Chen and Yang: the MAP estimate of complex wavelet coefficients under a local Laplace prior."""

import numpy as np

from denoise_cli.engine.frame import Frame, Outcome
from denoise_cli.engine.noise.white import UNMEASURED, pyramid_sigma
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.wavelets import dual_tree
from denoise_cli.engine.wavelets.response import white_gains
from denoise_cli.engine.wavelets.shrinkage import shrink_parts


def denoise(frame: Frame, settings: Settings) -> Outcome:
    options = settings.parameters
    pyramid = dual_tree.forward(frame.pixels, options["levels"], "long", options["transform"])
    sigma = settings.sigma or pyramid_sigma(pyramid, frame.valid)
    if not frame.resolves(sigma):
        return Outcome(frame.pixels, notes=(UNMEASURED,))
    noise = (settings.boost * sigma * white_gains(pyramid.family, options["levels"])).astype(np.float32)
    for bands, noise_sigma in zip(pyramid.levels, noise, strict=True):
        shrink_parts(bands, noise_sigma[..., np.newaxis, np.newaxis], options["neighbourhood"])
    return Outcome(dual_tree.inverse(pyramid), sigma)
