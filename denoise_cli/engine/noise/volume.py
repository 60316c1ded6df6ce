"""Measure the noise of a volume from the finest DCT coefficients of its flattest blocks."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from denoise_cli.engine.block_dct import block_shape, dct_basis
from denoise_cli.engine.frame import Frame
from denoise_cli.engine.noise import rician

# More blocks give a steadier figure and take longer.
_MOST_BLOCKS = 30_000
_FEWEST_VOXELS = 64
# The flattest share of blocks is measured: less lets in less anatomy, and gives a less steady figure.
_FLAT_SHARE = 0.3


def white_sigma(frame: Frame, is_rician: bool) -> float | None:
    """The deviation of uncorrelated noise, or None where there is too little to measure."""
    block = block_shape(frame.pixels.shape)
    if frame.pixels.size < _FEWEST_VOXELS:
        return None
    stride = math.ceil((frame.pixels.size / _MOST_BLOCKS) ** (1 / sum(side > 1 for side in block)))
    grid = (slice(None, None, stride),) * 3
    blocks = sliding_window_view(frame.pixels, block)[grid].reshape(-1, math.prod(block)).astype(np.float64)
    usable = (blocks == blocks.min(axis=1, keepdims=True)).mean(axis=1) <= 0.5
    if frame.valid is not None:
        usable &= sliding_window_view(frame.valid, block)[grid].all(axis=(3, 4, 5)).ravel()
    if not usable.any():
        return None
    blocks = blocks[usable]
    along_z, along_y, along_x = map(dct_basis, block)
    power = np.square(blocks @ np.kron(np.kron(along_z, along_y), along_x).T)
    frequency = np.indices(block).sum(axis=0).ravel()
    finest = frequency >= 0.65 * frequency.max()
    # Noise in one coefficient is independent of that in another, so choosing by the coarse ones is unbiased.
    coarse = power[:, ~finest & (frequency > 0)].sum(axis=1)
    flat = coarse <= np.quantile(coarse, _FLAT_SHARE)
    fine, means = power[flat][:, finest].mean(axis=1), blocks[flat].mean(axis=1)
    sigma = math.sqrt(fine.mean())
    for _ in range(8 if is_rician and sigma > 0 else 0):
        sigma = math.sqrt(np.mean(fine / rician.magnitude_variance(means / sigma)))
    return sigma if sigma > 1e-6 * np.abs(means).mean() else None
