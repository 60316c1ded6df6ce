"""Arrange the files of one entry of the report as volumes of planes, and say what varies along them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from denoise_cli import formats
from denoise_cli.batch.worker.stacking import alike_volumes
from denoise_cli.formats import Header, Volume
from denoise_cli.formats.axes import Axis, varying_axis
from denoise_cli.formats.geometry import LOCATION_TOLERANCE_MM, dot, same_direction, unit
from denoise_cli.report import Course


class Source(NamedTuple):
    """A row, and a plane's number in that row's input and in its output."""

    row: int
    plane: int
    written: int


class Grid(NamedTuple):
    """`sources` has a list of planes for each volume. `has_gap` says that some slices are not adjacent."""

    sources: list[list[Source]]
    spacing: tuple[float, ...] | None
    has_gap: bool
    along_depth: Course
    along_volumes: Course


def arrange(headers: Mapping[int, Header], worst: int | None, *, joined: bool, one_plane: bool) -> Grid:
    """Of volumes on different grids one set is taken: that with the row `worst`, else the largest."""
    rows = {header.path: at for at, header in headers.items()}
    if joined and len(headers) > 1:
        volumes = pieces = formats.join_series(list(headers.values()))[1]
    else:
        pieces = formats.group_volumes(headers.values())
        sets = alike_volumes(_across_gaps(pieces))
        files = [[rows[header.path] for volume in each for header in volume.slices] for each in sets]
        volumes = sets[max(range(len(sets)), key=lambda at: (worst in files[at], len(files[at])))]
    planes = [
        (rows[header.path], plane)
        for volume in volumes
        for header in volume.slices
        for plane in range(1 if one_plane else math.prod(header.shape[:-2]))
    ]
    sources = [Source(row, plane, at if joined else plane) for at, (row, plane) in enumerate(planes)]
    shape = volumes[0].slices[0].shape
    depth = len(volumes[0].slices) * (shape[-3] if len(shape) > 2 and not one_plane else 1)
    return Grid(
        [sources[at : at + depth] for at in range(0, len(sources), depth)],
        volumes[0].spacing,
        any(volume not in pieces for volume in volumes),
        *courses([volume.slices[0] for volume in volumes], len(sources) // depth, depth),
    )


def courses(firsts: Sequence[Header], volumes: int, depth: int) -> tuple[Course, Course]:
    """What varies along the planes of a volume, and from one volume to the next.

    `firsts` has the first file of each volume, or the one file that holds them all.
    """
    header, labels = firsts[0], tuple(f"b = {value:g} s/mm²" for value in _b_values(firsts))
    infos = [each.series.acquisition for each in firsts if each.series]
    between: tuple[Axis, ...] = (varying_axis(infos), *header.axes[:-3]) if infos[1:] else header.axes[:-3]
    within = header.axes[-3:-2]
    are_of_frames = volumes == 1 and within != ("space",) and len(labels) == depth
    return (
        Course(within == ("time",), header.time_step, labels * are_of_frames),
        Course(between == ("time",), header.time_step, labels * (len(labels) == volumes)),
    )


def _b_values(firsts: Sequence[Header]) -> list[float]:
    """From the headers, else from a `.bval`. Empty if there is no diffusion weighting."""
    values = [gradient.b_value for header in firsts for gradient in header.gradients]
    for sidecar in () if values else firsts[0].sidecars:
        if sidecar.suffix.lower() == ".bval":
            with suppress(OSError, ValueError):
                values = [float(word) for word in sidecar.read_bytes().replace(b",", b" ").split()]
    return values if any(values) else []


def _across_gaps(pieces: Iterable[Volume]) -> list[Volume]:
    """A slice that failed or is missing splits a series. For the eye, the pieces are one stack."""
    stacks: list[list[Volume]] = []
    for piece in sorted(pieces, key=lambda piece: _location(piece.slices[0])):
        if stack := next((each for each in stacks if _continues(each[-1].slices[-1], piece.slices[0])), None):
            stack.append(piece)
        else:
            stacks.append([piece])
    return [
        replace(
            max(stack, key=lambda piece: len(piece.slices)),
            slices=tuple(header for piece in stack for header in piece.slices),
        )
        for stack in stacks
    ]


def _location(header: Header) -> float:
    return dot(header.geometry.origin, unit(header.geometry.along_z)) if header.geometry else 0.0


def _continues(last: Header, following: Header) -> bool:
    """Whether one slice is like another, and lies beyond it."""
    here, there = last.geometry, following.geometry
    if not (last.is_slice and last.series and following.series and here and there):
        return False
    return (
        (last.shape, last.channels) == (following.shape, following.channels)
        and (last.series.contrast, last.series.protocol)
        == (following.series.contrast, following.series.protocol)
        and same_direction((*here.along_x, *here.along_y), (*there.along_x, *there.along_y))
        and _location(following) - _location(last) > LOCATION_TOLERANCE_MM
    )
