"""Find the few pixels that a detector or a program set to the end of a number type, to mark them as bad."""

from collections.abc import Collection

import numpy as np

from denoise_cli.engine.arrays import MAD_OF_GAUSSIAN, Mask
from denoise_cli.engine.stages.sparse_counts import sparse_counts

# The ends of the types of 16 bits or more, which no sensor reads by chance. Unsigned types' zero is not one.
WIDE_ENDS = (
    *(end for bits in (15, 31, 63) for end in (-(2.0**bits), 2.0**bits - 1)),
    *(2.0**bits - 1 for bits in (16, 32, 64)),
    *(sign * float(np.finfo(kind).max) for kind in ("f2", "f4", "f8") for sign in (-1, 1)),
)
# What a dead or a hot sensor element reads.
NARROW_ENDS = (0.0, *(2.0**bits - 1 for bits in (8, 10, 12, 14)))
# Marks stand apart from the other values by this share of their range, which clipped noise and the peak of
# an image scaled to fill its type do not. A value that is this many ranges away needs no type.
_GAP, _FAR = 0.25, 10.0
_FEW = 0.05
# Detectors mark gaps and bad pixels by the last two or three values of a type.
_ALIKE = 4e-5
_SAMPLE = 4096
_GLANCE = 64
# Depth cameras mark holes by 0, and photon counters gaps and bad pixels by the others.
_CODES = 0, -1, -2, -3
_HOLE = 5.0  # Nine in ten pixels beside holes are so many deviations above zero.
# And half of those beside a negative code. Noise goes under zero where the image is near zero.
_NO_COUNT = 1.0
_NARROW = 3  # A hole of up to so many pixels along its row.
_FEWEST_PAIRS = 30  # Fewer beside the holes do not measure the noise, so those of the whole image are used.
_MOST_DEAD = 0.01  # Up to this share of zeros are a sensor's dead pixels, if those are to be repaired.


def without_marks(
    values: np.ndarray, valid: Mask | None, ends: Collection[float], *, any_far: bool = False
) -> Mask | None:
    """Narrow `valid` to the pixels that are not marks. With `any_far`, a mark need not be one of `ends`."""
    inside = values.ravel() if valid is None else values[valid]
    if not inside.size:
        return valid
    low, high = float(inside.min()), float(inside.max())
    gaps = [
        _GAP if any(abs(extreme - end) <= _ALIKE * abs(end) for end in ends) else _FAR if any_far else np.inf
        for extreme in (low, high)
    ]
    if min(gaps) == np.inf:
        return valid
    # A sample's range lies within the whole's, so it can rule marks out.
    sample = inside[:: inside.size // _SAMPLE | 1].copy()
    if not _limits(sample, low, high, gaps, 2 * _FEW):
        return valid
    if not (limits := _limits(inside, low, high, gaps, _FEW)):
        return valid
    data: Mask = (values >= limits[0]) & (values <= limits[1])
    return data if valid is None else data & valid


def _limits(
    values: np.ndarray, low: float, high: float, gaps: list[float], few: float
) -> tuple[float, float] | None:
    """The range of the values that are data, if it leaves out `low` or `high`."""
    at_low, at_high = values <= low + _ALIKE * abs(low), values >= high - _ALIKE * abs(high)
    rare = [np.count_nonzero(at_end) <= few * values.size for at_end in (at_low, at_high)]
    rest = values[~((at_low & rare[0]) | (at_high & rare[1]))]
    least, most = float(rest.min()), float(rest.max())
    if least == most:
        return None
    below, above = least - low > gaps[0] * (most - least), high - most > gaps[1] * (most - least)
    return (least if below else low, most if above else high) if below or above else None


def without_marked_pixels(channels: np.ndarray, valid: Mask | None, *, repaired: bool = False) -> Mask | None:
    """The same for real values, channels first. Dead and hot pixels stay in if they are to be `repaired`."""
    for channel in channels:
        valid = without_marks(
            channel, valid, WIDE_ENDS if repaired else WIDE_ENDS + NARROW_ENDS, any_far=not repaired
        )
        valid = _without_holes(channel, valid, repaired)
    return valid


def _without_holes(values: np.ndarray, valid: Mask | None, repaired: bool) -> Mask | None:
    """Leave out zeros, or small negative codes, that lie far under the pixels beside them.

    Noise that is clipped at zero, or that reaches just below it, does so only where the image is dark.
    """
    some = slice(None, None, values.size // _GLANCE | 1)
    if valid is not None and ((values.flat[some] < min(_CODES)) & valid.flat[some]).any():
        return valid  # As in CT. It spares the slow search under a mask.
    lowest = values.min(where=True if valid is None else valid, initial=np.inf)
    if lowest not in _CODES or values.shape[-1] < 5:
        return valid
    holes = values < 0 if lowest else values == 0
    holes &= True if valid is None else valid
    if not np.isin(values[holes], _CODES).all() if lowest else repaired and holes.mean() < _MOST_DEAD:
        return valid
    rest = ~holes if valid is None else valid & ~holes
    pairs = rest[..., 1:-1] & rest[..., 2:]
    places = np.flatnonzero(holes[..., :-2] & pairs)  # Each hole that has two pixels of data after it.
    *rows, columns = _some(places, pairs.shape)
    # A black surround says nothing about the zeros within the picture, so narrow holes are asked, if any.
    narrow = ~holes[*rows, np.maximum(columns - _NARROW, 0)]
    asked = narrow if narrow.any() else ~narrow
    first, second = (values[*rows, columns + step][asked].astype(float) for step in (1, 2))
    if deviation := _deviation(first, second):
        level = np.quantile(np.minimum(first, second), 0.5 if lowest else 0.1)
        if not lowest and len(first) < _FEWEST_PAIRS:
            *rows, columns = _some(np.flatnonzero(pairs), pairs.shape)
            deviation = max(deviation, _deviation(values[*rows, columns + 1], values[*rows, columns + 2]))
        if level > (_NO_COUNT if lowest else _HOLE) * deviation:
            return rest
    is_rare = 3 * len(places) < np.count_nonzero(values > 0)  # Noise about zero is as often under it as over.
    return rest if lowest and is_rare and sparse_counts(values, rest, None) else valid


def _some(places: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.unravel_index(places[:: len(places) // _SAMPLE + 1], shape)


def _deviation(first: np.ndarray, second: np.ndarray) -> float:
    """The noise's, from pairs of neighbours."""
    steps = abs(np.subtract(first, second, dtype=float))
    return float(np.median(steps)) / (MAD_OF_GAUSSIAN * 2**0.5) if len(steps) else 0.0
