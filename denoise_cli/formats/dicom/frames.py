"""Arrange a file's frames as (others..., z, y, x), and find the role of each axis."""

import math
import struct
from dataclasses import dataclass

import numpy as np

from denoise_cli.formats.axes import PLANE, VOLUME, Acquisition, Axis, varying_axis
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.geometry import (
    cross,
    distinct_locations,
    dot,
    is_gap,
    same_direction,
    scaled,
    step_between,
    unit,
)
from denoise_cli.formats.scan import Geometry, Vector, usable_spacing
from denoise_cli.formats.storage import Array


class Frames:
    """Attributes by frame: the functional groups first, then the top level (PS3.3 C.7.6.16)."""

    def __init__(self, data: DataSet) -> None:
        self.data = data
        self.count = max(int(data.number("NumberOfFrames", 1)), 1)
        self._shared = data.item("SharedFunctionalGroupsSequence")
        each = data.items("PerFrameFunctionalGroupsSequence")
        self._each = each if len(each) >= self.count else []
        self.has_groups = bool(self._each)

    def group(self, sequence: str, frame: int = 0) -> DataSet:
        if self._each and sequence in self._each[frame]:
            return self._each[frame].item(sequence)
        return self._shared.item(sequence) if sequence in self._shared else self.data

    def groups(self, sequence: str) -> list[DataSet]:
        """One for each frame where they may differ; else just one."""
        varies = any(sequence in frame for frame in self._each)
        return [self.group(sequence, frame) for frame in range(self.count if varies else 1)]


@dataclass(frozen=True)
class Layout:
    """`order` lists stored frames in array order. `tiles` is the number along each side of a mosaic."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...] = PLANE
    spacing: tuple[float, ...] | None = None
    geometry: Geometry | None = None
    order: tuple[int, ...] | None = None
    tiles: int = 0

    def numbers(self) -> Array:
        """The stored frame number at each position of the stack."""
        stack = () if self.tiles else self.shape[:-2]
        return np.reshape(self.order or range(math.prod(stack)), stack)

    def from_mosaic(self, frame: Array) -> Array:
        return self._tiled(frame).reshape(-1, *self.shape[1:])[: self.shape[0]]

    def to_mosaic(self, slices: Array, original: Array) -> Array:
        """Unused tiles are taken from `original`."""
        frame = original.astype(slices.dtype)
        self._tiled(frame)[np.divmod(np.arange(len(slices)), self.tiles)] = slices
        return frame

    def _tiled(self, frames: Array) -> Array:
        return frames.reshape(self.tiles, self.shape[1], self.tiles, self.shape[2]).swapaxes(1, 2)


def find_layout(frames: Frames) -> Layout:
    data = frames.data
    size = int(data.number("Rows", 0)), int(data.number("Columns", 0))
    measures = frames.group("PixelMeasuresSequence")
    in_plane = measures.numbers("PixelSpacing") or data.numbers("ImagerPixelSpacing")
    spacing = usable_spacing(in_plane) if len(in_plane) == 2 else None
    thickness = abs(measures.number("SpacingBetweenSlices") or measures.number("SliceThickness") or 0)
    geometry = _geometry(frames, spacing or (1, 1), thickness or 1)
    with_depth = (thickness, *spacing) if spacing and thickness else None
    if frames.count == 1:
        return _mosaic(data, size, with_depth, geometry) or Layout(size, PLANE, spacing, geometry)
    if geometry and (layout := _by_position(frames, size, geometry)):
        return layout
    # With no positions, frames are slices if a reconstruction or an enhanced CT or MR header says so.
    unplaced = len(frames.groups("PlanePositionSequence")) == 1 and "FrameTime" not in data
    if unplaced and ("SliceVector" in data or data.text("VolumetricProperties") == "VOLUME"):
        return Layout((frames.count, *size), VOLUME, with_depth or spacing)
    role: Axis = "stack"
    if "FrameTime" in data or "FrameTimeVector" in data:  # The Cine module (PS3.3 C.7.6.5).
        role = "time"
    elif (
        frames.has_groups
        and len({group.numbers("ImagePositionPatient") for group in frames.groups("PlanePositionSequence")})
        == 1
    ):
        role = varying_axis([acquisition(frames, frame) for frame in range(frames.count)])
    return Layout((frames.count, *size), (role, *PLANE), spacing)


def acquisition(frames: Frames, frame: int = 0) -> Acquisition:
    """From the functional groups of an enhanced image, or the top level of a classic one."""
    data, diffusion = frames.data, frames.group("MRDiffusionSequence", frame)
    gradient = diffusion.item("DiffusionGradientDirectionSequence")
    return Acquisition(
        diffusion=(
            diffusion.numbers("DiffusionBValue"),
            gradient.numbers("DiffusionGradientOrientation") or data.numbers("DiffusionGradientOrientation"),
            *(_siemens_numbers(data, name) for name in (b"B_value", b"DiffusionGradientDirection")),
        ),
        echo=frames.group("MREchoSequence", frame).numbers("EffectiveEchoTime") or data.numbers("EchoTime"),
        time=(
            frames.group("FrameContentSequence", frame).numbers("TemporalPositionIndex"),
            frames.group("CardiacSynchronizationSequence", frame).numbers("NominalCardiacTriggerDelayTime"),
            *map(data.text, ("TemporalPositionIdentifier", "TriggerTime", "AcquisitionTime")),
        ),
        other=(
            frames.group("MRImageFrameTypeSequence", frame).text("FrameType"),
            *map(data.numbers, ("InversionTime", "FlipAngle")),
            # Siemens marks the b = 0 image and the weighted ones of a series differently, after value 3.
            *data.texts("ImageType")[:3],
        ),
    )


def _vector(numbers: tuple[float, ...]) -> Vector:
    return numbers[0], numbers[1], numbers[2]


def _geometry(frames: Frames, spacing: tuple[float, ...], thickness: float) -> Geometry | None:
    origin = frames.group("PlanePositionSequence").numbers("ImagePositionPatient")
    cosines = frames.group("PlaneOrientationSequence").numbers("ImageOrientationPatient")
    if len(origin) != 3 or len(cosines) != 6:
        return None
    across, down = _vector(cosines), _vector(cosines[3:])
    normal = cross(across, down)
    if not 0.9 < math.hypot(*normal) < 1.1:
        return None
    return Geometry(
        _vector(origin), scaled(across, spacing[1]), scaled(down, spacing[0]), scaled(normal, thickness)
    )


def _by_position(frames: Frames, size: tuple[int, int], first: Geometry) -> Layout | None:
    """Volumes, if the frames are parallel and fill the same unbroken run of positions once or repeatedly."""
    origins = [group.numbers("ImagePositionPatient") for group in frames.groups("PlanePositionSequence")]
    cosines = [
        group.numbers("ImageOrientationPatient") for group in frames.groups("PlaneOrientationSequence")
    ]
    if len(origins) < frames.count or any(len(origin) != 3 for origin in origins):
        return None
    if not all(same_direction(cosines[0], other) for other in cosines):
        return None
    normal = unit(first.along_z)
    locations, slices = distinct_locations([dot(_vector(origin), normal) for origin in origins])
    if len(slices) < 2 or len(set(map(len, slices))) > 1 or any(is_gap(locations)):
        return None
    for repeats in slices:
        repeats.sort(key=lambda frame: (_acquisition_order(frames, frame), frame))
    order = tuple(frame for volume in zip(*slices, strict=True) for frame in volume)
    start, end = _vector(origins[slices[0][0]]), _vector(origins[slices[-1][0]])
    geometry = Geometry(start, first.along_x, first.along_y, step_between(start, end, len(slices) - 1))
    spacing = (dot(geometry.along_z, normal), math.hypot(*first.along_y), math.hypot(*first.along_x))
    stack = (len(slices[0]),) if len(slices[0]) > 1 else ()
    roles = [varying_axis([acquisition(frames, frame) for frame in slices[0]])] if stack else []
    return Layout((*stack, len(slices), *size), (*roles, *VOLUME), spacing, geometry, order)


def _acquisition_order(frames: Frames, frame: int) -> tuple[tuple[float, ...], ...]:
    content = frames.group("FrameContentSequence", frame)
    echo = frames.group("MREchoSequence", frame).numbers("EffectiveEchoTime")
    return content.numbers("DimensionIndexValues"), content.numbers("TemporalPositionIndex"), echo


def _mosaic(
    data: DataSet, size: tuple[int, int], spacing: tuple[float, ...] | None, whole: Geometry | None
) -> Layout | None:
    if "MOSAIC" not in data.texts("ImageType") or data.number("SamplesPerPixel", 1) != 1:
        return None
    count = int(next(iter(_siemens_numbers(data, b"NumberOfImagesInMosaic")), 0))
    count = count or int(data.number("SiemensImagesInMosaic", 0))
    if not count and (matrix := max(data.numbers("AcquisitionMatrix"), default=0)):
        count = int(max(size) // matrix) ** 2  # Anonymisers drop the private count; unused tiles are zero.
    tiles = math.isqrt(max(count, 1) - 1) + 1
    if tiles < 2 or size[0] % tiles or size[1] % tiles:
        return None
    rows, columns = size[0] // tiles, size[1] // tiles
    geometry = None
    if whole:
        # The stated position is the corner of an image as large as the mosaic, centred on the first slice.
        shift = np.dot([size[1] - columns, size[0] - rows], [whole.along_x, whole.along_y]) / 2
        normal = _siemens_numbers(data, b"SliceNormalVector")
        sign = -1 if len(normal) == 3 and dot(_vector(normal), whole.along_z) < 0 else 1
        origin = _vector(tuple((whole.origin + shift).tolist()))
        geometry = Geometry(origin, whole.along_x, whole.along_y, scaled(whole.along_z, sign))
    return Layout((count, rows, columns), VOLUME, spacing, geometry, tiles=tiles)


def _siemens_numbers(data: DataSet, name: bytes) -> tuple[float, ...]:
    """A field of the CSA image header: a name in 64 bytes, five words, then items of four words and text."""
    header = data.raw("SiemensImageHeader")
    if not isinstance(header, bytes) or (position := header.find(name + b"\0")) < 0:
        return ()
    numbers = []
    try:
        (count,) = struct.unpack_from("<I", header, position + 76)
        position += 84
        for _ in range(min(count, 3)):
            (length,) = struct.unpack_from("<I", header, position + 4)
            if text := header[position + 16 : position + 16 + length].split(b"\0")[0].strip():
                numbers.append(float(text))
            position += 16 + length + -length % 4
    except (struct.error, ValueError):
        return ()
    return tuple(numbers)
