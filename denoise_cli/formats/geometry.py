"""Positions and orientations of images. Vectors are tuples, because NumPy is slow on three numbers."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from denoise_cli.formats.metadata.exif import Directory
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Geometry, Scan, Vector
from denoise_cli.formats.storage import Array

ORIENTATION = 274  # The tag in TIFF and Exif.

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


def affine_of(geometry: Geometry) -> Array:
    """The matrix from (x, y, z, 1) in voxels to LPS in mm."""
    affine = np.eye(4)
    affine[:3] = np.transpose([geometry.along_x, geometry.along_y, geometry.along_z, geometry.origin])
    return affine


class Turn(NamedTuple):
    """A new order for the first axes of an array, and which of them to reverse afterwards."""

    axes: tuple[int, ...] = (0, 1)
    reversed: tuple[int, ...] = ()

    def apply(self, array: Array, first: int = 0) -> Array:
        """A view, in which the axes from `first` on are turned."""
        places = range(first, first + len(self.axes))
        moved = np.moveaxis(array, [first + axis for axis in self.axes], places)
        return np.flip(moved, tuple(first + axis for axis in self.reversed))

    def inverse(self) -> "Turn":
        axes = tuple(map(self.axes.index, range(len(self.axes))))
        return Turn(axes, tuple(self.axes[axis] for axis in self.reversed))


def exif_turn(orientation: object) -> Turn:
    """What makes an image upright, given its Orientation (TIFF 6.0 section 8)."""
    if not isinstance(orientation, int) or not 1 <= orientation <= 8:
        return Turn()
    return Turn((1, 0) if orientation > 4 else (0, 1), ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])


def orientation_of(tags: Directory | None) -> int | None:
    if tags and (value := tags.value(ORIENTATION)):
        return int.from_bytes(value, "big" if tags.order == ">" else "little")
    return None


def stated_turn(format: str, orientation: int | None) -> Turn | None:
    """What makes a picture upright, or None if it does not say which way up it is."""
    if orientation is not None:
        return exif_turn(orientation)
    return Turn() if format == "jpeg" else None  # It was turned when it was read.


def tagged_turn(scan: Scan) -> Turn | None:
    return stated_turn(scan.header.format, orientation_of(scan.tags))


def display_turn(scan: Scan) -> Turn:
    """What makes one image of a scan upright. A volume's has the head or the front at the top.

    The patient's right is on the right whichever way it is stored. DICOM is stored as it is displayed.
    """
    header = scan.header
    if not (header.geometry and FORMATS[header.format].affine):
        return tagged_turn(scan) or Turn(reversed=(0,) * header.y_up)
    steps = np.array([unit(header.geometry.along_y), unit(header.geometry.along_x)])
    across, up = np.delete(range(3), np.abs(np.cross(*steps)).argmax())
    swapped = abs(steps[0, across] * steps[1, up]) > abs(steps[0, up] * steps[1, across])
    rows, columns = (steps[::-1] if swapped else steps) * (-1, -1, 1)  # To RAS.
    return Turn((1, 0) if swapped else (0, 1), (0,) * bool(rows[up] > 0) + (1,) * bool(columns[across] < 0))
