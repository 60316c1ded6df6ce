"""Radiology's way of showing a plane: the patient's left on the right, and the head or the front on top.

A direction is one of the letters L, R, P, A, S and I: the side of the patient towards which an index grows.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from denoise_cli.report.images import Array, Images

OPPOSITE = dict(zip("LRPASI", "RLAPIS", strict=True))
# Down the screen and across it, for axial, coronal and sagittal planes.
_SHOWN = ("PL", "IL", "IP")


class Upright(NamedTuple):
    """How a plane is turned, and the `directions` down and across it afterwards."""

    transposed: bool
    flipped: tuple[int, ...]
    directions: str

    @classmethod
    def of(cls, down: str, across: str) -> Self:
        sides = {down, across, OPPOSITE[down], OPPOSITE[across]}
        wanted = next(pair for pair in _SHOWN if set(pair) <= sides)
        transposed = wanted[0] not in (down, OPPOSITE[down])
        given = (across, down) if transposed else (down, across)
        return cls(transposed, tuple(axis for axis in (0, 1) if given[axis] != wanted[axis]), wanted)

    def apply(self, plane: Array) -> Array:
        return np.flip(plane.swapaxes(0, 1) if self.transposed else plane, self.flipped)


def radiological(images: Images) -> Images:
    """Images whose place in the patient is unknown stay as they are."""
    display = images.display
    if not display.directions:
        return images
    turn, spacing = Upright.of(*display.directions[1:]), display.spacing
    if spacing and turn.transposed:
        spacing = (*spacing[:-2], spacing[-1], spacing[-2])
    return replace(
        images,
        read=lambda volume, z: images.read(volume, z).changed(turn.apply),
        display=replace(display, spacing=spacing, directions=display.directions[0] + turn.directions),
        overview=images.overview and images.overview.changed(turn.apply),
        noise_map=None if images.noise_map is None else turn.apply(images.noise_map),
    )


def marks(directions: str) -> str:
    """The letters at the left, right, top and bottom of a plane with these directions down and across."""
    return directions and OPPOSITE[directions[1]] + directions[1] + OPPOSITE[directions[0]] + directions[0]
