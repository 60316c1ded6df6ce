"""Chen and Yang: the MAP estimate of complex wavelet coefficients under a local Laplace prior."""

import numpy as np

from denoise_cli.engine.best import finish
from denoise_cli.engine.frame import Frame, Outcome
from denoise_cli.engine.noise.measure import analyse
from denoise_cli.engine.noise.white import UNMEASURED, pyramid_sigma
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.wavelets import dual_tree
from denoise_cli.engine.wavelets.adaptive import shrink_magnitudes
from denoise_cli.engine.wavelets.response import white_gains
from denoise_cli.engine.wavelets.shrinkage import shrink_parts


def denoise(frame: Frame, settings: Settings) -> Outcome:
    if settings.preset == "paper":
        return _published(frame, settings)
    options = settings.parameters
    pyramid, noise = analyse(frame, settings, options["levels"])
    if noise is None:
        return Outcome(frame.pixels, notes=(UNMEASURED,))
    shrink_magnitudes(pyramid, noise.scaled(settings.boost), options["levels"], options["neighbourhood"])
    return Outcome(finish(frame, dual_tree.inverse(pyramid), noise, settings), noise.sigma)


def _published(frame: Frame, settings: Settings) -> Outcome:
    options = settings.parameters
    pyramid = dual_tree.forward(frame.pixels, options["levels"], options["transform"])
    sigma = settings.sigma or pyramid_sigma(pyramid, frame.valid)
    if not frame.resolves(sigma):
        return Outcome(frame.pixels, notes=(UNMEASURED,))
    noise = (settings.boost * sigma * white_gains(options["levels"])).astype(np.float32)
    for bands, noise_sigma in zip(pyramid.levels, noise, strict=True):
        shrink_parts(bands, noise_sigma[..., np.newaxis, np.newaxis], options["neighbourhood"])
    return Outcome(dual_tree.inverse(pyramid), sigma)
