"""PRI-NLM3D (Manjon et al. 2012): non-local means in 3-D, guided by a block-DCT prefilter."""

import numpy as np

from denoise_cli.engine.block_dct import shrink_blocks
from denoise_cli.engine.frame import Frame, Image, Outcome
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.volume import white_sigma
from denoise_cli.engine.nonlocal_means import nonlocal_means, search_cube
from denoise_cli.engine.settings import Settings

# The paper's parameters, in units of sigma.
_FIRST_THRESHOLD = 2.7
_ORACLE_THRESHOLD = 1.0
_GUIDED_BANDWIDTH = 0.4
_UNGUIDED_BANDWIDTH = 1.0


def denoise(frame: Frame, settings: Settings) -> Outcome:
    is_rician = settings.noise == "rician" or (settings.noise == "auto" and frame.pixels.min() >= 0)
    sigma = settings.sigma or white_sigma(frame, is_rician)
    if sigma is None:
        return Outcome(frame.pixels.copy(), notes=("the noise cannot be measured; the input is unchanged",))
    result = _published(frame, frame.pixels / np.float32(sigma), is_rician, settings)
    result *= np.float32(sigma)
    return Outcome(result, sigma)


def _published(frame: Frame, noisy: Image, is_rician: bool, settings: Settings) -> Image:
    variant, boost = settings.parameters["variant"], settings.boost
    if variant == "ri-nlm":
        guide, bandwidth = noisy, _UNGUIDED_BANDWIDTH
    else:
        guide, bandwidth = shrink_blocks(noisy, None, _FIRST_THRESHOLD * boost), _GUIDED_BANDWIDTH
        guide = shrink_blocks(noisy, guide, _ORACLE_THRESHOLD * boost)
        if is_rician:
            guide = rician.remove_bias(guide)
        if variant == "odct":
            return guide
    search = search_cube(settings.parameters["search_radius"])
    values = np.square(noisy) if is_rician else noisy
    mean = nonlocal_means(values, guide, search, bandwidth * boost, valid=frame.valid)
    return rician.amplitude_from_power(mean) if is_rician else mean
