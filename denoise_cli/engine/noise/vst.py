"""Transforms that make signal-dependent noise even, and their inverses."""

from collections.abc import Callable

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel

# A lower floor follows darker regions; a higher one keeps zeros from looking like edges.
_LOG_FLOOR = 0.01


def anscombe(counts: Array) -> Array:
    """Poisson counts to values whose noise has a deviation near 1."""
    return 2 * np.sqrt(np.maximum(counts, 0) + np.float32(3 / 8))


def inverse_anscombe(stable: Array) -> Array:
    return stable * stable / 4 - np.float32(3 / 8)


def unbiased_inverse_anscombe(stable: Array) -> Array:
    """The mean count whose transform has this mean, by Makitalo and Foi's closed form (2011)."""
    root = np.float32(1.5**0.5)
    inverse = 1 / np.maximum(stable, root)
    correction = inverse * (root / 4 + inverse * (np.float32(-11 / 8) + inverse * (5 * root / 8)))
    return np.maximum(np.float32(0.25) / (inverse * inverse) + correction - np.float32(1 / 8), 0)


def quantum_of_counts(block: Block, noise: NoiseModel) -> np.float32 | None:
    """What one count adds to a pixel, if the pixels are Poisson counts from zero up; else None."""
    if not noise.from_zero or noise.kind != "poisson" or noise.bands is not None or block.extremes[0] < 0:
        return None
    return np.float32(noise.sigma**2 / block.inside(block.pixels).mean())


def in_anscombe_domain(denoise: Callable[..., Array], quantum: np.float32, *images: Array) -> Array:
    """Call a denoiser for white noise of deviation 1 on stabilised counts, and invert without bias."""
    return quantum * unbiased_inverse_anscombe(denoise(*(anscombe(image / quantum) for image in images)))


def logarithm(image: Array, valid: Mask | None = None) -> Array:
    """Multiplicative noise to additive."""
    return np.log(np.maximum(image, log_floor(image, valid)))


def log_floor(image: Array, valid: Mask | None) -> np.float32:
    """A share of the mean, which stands for values near or under zero in a logarithm."""
    return np.float32(max(_LOG_FLOOR * float(np.mean(abs(image if valid is None else image[valid]))), 1e-30))
