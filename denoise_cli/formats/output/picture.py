"""`--picture`: an 8-bit image for viewing."""

import math

import numpy as np

from denoise_cli.formats.geometry import display_turn
from denoise_cli.formats.output.real_values import magnitude_of
from denoise_cli.formats.output.target import Encoding
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array

# The width of a residual's display window, in standard deviations: 0.3% of Gaussian noise is clipped.
_RESIDUAL_SPAN = 6


def as_picture(scan: Scan, pixels: Array, encoding: Encoding) -> tuple[Array, tuple[str, ...]]:
    """An 8-bit image for display: the middle image of a stack, windowed."""
    middle = tuple(length // 2 for length in scan.stack)
    image = magnitude_of(pixels[middle]) if scan.header.is_complex else pixels[middle]
    shown = image if scan.valid is None else image[scan.valid[middle]]
    low, high = _display_range(scan, shown, encoding)
    levels = np.clip((np.nan_to_num(image, nan=low) - low) / ((high - low) or 1), 0, 1) * 255
    picture = np.rint(255 - levels if scan.inverted else levels).astype(np.uint8)
    if picture.ndim == 3 and picture.shape[-1] != 3:
        picture = picture[..., 0]
    picture = display_turn(scan).apply(picture)
    images = math.prod(scan.header.shape[:-2])
    return picture, (f"the picture shows one of {images} images, from the middle",) if images > 1 else ()


def _display_range(scan: Scan, shown: Array, encoding: Encoding) -> tuple[float, float]:
    if encoding.noise_map:
        return 0, float(shown.max(initial=0)) or 1
    if encoding.residual:
        reach = _RESIDUAL_SPAN / 2 * float(shown.std()) if shown.size else 0
        return -(reach or 1), reach or 1
    if window := encoding.window or scan.window:
        return window[0] - window[1] / 2, window[0] + window[1] / 2
    if not shown.size or (scan.eight_bit and (scan.header.channels > 1 or shown.min() == shown.max())):
        return 0, 255
    return float(shown.min()), float(shown.max())
