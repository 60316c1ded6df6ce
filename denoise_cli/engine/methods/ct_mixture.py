"""Rabbani and Vafadoost: the MMSE estimate of complex wavelet coefficients under a Laplace mixture."""

from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, valid_coefficients
from denoise_cli.engine.devices import CT
from denoise_cli.engine.image import Block
from denoise_cli.engine.methods.interface import Method
from denoise_cli.engine.noise.mad import pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import (
    anscombe,
    in_anscombe_domain,
    inverse_anscombe,
    quantum_of_counts,
)
from denoise_cli.engine.result import UNMEASURED, Filtered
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


def fitted(block: Block, noise: NoiseModel, settings: Settings) -> Filtered:
    """Replace each complex wavelet coefficient by its posterior mean. Counts are stabilised first."""
    depth, bivariate = block.levels, settings.parameters["variant"] == "bivariate"

    def cleaned(block: Block, noise: NoiseModel) -> Array:
        pyramid = block.take_pyramid()
        shrink_mixture(pyramid, noise.scaled(settings.boost), depth, block.valid, bivariate)
        return dual_tree.inverse(pyramid)

    def cleaned_counts(stable: Array) -> Array:
        return cleaned(replace(block, pixels=stable), NoiseModel("white", 1))

    quantum = quantum_of_counts(block, noise)
    return Filtered(
        in_anscombe_domain(cleaned_counts, quantum, block.pixels) if quantum else cleaned(block, noise)
    )


def published(block: Block, settings: Settings) -> Filtered:
    options = settings.parameters
    is_ct = block.modality == "CT" and block.quantity is None  # So its values are HU.
    poisson = settings.noise == "poisson" or (is_ct and settings.noise == "auto")
    counts = block.pixels + np.float32(_HOUNSFIELD_OFFSET if is_ct else 0)
    stable = anscombe(counts) if poisson else block.pixels
    slope = float(np.sqrt(np.mean(block.inside(stable) ** 2))) / 2 if poisson else 1.0

    pyramid = dual_tree.forward(stable, options["levels"], options["transform"])
    sigma = settings.sigma or slope * pyramid_sigma(pyramid, block.valid, depth=2)
    if not Block(stable).resolves(sigma / slope):
        return Filtered(block.pixels, notes=(UNMEASURED,))
    _shrink(
        pyramid,
        _NOISE_FACTOR * settings.boost * sigma / slope,
        block.valid,
        options["variant"] == "bivariate",
    )
    result = dual_tree.inverse(pyramid)
    if poisson:
        result = block.pixels + (inverse_anscombe(result) - inverse_anscombe(stable))
    return Filtered(result, NoiseModel("white", sigma))


def _shrink(pyramid: Pyramid, sigma: float, valid: Mask | None, bivariate: bool) -> None:
    levels = pyramid.levels
    noise = (sigma * white_gains(len(levels))).astype(np.float32)[..., np.newaxis, np.newaxis]

    def sizes(coefficients: Array) -> Array:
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


METHOD = Method(published, fitted, expects=CT)
