"""The engine's array types, and the small statistics that all its parts share."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float32]
Floats = NDArray[np.floating]  # Float32, or float64 where float32 would lose digits.
Mask = NDArray[np.bool_]

MAD_OF_GAUSSIAN = 0.6745  # The median absolute value of a standard normal variable.
_FEW_LEVELS = 40  # A Poisson variable of mean 40 takes about so many values in a sample of 2,048.


def for_kernel(values: np.ndarray, kind: type = np.float32) -> np.ndarray:
    """C-contiguous and writable, since Numba would compile each other case anew. It is copied if need be."""
    values = np.ascontiguousarray(values, kind)
    return values if values.flags.writeable else values.copy()


def median(values: Iterable[float]) -> float:
    """Of a few plain numbers. Importing `statistics` would slow every start, and `np.median` every call."""
    ordered = sorted(values)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def between(value: float, ends: tuple[float, float], results: tuple[float, float]) -> float:
    """`np.interp` for one number and two points, in a tenth of its time."""
    share = min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1)
    return float(results[0] + share * (results[1] - results[0]))


def gaussian(offsets: np.ndarray, deviation: float) -> np.ndarray:
    """Gaussian weights with a peak of 1."""
    return np.exp(-0.5 * (offsets / deviation) ** 2)


def has_few_levels(image: Array) -> bool:
    """Whether the pixels take so few values, as low counts do, that the lowest is common by chance."""
    ordered = np.sort(image.ravel()[:: image.size // 2048 | 1])
    return bool(np.count_nonzero(ordered[1:] > ordered[:-1]) < _FEW_LEVELS)


def finite(channels: Floats, valid: Mask | None) -> Mask | None:
    """Narrow `valid` to the pixels that are finite in every channel. None stands for all."""
    known = np.isfinite(channels[0]) if len(channels) == 1 else np.isfinite(channels).all(axis=0)
    if valid is not None:
        known &= valid
    return None if known.all() else np.asarray(known)


def at_resolution(valid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A mask or a sigma map, sampled on a subband's grid."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for new, old in zip(shape, valid.shape, strict=True)
    )
    return valid[rows][:, columns]


def valid_coefficients(bands: Array, valid: Mask | None) -> Array:
    """Merge the last two axes, leaving out coefficients that stand on invalid pixels."""
    if valid is None:
        return bands.reshape(*bands.shape[:-2], -1)
    return bands[..., at_resolution(valid, bands.shape[-2:])]


def real_array(array: ArrayLike) -> Floats:
    """Float64 stays, so that no digits are lost. Other real types become float32."""
    source = np.asarray(array)
    if source.dtype.kind not in "biuf":
        raise ValueError(f"pixels must be real numbers, not {source.dtype}")
    return source if source.dtype == np.float64 else source.astype(np.float32, copy=False)


def checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> Mask:
    """A mask as booleans. It may leave out leading axes of `shape`."""
    chosen = np.asarray(mask)
    if chosen.ndim < 2 or chosen.shape != shape[-chosen.ndim :]:
        raise ValueError(f"the mask has shape {chosen.shape}, but the image has {shape}")
    return chosen if chosen.dtype == bool else np.not_equal(chosen, 0)


def is_faintly_noisy(image: Floats, valid: Mask | None = None) -> bool:
    """Whether the noise is under about two thirds of the step to which the values are rounded.

    Most neighbours that differ then do so by one step, and the next pair along is often equal. Unlike
    the edges of a drawing, many such steps are followed at once by another.
    """
    lines = image.reshape(-1, image.shape[-1])
    chosen = slice(None, None, len(lines) // 48 | 1)
    known = (
        lines[chosen]
        if valid is None
        else np.where(valid.reshape(lines.shape)[chosen], lines[chosen], np.nan)
    )
    steps = abs(known[:, 1:] - known[:, :-1])
    first, unequal = steps[:, :-2], steps[:, :-2] > 0
    single = unequal & (first < 1.5 * np.where(unequal, first, np.inf).min(initial=np.inf))
    count = np.count_nonzero(single)
    if 2 * count <= np.count_nonzero(unequal):
        return False
    followed, then_equal = map(
        np.count_nonzero, (single & (steps[:, 1:-1] > 0), single & (steps[:, 2:] == 0))
    )
    return bool(then_equal > 0.4 * count and followed > 0.1 * count)
