"""Kingsbury's dual-tree filters, and the tap tables that the kernels run.

Every stage, in either direction, is a pair of filters (low, high) of the form

    output[phases * n + phase] = sum of weight * input[step * n + offset]

on a signal mirrored at its ends. Even and odd samples belong to the two trees.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


def _mirrored(*half: float) -> Vector:
    return np.array([*half, *half[-2::-1]])


# Level 1: the analysis and synthesis low-pass filters of a biorthogonal pair.
_NEAR_SYMMETRIC = (
    _mirrored(-9, 0, 114, -240, -247, 1520, 2844) / 5120,
    _mirrored(81, 0, -1539, -2160, 8208, 27360, -63816, -59280, 343786, 641600) / 1146880,
)

# Below level 1: an orthonormal low-pass filter that delays by a quarter sample.
_QUARTER_SHIFT = np.array([
    0.035163836571, 0, -0.088329424451, 0.233890320607, 0.760272369066, 0.587518297724, 0, -0.114301837144,
    0, 0,
])  # fmt: skip

# What the literature, and the dtcwt library, call these filters.
PUBLISHED_NAMES = ("near_sym_b", "qshift_06")

Taps = list[tuple[int, float]]


@dataclass(frozen=True, eq=False)
class Stage:
    """`taps[band][phase]` lists (offset, weight), with band 0 the low-pass."""

    step: int
    taps: tuple[tuple[Taps, ...], ...]

    @property
    def phases(self) -> int:
        return len(self.taps[0])

    @property
    def margin(self) -> int:
        """How many steps beyond either end the taps reach."""
        return max(abs(offset // self.step) for band in self.taps for taps in band for offset, _ in taps)


def _alternated(taps: Vector) -> Vector:
    """Flip every other sign, keeping that of the tap at or just past the middle."""
    return taps * (-1.0) ** (np.arange(len(taps)) - len(taps) // 2)


def _taps(first: int, spacing: int, weights: Vector) -> Taps:
    return [(first - spacing * k, float(weight)) for k, weight in enumerate(weights) if weight]


def _undecimated(low: Vector, high: Vector) -> Stage:
    return Stage(
        2, tuple(tuple(_taps(len(band) // 2 + phase, 1, band) for phase in (0, 1)) for band in (low, high))
    )


@cache
def analysis(first_level: bool) -> Stage:
    if first_level:
        low, dual = _NEAR_SYMMETRIC
        return _undecimated(low, _alternated(dual))
    low = _QUARTER_SHIFT
    high = low[::-1] * (-1.0) ** np.arange(len(low))
    size = len(low)
    return Stage(
        4,
        (
            (_taps(size, 2, low[::-1]), _taps(size + 1, 2, low)),
            (_taps(size + 1, 2, high), _taps(size, 2, high[::-1])),
        ),
    )


@cache
def synthesis(first_level: bool) -> Stage:
    if first_level:
        low, dual = _NEAR_SYMMETRIC
        return _undecimated(dual, _alternated(low))

    def transposed(band: tuple[Taps, ...], phase: int) -> Taps:
        return [
            (tree - 2 * (offset // 4), weight)
            for tree, taps in enumerate(band)
            for offset, weight in taps
            if offset % 4 == phase
        ]

    # The quarter-shift stage is orthonormal, so its inverse is its transpose.
    bands = analysis(False).taps
    return Stage(2, tuple(tuple(transposed(band, phase) for phase in range(4)) for band in bands))
