"""Move a result back towards its input, where that keeps texture or the filter cannot be trusted."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.halving import blended
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import blur, local_mean
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.result import Removal
from denoise_cli.engine.runtime.tiling import Box, box_of, update
from denoise_cli.engine.stages.findings.cells import cell_sums
from denoise_cli.engine.stages.findings.standardise import model_deviation
from denoise_cli.engine.stages.structure import removal

_CELL = 4
_TAPS = np.full(3, 1 / 3, np.float32)
# Where a filter removes under the first share of the noise's energy, anatomy rules every coefficient, and
# what it does remove is as likely anatomy as noise. From the second share on it gains. Set on repeated
# echo-planar volumes.
_REMOVED = 0.15, 0.45
# Blending back gains once more than half of what was removed is structure. The share is overestimated by up
# to 0.05 under correlated noise.
_DETAIL_LOST, _STRENGTHS = (0.55, 0.8), (1, 0.2)
_ABOUT_THE_NOISE = 0.72, 1.05  # The energy that was removed, against the noise's.
_ROWS_APART = 7

# An area is uniform if its detail has under this share of the removed energy, over a window of so many of
# every second pixel. Both were set on the quarter-dose CT pairs and the water phantom.
_UNIFORM = 0.09
_ANATOMY_WINDOW = 9
_LEAST_TEXTURE = 0.02  # Kept even there. It halves the loss of detectability of small faint discs.


def with_texture(noisy: Array, denoised: Array, most: float, remaining: Array | float) -> Array:
    """Blend back a share of what was removed: `most` amid anatomy, and next to none in uniform areas.

    Averaging slices costs no texture, so only the share of the noise `remaining` after it counts.
    """
    sampled = denoised[::2, ::2].copy()
    detail, energy = (
        local_mean(np.square(values), _ANATOMY_WINDOW)
        for values in (sampled - local_mean(sampled, _ANATOMY_WINDOW), noisy[::2, ::2] - sampled)
    )
    uniform = np.float32(_UNIFORM) * energy + np.float32(1e-30)
    uniformity = uniform / np.maximum(detail, uniform)
    share = np.subtract(most, (most - _LEAST_TEXTURE) * uniformity, dtype=np.float32)
    return blended(denoised, noisy, np.multiply(remaining, share, dtype=np.float32))


def unless_structured(
    block: Block, denoised: Array, noise: NoiseModel
) -> tuple[Array, float, Removal | None]:
    """Move a result back to its input as far as its residual is structure.

    Returns it, its strength, and its removal if that was worked out and it was not moved.
    """
    if _removed_about_the_noise(block, denoised, noise):
        return denoised, 1, None
    found = removal(block.pixels, denoised, noise, block.valid)
    strength = float(np.interp(found.structure_share if found else 0, _DETAIL_LOST, _STRENGTHS))
    if strength == 1:
        return denoised, 1, found
    return block.pixels + np.float32(strength) * (denoised - block.pixels), strength, None


def _removed_about_the_noise(block: Block, denoised: Array, noise: NoiseModel) -> bool:
    """A cheap first test. A filter takes less where structure rules, and more only by taking structure."""
    some = slice(None, None, _ROWS_APART), slice(None)
    scores = (block.pixels[some] - denoised[some]) / model_deviation(noise, denoised.shape, some)
    scores = scores.ravel() if block.valid is None else scores[block.valid[some]]
    return bool(_ABOUT_THE_NOISE[0] * len(scores) < scores @ scores < _ABOUT_THE_NOISE[1] * len(scores))


def where_noise_shows(block: Block, denoised: Array, noise: NoiseModel) -> float:
    """Move a denoised volume back to its input, in place, where the filter found little to remove.

    The strength is never under the noise's `confidence`. Returns the mean strength.
    """
    shape = denoised.shape
    valid = np.ones(shape, bool) if block.valid is None else block.valid
    residual = np.subtract(block.pixels, denoised, dtype=np.float32)
    residual *= valid / np.float32(noise.sigma)
    energy, counts = (
        cell_sums(np.square(residual, out=residual), _CELL),
        cell_sums(valid.view(np.uint8), _CELL),
    )
    if noise.sigma_map is not None:
        energy /= np.square(resample(noise.sigma_map, energy.shape, box_of(energy.shape)))
    removed = blur(energy, _TAPS) / np.maximum(blur(counts.astype(np.float32), _TAPS), np.float32(1e-6))
    strength = np.interp(removed, _REMOVED, (noise.confidence, 1)).astype(np.float32)

    def moved_back(box: Box) -> Array:
        return denoised[box] + (1 - resample(strength, shape, box)) * (block.pixels[box] - denoised[box])

    update(denoised, moved_back)
    return float(np.average(strength, weights=counts))
