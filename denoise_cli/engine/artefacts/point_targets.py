"""Put back small spots, which wavelets spread over too many coefficients to tell from noise."""

import numpy as np

from denoise_cli.engine.data.image import Image
from denoise_cli.engine.data.statistics import mad_sigma
from denoise_cli.engine.masking.resample import at_resolution
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel

# Noise alone sums to this many deviations in one 2x2 square out of 9 million. Lower leaves dots.
_THRESHOLD_SIGMAS = 5.3


def lost_spots(noisy: Image, result: Image, noise: NoiseModel) -> tuple[Indices, Indices]:
    """The first row and column of each 2x2 square that lost more together than noise explains."""
    if min(noisy.shape) < 8:
        return np.arange(0), np.arange(0)
    sums = np.empty((len(noisy) - 1, noisy.shape[1] - 1), np.float32)
    _sum_losses(noisy, result, sums)
    sizes = abs(sums) if noise.sigma_map is None else abs(sums) / at_resolution(noise.sigma_map, sums.shape)
    deviation = max(mad_sigma(sizes[::7, ::7]), 2 * noise.sigma)
    ys, xs = np.divmod(np.flatnonzero(sizes > _THRESHOLD_SIGMAS * deviation), sizes.shape[1])
    if not ys.size:
        return ys, xs
    peaks = np.ones(len(ys), np.bool_)
    for dy, dx in np.ndindex(3, 3):
        around = np.clip(ys + dy - 1, 0, len(sizes) - 1), np.clip(xs + dx - 1, 0, sizes.shape[1] - 1)
        peaks &= sizes[ys, xs] >= sizes[around]
    return ys[peaks], xs[peaks]


def restore_spots(noisy: Image, result: Image, ys: Indices, xs: Indices) -> None:
    """Give these squares of `result` their mean back."""
    squares = np.add.outer(ys, [0, 0, 1, 1]), np.add.outer(xs, [0, 1, 0, 1])
    result[squares] += (noisy[squares] - result[squares]).mean(axis=1, keepdims=True)


@kernel
def _sum_losses(noisy: Image, result: Image, sums: Image) -> None:
    for y in range(len(sums)):
        for x in range(sums.shape[1]):
            upper = (noisy[y, x] - result[y, x]) + (noisy[y, x + 1] - result[y, x + 1])
            sums[y, x] = (
                upper + (noisy[y + 1, x] - result[y + 1, x]) + (noisy[y + 1, x + 1] - result[y + 1, x + 1])
            )
