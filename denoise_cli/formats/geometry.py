"""Positions of slices in space. Plain tuples, because NumPy is slow on three numbers at a time."""

import math
from collections.abc import Sequence
from itertools import pairwise

from denoise_cli.formats.scan import Vector

# Scanners round positions and direction cosines; differences below these are rounding.
LOCATION_TOLERANCE_MM = 0.01
_COSINE_TOLERANCE = 1e-3
# One missing slice doubles a step, while rounding changes it by far less than half.
_GAP_RATIO = 1.5


def vector(numbers: Sequence[float]) -> Vector:
    return numbers[0], numbers[1], numbers[2]


def dot(first: Vector, second: Vector) -> float:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def cross(first: Vector, second: Vector) -> Vector:
    (a, b, c), (d, e, f) = first, second
    return b * f - c * e, c * d - a * f, a * e - b * d


def scaled(vector: Vector, factor: float) -> Vector:
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


def unit(vector: Vector) -> Vector:
    return scaled(vector, 1 / math.hypot(*vector))


def step_between(start: Vector, end: Vector, steps: int = 1) -> Vector:
    """One of `steps` equal steps from `start` to `end`."""
    return scaled((end[0] - start[0], end[1] - start[1], end[2] - start[2]), 1 / steps)


def same_direction(first: Sequence[float], second: Sequence[float]) -> bool:
    return len(first) == len(second) and all(
        abs(a - b) < _COSINE_TOLERANCE for a, b in zip(first, second, strict=True)
    )


def distinct_locations(locations: Sequence[float]) -> tuple[list[float], list[list[int]]]:
    """The distinct slice locations (along the normal) in increasing order, and the indices at each."""
    distinct: list[float] = []
    members: list[list[int]] = []
    for index in sorted(range(len(locations)), key=locations.__getitem__):
        if not distinct or locations[index] - distinct[-1] > LOCATION_TOLERANCE_MM:
            distinct.append(locations[index])
            members.append([])
        members[-1].append(index)
    return distinct, members


def is_gap(locations: Sequence[float]) -> list[bool]:
    """For each step between increasing locations, whether a volume ends there.

    It ends at a step much longer than those of the run before it, or, at the start of a run, than the
    step after it; and where the steps become much shorter. So thick and thin slices make two volumes.
    """
    steps = [after - before for before, after in pairwise(locations)]
    gaps: list[bool] = []
    usual = None
    for index, step in enumerate(steps):
        if usual is None:
            following = steps[index + 1] if index + 1 < len(steps) else min(steps)
            gaps.append(step > _GAP_RATIO * following)
        else:
            gaps.append(max(step / usual, usual / step) > _GAP_RATIO)
        usual = None if gaps[-1] else step
    return gaps
