"""The axes of a nuclear medicine image, whose vectors give each frame an index on each (PS3.3 C.8.4.8)."""

import math
import struct
from typing import NamedTuple

from denoise_cli.formats.axes import Axis
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.dictionary import TAGS

# Slowest first. Two vectors make one axis where the length of the second may depend on the first.
_AXES: tuple[tuple[Axis, tuple[str, ...]], ...] = (
    ("channel", ("EnergyWindowVector",)),
    ("stack", ("DetectorVector",)),
    ("stack", ("RRIntervalVector",)),
    ("stack", ("RotationVector", "AngularViewVector")),
    ("time", ("PhaseVector", "TimeSliceVector")),
    ("time", ("TimeSlotVector",)),
    ("space", ("SliceVector",)),
)


class FrameGrid(NamedTuple):
    """The length and role of each axis before y and x, and the stored frames in array order."""

    shape: tuple[int, ...]
    roles: tuple[Axis, ...]
    order: tuple[int, ...] | None


def frame_grid(data: DataSet, count: int) -> FrameGrid | None:
    """None if the image has no such vectors. Frames that do not fill a grid are a plain stack."""
    pointer = data.raw("FrameIncrementPointer")
    named = {high << 16 | low for high, low in struct.iter_unpack("<HH", pointer[: len(pointer) // 4 * 4])}
    roles, indices = list[Axis](), []
    for role, keywords in _AXES:
        vectors = [data.numbers(name) for name in keywords if not named or TAGS[name] in named]
        index = list(zip(*(vector for vector in vectors if len(vector) == count), strict=True))
        if len(set(index)) > 1:
            roles.append(role)
            indices.append(index)
    if not roles:
        return None
    shape, places = tuple(len(set(index)) for index in indices), list(zip(*indices, strict=True))
    if not math.prod(shape) == len(set(places)) == count:
        return FrameGrid((count,), ("stack",), None)
    return FrameGrid(shape, tuple(roles), tuple(sorted(range(count), key=places.__getitem__)))
