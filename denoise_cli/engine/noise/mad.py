"""The papers' estimate of white noise: the median size of the finest diagonal wavelet coefficients."""

import numpy as np

from denoise_cli.engine.arrays import MAD_OF_GAUSSIAN, Array, Mask, valid_coefficients
from denoise_cli.engine.transforms import haar
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS, Pyramid
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains


def median_deviation(values: Array) -> float:
    """As published, with the exact median."""
    return float(np.median(abs(values))) / MAD_OF_GAUSSIAN if values.size else 0.0


def haar_sigma(image: Array, valid: Mask | None) -> float:
    return median_deviation(valid_coefficients(haar.forward(image)[3], valid))


def pyramid_sigma(pyramid: Pyramid, valid: Mask | None, depth: int = 1) -> float:
    """The deviation in the image, from the diagonal subbands of the finest `depth` levels."""
    gains = white_gains(depth).astype(np.float32)[:, DIAGONALS, :, np.newaxis]
    scaled = [
        (valid_coefficients(bands[DIAGONALS], valid) / gain).ravel()
        for bands, gain in zip(pyramid.levels, gains, strict=False)
    ]
    return median_deviation(np.concatenate(scaled))
