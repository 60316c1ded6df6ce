"""Recognise a raw colour mosaic, whose sites are interleaved images."""

import math

import numpy as np

_WITHOUT_COLOUR_FILTERS = ("CT", "MR", "PT", "NM", "US", "IVUS")
_LONGER_PERIODS = (4, 6)  # Quad Bayer and X-Trans.
# So many bands of rows are looked at, and so many columns. The height is a multiple of every period.
_BANDS, _HEIGHT, _MOST_COLUMNS = 5, 12, 384
_SMALLEST = 24
_ONE_FREQUENCY = 0.65  # Of the power. The signs of a sine have 0.81 in one pair of bins, and Quad Bayer 0.5.
# The least agreement of signs. A Bayer pattern reaches it when it is about as strong as the noise.
_AGREEMENT, _CHANCE = 0.15, 6


def middle_columns(width: int) -> slice:
    """All of a plane that `mosaic_period` looks at."""
    left = max(width - 2 - _MOST_COLUMNS, 0) // 2
    return slice(left, left + _MOST_COLUMNS + 2)


def mosaic_period(images: np.ndarray, modality: str | None) -> int:
    """The side of the pattern of filters in the middle one of some grey images, or 1 if it has none."""
    if modality in _WITHOUT_COLOUR_FILTERS or not images.size or min(images.shape[-2:]) < _SMALLEST:
        return 1
    plane = images[tuple(length // 2 for length in images.shape[:-2])]
    count, width = (len(plane) - 2) // _HEIGHT, min((plane.shape[1] - 2) // _HEIGHT * _HEIGHT, _MOST_COLUMNS)
    tops = sorted({_HEIGHT * ((2 * band + 1) * count // (2 * _BANDS)) for band in range(_BANDS)})
    left = (plane.shape[1] - 2 - width) // 2
    bands = np.array([plane[top : top + _HEIGHT + 2, left : left + width + 2] for top in tops])
    with np.errstate(all="ignore"):
        across = bands[..., 1:] - bands[..., :-1]
        cross = _signs(across[:, 1:-1, :-1], across[:, :-2, :-1])
        least = max(_AGREEMENT, _CHANCE / math.sqrt(cross.size))
        if _alternation(cross, 1) > least and _alternation(cross, 2) > least:
            return 2
        # Where red and blue average to green, the pattern shows only along the rows and the columns.
        if _alternation(_signs(across[..., 1:], across[..., :-1]), 2) > 2 * least:
            down = bands[:, 1:] - bands[:, :-1]
            if _alternation(_signs(down[:, 1:], down[:, :-1]), 1) > 2 * least:
                return 2
    repeats = width // _HEIGHT
    shares = np.full(repeats, 1 / (repeats * len(cross)), np.float32)
    folded = shares @ cross.sum(axis=0).reshape(_HEIGHT, repeats, _HEIGHT)
    if np.vdot(folded, folded) <= least * folded.size:  # Folding further can only lower this.
        return 1
    for period in _LONGER_PERIODS:
        by_site = folded.reshape(-1, period, _HEIGHT // period, period).mean(axis=(0, 2))
        if np.mean(by_site**2) <= least:
            continue
        # Fringes of about this period have one frequency and its mirror image, where a mosaic has several.
        power = np.sort(abs(np.fft.fft2(by_site)).ravel() ** 2)
        if power[-2:].sum() < _ONE_FREQUENCY * power.sum():
            return period
    return 1


def _signs(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of the differences. That of NaN is 0."""
    differences = one - other
    return ((differences > 0).view(np.int8) - (differences < 0).view(np.int8)).astype(np.float32)


def _alternation(signs: np.ndarray, axis: int) -> float:
    """How far signs are opposite at odd distances and equal at even ones, beyond a difference's own reach."""
    # Rows and bands are of even length, so the pattern goes on from one into the next.
    flat, step = signs.ravel(), math.prod(signs.shape[axis + 1 :])
    products = ((lag, flat[lag * step :], flat[: -lag * step]) for lag in (3, 4, 7))
    return min((-1) ** lag * float(later @ earlier) / len(later) for lag, later, earlier in products)
