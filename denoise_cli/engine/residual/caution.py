"""Remove less where the residual shows that the filter cannot be trusted."""

import numpy as np

from denoise_cli.engine.data.image import Image, MaskedImage, Removal
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.residual.cells import cell_sums
from denoise_cli.engine.residual.structure import removal
from denoise_cli.engine.runtime.tiling import Box, box_of, resample, update

_CELL = 4
_TAPS = np.full(3, 1 / 3, np.float32)
# Where a filter removes under the first share of the noise's energy, anatomy rules every coefficient, and
# what it does remove is as likely anatomy as noise. From the second share on it gains. Set on repeated
# echo-planar volumes.
_REMOVED = 0.1, 0.4
# Blending back gains once more than half of what was removed is structure. The share is overestimated by up
# to 0.05 under correlated noise.
_DETAIL_LOST, _STRENGTHS = (0.55, 0.8), (1, 0.2)


def unless_structured(
    masked: MaskedImage, denoised: Image, noise: NoiseModel
) -> tuple[Image, float, Removal | None]:
    """Move a result back to its input as far as its residual is structure.

    Returns it, its strength, and its removal if it was not moved.
    """
    found = removal(masked.pixels, denoised, noise, masked.valid)
    strength = float(np.interp(found.detail_lost if found else 0, _DETAIL_LOST, _STRENGTHS))
    if strength == 1:
        return denoised, 1, found
    return masked.pixels + np.float32(strength) * (denoised - masked.pixels), strength, None


def where_noise_shows(masked: MaskedImage, denoised: Image, noise: NoiseModel, least: float) -> float:
    """Move a denoised volume back to its input, in place, where the filter found little to remove.

    At `least` this strength is kept. Returns the mean strength.
    """
    shape = denoised.shape
    valid = np.ones(shape, bool) if masked.valid is None else masked.valid
    residual = np.subtract(masked.pixels, denoised, dtype=np.float32)
    residual *= valid / np.float32(noise.sigma)
    energy, counts = (
        cell_sums(np.square(residual, out=residual), _CELL),
        cell_sums(valid.view(np.uint8), _CELL),
    )
    if noise.sigma_map is not None:
        energy /= np.square(resample(noise.sigma_map, energy.shape, box_of(energy.shape)))
    removed = blur(energy, _TAPS) / np.maximum(blur(counts.astype(np.float32), _TAPS), np.float32(1e-6))
    strength = np.interp(removed, _REMOVED, (least, 1)).astype(np.float32)

    def blended(box: Box) -> Image:
        return denoised[box] + (1 - resample(strength, shape, box)) * (masked.pixels[box] - denoised[box])

    update(denoised, blended)
    return float(np.average(strength, weights=counts))
