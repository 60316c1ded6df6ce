"""Photon counts so low that zero is a common reading. Filters and rounding must both keep their total."""

from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask

_NOT_COUNTS = ("CT", "MR", "US", "IVUS")
_LEAST_ZEROS = 0.1  # The share at a mean of 2.3 counts.
# Two neighbours of one mean that hold n counts between them differ by n in the mean square, whatever that
# mean is. Pixels that can count only one photon give less. Clipped noise gives more, and drawings far less.
_DISPERSION = (0.6, 1.25)
_MOST_IN_A_PAIR, _FEWEST_PAIRS, _LEAST_SHARE = 4, 12, 0.25
_SAMPLE, _MOST_LINES = 2048, 256
_CELL = 16  # A power of two.
# From this many counts on, plain rounding changes a total by too little to matter.
_PLAINLY_ROUNDED = 10


class Counts(NamedTuple):
    """A pixel's value is `zero` plus `quantum` times its count."""

    zero: float
    quantum: float


def sparse_counts(image: np.ndarray, valid: Mask | None, modality: str | None) -> Counts | None:
    """What a grey image or volume counts in, if much of it has few counts and their noise."""
    if modality in _NOT_COUNTS or not image.size:
        return None
    some = slice(None, None, image.size // _SAMPLE | 1)
    sample = image.flat[some] if valid is None else np.where(valid.flat[some], image.flat[some], np.nan)
    if not _may_be_counts(sample):
        return None
    known = image if valid is None else np.where(valid, image, np.nan)
    lines = known.reshape(-1, known.shape[-1])
    lines = lines[:: len(lines) // _MOST_LINES | 1].astype(float)
    zero = np.fmin.reduce(lines, axis=None)
    quantum = np.min(lines, where=lines > zero, initial=np.inf) - zero
    if not np.isfinite(quantum):
        return None
    counts = (lines - zero) / quantum
    # Pixels two apart, since a thin drawn line or a slight blur ties those that touch.
    first, second = counts[:, :-2], counts[:, 2:]
    totals = first + second
    few = (totals > 0) & (totals < _MOST_IN_A_PAIR + 0.5)
    first, second = first[few], second[few]
    if len(first) < max(_FEWEST_PAIRS, _LEAST_SHARE * np.count_nonzero(totals > 0)):
        return None
    dispersion = np.sum((first - second) ** 2) / np.sum(first + second)
    is_whole = abs(first - np.round(first)).max() < 0.02
    if not is_whole or not _DISPERSION[0] < dispersion < _DISPERSION[1]:
        return None
    return Counts(float(zero), float(quantum))


def _may_be_counts(sample: np.ndarray) -> bool:
    """Whether the lowest value is common, and the next few are too. Padding has only the first."""
    zero = np.fmin.reduce(sample)
    if np.count_nonzero(sample == zero) < _LEAST_ZEROS * sample.size:
        return False
    rest = sample[sample > zero].astype(float) - zero
    few = np.count_nonzero(rest < (_MOST_IN_A_PAIR + 0.5) * rest.min(initial=np.inf))
    # A pixel is in two pairs, so counts have at least half of _LEAST_SHARE here. The rest allows for chance.
    return bool(few >= _LEAST_SHARE / 8 * len(rest))


def with_total(noisy: np.ndarray, denoised: np.ndarray, changed: Mask | None, counts: Counts) -> np.ndarray:
    """`denoised` with no count below zero, and with `noisy`'s total, where they are `changed`.

    What a filter lost or gained goes back to the part of the image where that happened.
    """
    from scipy.ndimage import uniform_filter

    inside = np.ones(noisy.shape, bool) if changed is None else changed
    before, after = (np.where(inside, image - counts.zero, 0).astype(float) for image in (noisy, denoised))
    np.maximum(after, 0, out=after)
    side = round(_CELL ** (2 / sum(length > 1 for length in noisy.shape)))
    given, found = (
        uniform_filter(uniform_filter(image, 2 * side + 1), 2 * side + 1) for image in (before, after)
    )
    after *= np.minimum(np.maximum(given, 0) / np.maximum(found, 1e-30), 1)
    after += inside * np.maximum(given - found, 0)
    after *= before.sum() / max(after.sum(), 1e-30)
    return np.where(inside, after + counts.zero, noisy).astype(denoised.dtype)


def rounded_with_total(steps: np.ndarray, zero: float | np.ndarray) -> Array:
    """Round to whole numbers, carrying each low count's remainder to a pixel near it in its image.

    The last two axes are walked in Z order, so that every aligned square keeps its total to within one.
    """
    height, width = steps.shape[-2:]
    whole = np.where(steps < zero + _PLAINLY_ROUNDED, np.floor(steps), np.round(steps))
    fractions = np.where(steps < zero + _PLAINLY_ROUNDED, steps - whole, 0).reshape(-1, height, width)
    fractions = np.pad(fractions, ((0, 0), (0, -height % _CELL), (0, -width % _CELL)))
    halves = (2,) * (_CELL.bit_length() - 1)
    split = fractions.reshape(-1, fractions.shape[1] // _CELL, *halves, fractions.shape[2] // _CELL, *halves)
    order = [0, *(axis + way * (1 + len(halves)) for axis in range(1, 2 + len(halves)) for way in (0, 1))]
    walked = split.transpose(order)
    carried = np.diff(np.floor(np.cumsum(walked, dtype=float) + 0.5), prepend=0).reshape(walked.shape)
    carried = carried.transpose(np.argsort(order)).reshape(fractions.shape)
    return np.asarray(whole + carried[:, :height, :width].reshape(steps.shape))
