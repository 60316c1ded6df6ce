"""Replace gamma spots, cosmic rays and hot pixels: specks and tracks far brighter than all around."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from denoise_cli.engine.arrays import Array, Mask, finite
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Image

_MEDIAN = 5  # The side of the window. Its median passes over a track that is two pixels wide.
_SPIKE = 4.5  # In local deviations. Gaussian noise gets there once in 300,000 pixels.
_FRINGE = 1.5  # A pixel that touches a spike belongs to it from this many deviations on.
_SURROUNDINGS = 15  # The side of the window in which the deviation is measured.
_CLIPPED_MEAN = 0.78  # The mean absolute value of a standard normal variable, clipped at three times that.


def despiked(image: Image, share: float = 1.0) -> tuple[Image, int]:
    """The image with this share of each spike taken off, plane by plane, and the number of pixels changed."""
    pixels, count = image.pixels.copy(), 0
    for channel, *at in np.ndindex(pixels.shape[:-2]):
        plane = pixels[channel, *at]
        valid = finite(plane[np.newaxis], None if image.valid is None else image.valid[*at])
        excess = _excess(fill_invalid(np.ascontiguousarray(plane, np.float32), valid))
        excess *= True if valid is None else valid
        plane -= share * excess
        count += int(np.count_nonzero(excess if image.mask is None else excess * image.mask[*at]))
    return replace(image, pixels=pixels), count


def _excess(plane: Array) -> Array:
    """Two rounds, since a cluster of spikes raises the first median."""
    cleaned, spikes = plane, np.zeros(plane.shape, bool)
    for _ in range(2):
        median = ndimage.median_filter(cleaned, _MEDIAN, mode="mirror")
        spikes |= _outliers(plane - median)
        cleaned = np.where(spikes, median, plane)
    return np.subtract(plane, cleaned)


def _outliers(residual: Array) -> Mask:
    """The deviation is local, so that it follows both the brightness and the texture."""
    sizes = abs(residual)
    typical = local_mean(sizes, _SURROUNDINGS)
    for _ in range(3):
        typical = local_mean(np.minimum(sizes, 3 * typical), _SURROUNDINGS)
    # In sparse counts most pixels equal their median, and a single count is no spike.
    step = sizes.min(where=sizes > 0, initial=np.inf) if np.mean(sizes == 0) < 0.99 else 0
    deviation = np.maximum(typical / _CLIPPED_MEAN, step)
    cores = residual > _SPIKE * deviation
    return ndimage.binary_dilation(cores, np.ones((3, 3), bool), 2, residual > _FRINGE * deviation)
