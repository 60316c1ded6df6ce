"""Predict a colour difference from the denoised luminance, whose edges it shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from denoise_cli.engine.arrays import Array, at_resolution
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.shrinkage.local_energy import noise_at
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

_FINEST_WINDOW, _WINDOW = 5, 3  # In coefficients. Each place has twelve values to fit.


def predicted_levels(chroma: Pyramid, luminance: Pyramid, noise: NoiseModel) -> list[Array]:
    """Each level's least-squares multiple of the luminance's coefficients, fitted around each place.

    The luminance's `noise` is the ridge term, so that what is left of it predicts nothing.
    """
    predicted = []
    for level, (own, guide) in enumerate(zip(chroma.levels, luminance.levels, strict=True)):
        sigma_maps, scales = noise_at(noise, level)
        window = _WINDOW if level else _FINEST_WINDOW
        shared, energy = (local_mean(np.einsum("opyx,opyx->yx", guide, b), window) for b in (own, guide))
        ridge = np.sum(scales**-2) * np.square(at_resolution(sigma_maps[0], shared.shape))
        predicted.append(guide * (shared / np.maximum(energy + ridge, np.float32(1e-30))))
    return predicted


@contextmanager
def without_prediction(pyramid: Pyramid, predicted: Sequence[Array]) -> Iterator[None]:
    """Within the block, the pyramid holds only what was not predicted."""
    for bands, known in zip(pyramid.levels, predicted, strict=False):
        bands -= known
    yield
    for bands, known in zip(pyramid.levels, predicted, strict=False):
        bands += known
