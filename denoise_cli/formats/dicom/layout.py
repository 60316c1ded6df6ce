"""Arrange a file's frames as (others..., z, y, x), and find the role of each axis."""

import math
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from denoise_cli.formats.axes import PLANE, VOLUME, Axis, varying_axis
from denoise_cli.formats.dicom.acquisition import acquisition, acquisition_order
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.dicom.nuclear import FrameGrid, frame_grid
from denoise_cli.formats.dicom.siemens import csa_numbers
from denoise_cli.formats.geometry import (
    cross,
    distinct_locations,
    dot,
    is_gap,
    same_direction,
    scaled,
    step_between,
    unit,
    vector,
)
from denoise_cli.formats.scan import Geometry, usable_spacing
from denoise_cli.formats.storage import Array

# Of a radiograph, an RT image and a scanned film.
_OTHER_SPACINGS = ("ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing")
_TILED_TYPES = {"MOSAIC", "VFRAME"}  # Siemens' and United Imaging's terms of Image Type.


@dataclass(frozen=True)
class Layout:
    """`order` lists stored frames in array order. `tiles` counts a mosaic's rows and columns of slices."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...] = PLANE
    spacing: tuple[float, ...] | None = None
    geometry: Geometry | None = None
    order: tuple[int, ...] | None = None
    tiles: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()

    def numbers(self) -> Array:
        """The stored frame number at each position of the stack."""
        stack = () if self.tiles else self.shape[:-2]
        return np.reshape(self.order or range(math.prod(stack)), stack)

    def first_frames(self) -> list[int]:
        """The first stored frame of each volume, or each frame if they are not slices."""
        numbers = self.numbers()
        depth = self.shape[-3] if self.axes.count("space") == 3 and not self.tiles else 1
        return list(numbers.ravel()[::depth].tolist())

    def from_mosaic(self, frame: Array) -> Array:
        return self._tiled(frame).reshape(-1, *self.shape[1:])[: self.shape[0]]

    def to_mosaic(self, slices: Array, original: Array) -> Array:
        """Unused tiles are taken from `original`."""
        frame = original.astype(slices.dtype)
        tiled = self._tiled(frame)
        tiled[np.divmod(np.arange(len(slices)), tiled.shape[1])] = slices
        return frame

    def _tiled(self, frames: Array) -> Array:
        down, across = self.tiles or (1, 1)
        return frames.reshape(down, self.shape[1], across, self.shape[2]).swapaxes(1, 2)


def find_layout(frames: Frames) -> Layout:
    data = frames.data
    size = int(data.number("Rows", 0)), int(data.number("Columns", 0))
    measures = frames.group("PixelMeasuresSequence")
    in_plane = measures.numbers("PixelSpacing") or next(filter(None, map(data.numbers, _OTHER_SPACINGS)), ())
    spacing = usable_spacing(in_plane) if len(in_plane) == 2 else None
    thickness = abs(measures.number("SpacingBetweenSlices") or measures.number("SliceThickness") or 0)
    placement = frames.group("PlanePositionSequence"), frames.group("PlaneOrientationSequence")
    geometry = _geometry(*placement, spacing, thickness)
    with_depth = (thickness, *spacing) if spacing and thickness else None
    if frames.count == 1:
        if tiled := _mosaic(data, size, with_depth, geometry) or _grid(data, size, spacing, thickness):
            return tiled
        counts = (*data.numbers("UIHSlicesInGrid"), *data.numbers("SiemensImagesInMosaic"))
        unknown = bool(_TILED_TYPES & set(data.texts("ImageType"))) and 1 not in counts
        note = "its header does not say how its slices are tiled, so they are taken as one picture"
        return Layout(size, PLANE, spacing, geometry, notes=(note,) * unknown)
    if geometry and (layout := _by_position(frames, size, geometry)):
        return layout
    if grid := frame_grid(data, frames.count):
        return _nuclear(data, grid, size, spacing, with_depth)
    flat = Layout((frames.count, *size), ("stack", *PLANE), spacing)
    if "FrameTime" in data or "FrameTimeVector" in data:  # The Cine module (PS3.3 C.7.6.5).
        return replace(flat, axes=("time", *PLANE))
    positions = {group.numbers("ImagePositionPatient") for group in frames.groups("PlanePositionSequence")}
    if len(positions) > 1:
        return flat
    placed = any(positions) and placement[0] is not data
    if not placed and (layout := _by_stack_position(frames, size, with_depth or spacing)):
        return layout
    role: Axis = "stack"
    if frames.has_groups:
        role, (order,) = _arranged(frames, [list(range(frames.count))])
    if role == "stack" and not placed and data.text("VolumetricProperties") == "VOLUME":
        return Layout(flat.shape, VOLUME, with_depth or spacing)
    if role == "stack":
        return replace(flat, geometry=geometry if placed else None)
    return Layout(flat.shape, (role, *PLANE), spacing, geometry, tuple(order))


def _geometry(
    position: DataSet, orientation: DataSet, spacing: tuple[float, ...] | None, step: float
) -> Geometry | None:
    origin, cosines = position.numbers("ImagePositionPatient"), orientation.numbers("ImageOrientationPatient")
    if len(origin) != 3 or len(cosines) != 6:
        return None
    across, down = vector(cosines), vector(cosines[3:])
    normal = cross(across, down)
    if not 0.9 < math.hypot(*normal) < 1.1:
        return None
    height, width = spacing or (1, 1)
    return Geometry(vector(origin), scaled(across, width), scaled(down, height), scaled(normal, step or 1))


def _nuclear(
    data: DataSet,
    grid: FrameGrid,
    size: tuple[int, int],
    spacing: tuple[float, ...] | None,
    with_depth: tuple[float, ...] | None,
) -> Layout:
    layout = Layout((*grid.shape, *size), (*grid.roles, *PLANE), spacing, order=grid.order)
    if grid.roles[-1] != "space":
        return layout
    # A reconstruction has its place in the detector's item, and a signed step (PS3.3 C.8.4.11, C.8.4.15).
    detector, step = data.item("DetectorInformationSequence"), data.number("SpacingBetweenSlices")
    geometry = _geometry(detector, detector, spacing, step) if step and spacing else None
    return replace(layout, spacing=with_depth or spacing, geometry=geometry)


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
    locations, slices = distinct_locations([dot(vector(origin), normal) for origin in origins])
    if any(is_gap(locations)) or not (layout := _volumes(frames, size, slices)):
        return None
    start, end = vector(origins[slices[0][0]]), vector(origins[slices[-1][0]])
    geometry = Geometry(start, first.along_x, first.along_y, step_between(start, end, len(slices) - 1))
    spacing = (dot(geometry.along_z, normal), math.hypot(*first.along_y), math.hypot(*first.along_x))
    return replace(layout, spacing=spacing, geometry=geometry)


def _by_stack_position(
    frames: Frames, size: tuple[int, int], spacing: tuple[float, ...] | None
) -> Layout | None:
    """Volumes, if frames that have no position are at least numbered within their stack."""
    numbers = [group.number("InStackPositionNumber", 0) for group in frames.groups("FrameContentSequence")]
    layout = _volumes(frames, size, distinct_locations(numbers)[1])
    return layout and replace(layout, spacing=spacing)


def _volumes(frames: Frames, size: tuple[int, int], slices: list[list[int]]) -> Layout | None:
    """`slices` holds the frames at each position."""
    if len(slices) < 2 or len(set(map(len, slices))) > 1:
        return None
    role, slices = _arranged(frames, slices)
    volumes = list(zip(*slices, strict=True))
    if _interleaved(frames, volumes[0]):
        return None
    order = tuple(frame for volume in volumes for frame in volume)
    if len(volumes) == 1:
        return Layout((len(slices), *size), VOLUME, order=order)
    return Layout((len(volumes), len(slices), *size), (role, *VOLUME), order=order)


def _arranged(frames: Frames, slices: list[list[int]]) -> tuple[Axis, list[list[int]]]:
    """The role of the repeats, and the frames at each position with the repeats in one order."""
    if len(slices[0]) == 1:
        return "stack", slices

    def identity(frame: int) -> tuple[Any, ...]:
        acquired = acquisition(frames, frame)
        return acquired.time[:2], acquired.echo, acquired.image_type, acquired.diffusion, acquired.time, frame

    def indices(frame: int) -> tuple[float, ...]:
        return frames.group("FrameContentSequence", frame).numbers("DimensionIndexValues")

    # Dimension indices say which frames belong together, but need not follow time (PS3.3 C.7.6.17).
    indexed = len(set(map(indices, slices[0]))) == len(slices[0])
    slices = [sorted(repeats, key=indices if indexed else identity) for repeats in slices]
    first = slices[0]
    role = varying_axis([acquisition(frames, frame) for frame in first])
    timed = role in ("time", "diffusion")

    def place(rank: int) -> tuple[Any, ...]:
        frame, order = first[rank], acquisition_order(frames, first[rank])
        return order if timed else (), indices(frame), order.time_point, order.echo_time, frame

    ranks = sorted(range(len(first)), key=place)
    return role, [[repeats[rank] for rank in ranks] for repeats in slices]


def _interleaved(frames: Frames, volume: tuple[int, ...]) -> bool:
    """Whether neighbouring slices alternate between stacks or times, as overlapping contrast phases do."""
    keywords = ["StackID", "TemporalPositionIndex"]
    if frames.data.text("Modality") == "CT":  # MR acquires the odd and even slices of one volume apart.
        keywords.append("FrameAcquisitionNumber")
    contents = [frames.group("FrameContentSequence", frame) for frame in volume]
    runs = [label for label, _ in groupby(tuple(map(content.raw, keywords)) for content in contents)]
    return len(runs) > len(set(runs))


def _mosaic(
    data: DataSet, size: tuple[int, int], spacing: tuple[float, ...] | None, whole: Geometry | None
) -> Layout | None:
    if "MOSAIC" not in data.texts("ImageType") or data.number("SamplesPerPixel", 1) != 1:
        return None
    count = int(next(iter(csa_numbers(data, b"NumberOfImagesInMosaic")), 0))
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
        normal = csa_numbers(data, b"SliceNormalVector")
        sign = -1 if len(normal) == 3 and dot(vector(normal), whole.along_z) < 0 else 1
        origin = vector(tuple((whole.origin + shift).tolist()))
        geometry = Geometry(origin, whole.along_x, whole.along_y, scaled(whole.along_z, sign))
    return Layout((count, rows, columns), VOLUME, spacing, geometry, tiles=(tiles, tiles))


def _grid(
    data: DataSet, size: tuple[int, int], spacing: tuple[float, ...] | None, thickness: float
) -> Layout | None:
    """United Imaging's mosaic, which has only as many rows as it needs, and lists each slice's position."""
    if "UIHSlicesInGrid" not in data and "VFRAME" not in data.texts("ImageType"):
        return None
    slices = data.items("UIHSliceSequence")
    count = int(data.number("UIHSlicesInGrid", len(slices)))
    if (
        count < 2
        or data.number("SamplesPerPixel", 1) != 1
        or not (slices or "VFRAME" in data.texts("ImageType"))
    ):
        return None
    across = math.isqrt(count - 1) + 1
    down = math.ceil(count / across)
    if size[0] % down or size[1] % across:
        return None
    geometry = None
    if len(slices) == count:
        first, last = (_geometry(each, data, spacing, thickness) for each in (slices[0], slices[-1]))
        if first and last and first.origin != last.origin:
            geometry = replace(first, along_z=step_between(first.origin, last.origin, count - 1))
            thickness = abs(dot(geometry.along_z, unit(first.along_z)))
    with_depth = (thickness, *spacing) if spacing and thickness else None
    shape = count, size[0] // down, size[1] // across
    notes = () if geometry else ("its header does not give the position of each tile, so it has no position",)
    return Layout(shape, VOLUME, with_depth, geometry, tiles=(down, across), notes=notes)
