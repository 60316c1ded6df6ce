"""Chen and Yang: the MAP estimate of complex wavelet coefficients under a local Laplace prior."""

import numpy as np

from denoise_cli.engine.image import Block
from denoise_cli.engine.methods.interface import Method
from denoise_cli.engine.noise.mad import pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.result import UNMEASURED, Filtered
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.colour_regression import without_prediction
from denoise_cli.engine.shrinkage.local_laplace import shrink_magnitudes
from denoise_cli.engine.shrinkage.soft_threshold import shrink_parts
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains


def fitted(block: Block, noise: NoiseModel, settings: Settings) -> Filtered:
    """Shrink each complex wavelet coefficient by the strength of the signal around it."""
    pyramid, options = block.take_pyramid(), settings.parameters
    with without_prediction(pyramid, block.predicted):
        shrink_magnitudes(pyramid, noise.scaled(settings.boost), block.levels, options["neighbourhood"])
    return Filtered(dual_tree.inverse(pyramid))


def published(block: Block, settings: Settings) -> Filtered:
    options = settings.parameters
    pyramid = dual_tree.forward(block.pixels, options["levels"], options["transform"])
    sigma = settings.sigma or pyramid_sigma(pyramid, block.valid)
    if not block.resolves(sigma):
        return Filtered(block.pixels, notes=(UNMEASURED,))
    noise = (settings.boost * sigma * white_gains(options["levels"])).astype(np.float32)
    for bands, noise_sigma in zip(pyramid.levels, noise, strict=True):
        shrink_parts(bands, noise_sigma[..., np.newaxis, np.newaxis], options["neighbourhood"])
    return Filtered(dual_tree.inverse(pyramid), NoiseModel("white", sigma))


METHOD = Method(published, fitted, predicts_colour=True)
