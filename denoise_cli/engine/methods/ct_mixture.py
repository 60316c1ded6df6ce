"""Rabbani and Vafadoost: the MMSE estimate of complex wavelet coefficients under a Laplace mixture."""

import numpy as np

from denoise_cli.engine.data.image import DenoiseResult, Image, Mask, MaskedImage
from denoise_cli.engine.masking.resample import valid_coefficients
from denoise_cli.engine.noise.estimate2d.estimate import analyse
from denoise_cli.engine.noise.mad import UNMEASURED, pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import (
    anscombe,
    inverse_anscombe,
    quantum_of_counts,
    unbiased_inverse_anscombe,
)
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage import laplace_mixture
from denoise_cli.engine.shrinkage.local_mixture import shrink_mixture
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid, on_child_grid
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains

# The paper's C, by which it overstates the noise to make up for the median's underestimate on CT.
_NOISE_FACTOR = 1.5
_HOUNSFIELD_OFFSET = 1024


def denoise(frame: MaskedImage, settings: Settings) -> DenoiseResult:
    if settings.preset == "paper":
        return _published(frame, settings)
    options = settings.parameters
    pyramid, noise = analyse(frame, settings, options["levels"], "ct")
    if noise is None:
        return DenoiseResult(frame.pixels, notes=(UNMEASURED,))

    def cleaned(pyramid: Pyramid, noise: NoiseModel) -> Image:
        bivariate = options["variant"] == "bivariate"
        shrink_mixture(pyramid, noise.scaled(settings.boost), options["levels"], frame.valid, bivariate)
        return dual_tree.inverse(pyramid)

    quantum = quantum_of_counts(frame, noise)
    if quantum is None:
        result = cleaned(pyramid, noise)
    else:
        stable = dual_tree.forward(
            anscombe(frame.pixels / quantum), len(pyramid.levels), options["transform"]
        )
        result = quantum * unbiased_inverse_anscombe(cleaned(stable, NoiseModel("white", 1)))
    return DenoiseResult(finish(frame, result, noise, settings), noise.sigma)


def _published(frame: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    is_ct = frame.modality == "CT"
    poisson = settings.noise == "poisson" or (is_ct and settings.noise == "auto")
    counts = frame.pixels + np.float32(_HOUNSFIELD_OFFSET if is_ct else 0)
    stable = anscombe(counts) if poisson else frame.pixels
    slope = float(np.sqrt(np.mean(frame.inside(stable) ** 2))) / 2 if poisson else 1.0

    pyramid = dual_tree.forward(stable, options["levels"], options["transform"])
    sigma = settings.sigma or slope * pyramid_sigma(pyramid, frame.valid, depth=2)
    if not MaskedImage(stable).resolves(sigma / slope):
        return DenoiseResult(frame.pixels, notes=(UNMEASURED,))
    _shrink(
        pyramid,
        _NOISE_FACTOR * settings.boost * sigma / slope,
        frame.valid,
        options["variant"] == "bivariate",
    )
    result = dual_tree.inverse(pyramid)
    if poisson:
        result = frame.pixels + (inverse_anscombe(result) - inverse_anscombe(stable))
    return DenoiseResult(result, sigma)


def _shrink(pyramid: Pyramid, sigma: float, valid: Mask | None, bivariate: bool) -> None:
    levels = pyramid.levels
    noise = (sigma * white_gains(len(levels))).astype(np.float32)[..., np.newaxis, np.newaxis]

    def sizes(coefficients: Image) -> Image:
        return abs(laplace_mixture.sample(valid_coefficients(coefficients, valid)))

    def one(orientation: int) -> None:
        scaled = [bands[orientation] / noise[level, orientation] for level, bands in enumerate(levels)]
        for level, child in enumerate(scaled):
            parent = (
                on_child_grid(scaled[level + 1], child.shape)
                if bivariate and level + 1 < len(levels)
                else None
            )
            prior = laplace_mixture.fit(sizes(child), None if parent is None else sizes(parent))
            levels[level][orientation] = (
                laplace_mixture.estimate(child, parent, prior) * noise[level, orientation]
            )

    each(one, range(6))
