"""Find the padding that CT scanners put outside the reconstruction circle without declaring it."""

import numpy as np

from denoise_cli.formats.storage import Array

# Scanners that clip air do so at this value, so a lower one is padding wherever it lies.
_LOWEST_HU = -1024
# The side of a corner that must be constant. Smaller finds thinner rims; larger is safer from clipped noise.
_CORNER = 4
# A circle must span this fraction of the image, and fit the rim to this many pixels, to be the field of view.
_LEAST_DIAMETER = 0.9
_RIM_ERROR = 0.75


def undeclared_padding(
    frames: Array, slope: float, intercept: float, may_be_hu: bool = True
) -> tuple[int, Array | None] | None:
    """The padding's stored value, and where it is if that is not simply wherever the value occurs."""
    first = frames[0]
    if min(first.shape) < 4 * _CORNER:
        return None
    ends = (slice(_CORNER), slice(-_CORNER, None))
    corners = [first[rows, columns] for rows in ends for columns in ends]
    constant = [int(corner[0, 0]) for corner in corners if (corner == corner[0, 0]).all()]
    if not constant:
        return None
    value = min(constant)
    level = value * slope + intercept if may_be_hu else np.nan  # In another unit only a circle tells.
    if level < _LOWEST_HU:
        return value, None
    # Air inside the circle may have the same value, so take only the runs that start at either side.
    inside = frames != value
    width = frames.shape[-1]
    left = np.where(inside.any(axis=-1), inside.argmax(axis=-1), width)
    right = width - inside[..., ::-1].argmax(axis=-1)
    if (left == width).all() or not (level == _LOWEST_HU or _is_circle(left[0], right[0], first.shape)):
        return None
    columns = np.arange(width, dtype=np.int32)
    return value, (columns < left.astype(np.int32)[..., None]) | (
        columns >= right.astype(np.int32)[..., None]
    )


def _is_circle(left: Array, right: Array, shape: tuple[int, ...]) -> bool:
    x = np.concatenate([left, right]).astype(float)
    y = np.tile(np.arange(shape[0], dtype=float), 2)
    on_rim = (x > 0) & (x < shape[1])
    x, y = x[on_rim], y[on_rim]
    if len(x) < 4 * _CORNER:
        return False
    centre = np.linalg.lstsq(np.stack([2 * x, 2 * y, np.ones_like(x)], axis=1), x**2 + y**2, rcond=None)[0]
    radii = np.hypot(x - centre[0], y - centre[1])
    radius = np.median(radii)
    return bool(2 * radius >= _LEAST_DIAMETER * min(shape) and np.median(abs(radii - radius)) < _RIM_ERROR)
