"""Group DICOM files that each hold one slice into volumes."""

import filecmp
import math
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from denoise_cli.engine.arrays import median
from denoise_cli.formats.axes import VOLUME, Gradient, varying_axis
from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.geometry import (
    LOCATION_TOLERANCE_MM,
    distinct_locations,
    dot,
    is_gap,
    same_direction,
    step_between,
    unit,
)
from denoise_cli.formats.quantity import common
from denoise_cli.formats.reading import MAX_PIXELS, check_size, read
from denoise_cli.formats.scan import Geometry, Header, Scan, SeriesInfo
from denoise_cli.formats.timing import volume_step

# Below this angle, in degrees, a stack's shear comes from rounded positions and not from gantry tilt.
_MIN_TILT = 0.5
# One affine must put every slice within this fraction of a step of its true position.
_POSITION_TOLERANCE = 0.25
# A pause of this many seconds may separate two acquisitions: turning a CT table round takes longer.
_PAUSE = 2.0
# Slices overlap if the step between them is below this fraction of their thickness.
_OVERLAP = 0.75


@dataclass(frozen=True)
class Volume:
    """Files in order along the slice normal. A file that joins no others is a volume with one entry.

    `copies` are files that repeat a slice, each with that slice's index. `spacing` is (z, y, x), with z
    measured along the normal.
    """

    slices: tuple[Header, ...]
    spacing: tuple[float, ...] | None
    copies: tuple[tuple[Header, int], ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class _Slice:
    header: Header
    geometry: Geometry
    info: SeriesInfo
    copies: list[Header]

    @property
    def directions(self) -> tuple[float, ...]:
        return *unit(self.geometry.along_x), *unit(self.geometry.along_y)


def group_volumes(headers: Iterable[Header]) -> list[Volume]:
    """Put each file in exactly one volume, whatever the files' names and order."""
    volumes = []
    sizes: Counter[str] = Counter()
    groups: dict[Any, list[list[_Slice]]] = defaultdict(list)
    for header in headers:
        geometry, info = header.geometry, header.series
        if info is None or len(header.shape) > 2:
            volumes.append(Volume((header,), header.spacing))
        elif geometry is None:
            volumes.append(Volume((header,), header.spacing, notes=("no position, so not part of a volume",)))
        else:
            sizes[info.key] += 1
            image = _Slice(header, geometry, info, [])
            size = header.shape, header.channels, tuple(round(step, 3) for step in header.spacing or ())
            stacks = groups[info.key, info.contrast, size]
            stack = next((s for s in stacks if same_direction(s[0].directions, image.directions)), None)
            if stack is None:
                stacks.append([image])
            else:
                stack.append(image)
    for stacks in groups.values():
        for stack in stacks:
            for one_pass in _passes(stack):
                volumes += _split_at_gaps(one_pass, sizes[one_pass[0].info.key] > 1 + len(one_pass[0].copies))
    return volumes


def stack_volume(
    scans: Sequence[Scan], spacing: tuple[float, ...] | None, *, limit: int = MAX_PIXELS, like: int = 0
) -> Scan:
    """Slices as one volume, to denoise or display but not to write. Its other fields are slice `like`'s."""
    check_size((len(scans), *scans[0].pixels.shape), limit)
    if len({scan.channel_axis for scan in scans}) > 1:
        raise FormatError("its series mixes grey and colour slices; denoise them with a 2-D method")
    pixels, valid = np.stack([scan.pixels for scan in scans]), None
    if any(scan.valid is not None for scan in scans):
        everywhere = np.ones(scans[0].header.shape, bool)
        valid = np.stack([everywhere if scan.valid is None else scan.valid for scan in scans])
    header = scans[like].header
    header = replace(header, shape=(len(scans), *header.shape), spacing=spacing, axes=VOLUME)
    return replace(
        scans[like],
        header=header,
        pixels=pixels,
        valid=valid,
        quantity=common(scan.quantity for scan in scans),
    )


def join_series(headers: Sequence[Header]) -> tuple[Header, list[Volume]]:
    """The header of one 3-D or 4-D image that holds a whole series, and its volumes in order.

    A lone slice beside real volumes, such as a scout, is in none of those returned. Nor is a computed trace.
    """
    series = {header.series.key if header.series else None for header in headers}
    if None in series or len(series) > 1:
        raise FormatError("only the files of one DICOM series join into one NIfTI; give -o a folder")
    volumes = group_volumes(headers)
    if deep := next((volume.slices[0] for volume in volumes if len(volume.slices) > 1), None):
        volumes = [
            volume for volume in volumes if len(volume.slices) > 1 or _coplanar(volume.slices[0], deep)
        ]
    volumes = _in_order(_without_traces(volumes))
    first, *others = map(_volume_header, volumes)
    if not all(_same_grid(first, other) for other in others):
        raise FormatError(
            "the series has a gap, or acquisitions of different size or place, which one NIfTI cannot hold; "
            "give -o a folder"
        )
    members = (header for volume in volumes for header in volume.slices)
    kinds = {(header.dtype, header.series and header.series.rescale) for header in members}
    if len(kinds) > 1 and first.series:
        first = replace(first, series=replace(first.series, rescale=None))
    if others:
        volume = first.shape if first.spatial_ndim == 3 else (1, *first.shape[-2:])
        count = len(volumes) * math.prod(first.shape) // math.prod(volume[-3:])
        infos = [info for each in volumes if (info := each.slices[0].series)]
        role = varying_axis([info.acquisition for info in infos]) if count == len(volumes) else "stack"
        gradients = tuple(g for each in volumes for g in each.slices[0].gradients or (Gradient(),))
        first = replace(
            first,
            shape=(count, *volume[-3:]),
            axes=(role, *VOLUME),
            time_step=volume_step(role, [info.order for info in infos], first.time_step),
            gradients=gradients if len(gradients) == count else (),
        )
    return first, volumes


def _in_order(volumes: list[Volume]) -> list[Volume]:
    """As acquired. Outside diffusion, all volumes of one echo or image type come before those of the next."""
    infos = {id(volume): info for volume in volumes if (info := volume.slices[0].series)}
    volumes = sorted(volumes, key=lambda volume: (infos[id(volume)].order, infos[id(volume)].contrast))
    if len({info.acquisition.diffusion for info in infos.values()}) > 1:
        return volumes
    by_type = defaultdict(list)
    for volume in volumes:
        by_type[infos[id(volume)].acquisition.image_type].append(volume)
    return [
        volume
        for alike in by_type.values()
        for volume in sorted(alike, key=lambda volume: infos[id(volume)].acquisition.echo)
    ]


def _without_traces(volumes: list[Volume]) -> list[Volume]:
    """As dcm2niix does, leave out what the scanner computed, unless no volume has a direction."""
    weightings = [volume.slices[0].gradients for volume in volumes]
    is_trace = [bool(gradients) and all(each.is_trace for each in gradients) for gradients in weightings]
    if not any(is_trace) or not any(each.b_value and each.direction for row in weightings for each in row):
        return volumes
    note = "the isotropic (trace) image that the scanner computed is left out"
    kept = (volume for volume, trace in zip(volumes, is_trace, strict=True) if not trace)
    return [replace(volume, notes=(*volume.notes, note)) for volume in kept]


def _locations(slices: Sequence[_Slice]) -> list[float]:
    normal = unit(slices[0].geometry.along_z)
    return [dot(image.geometry.origin, normal) for image in slices]


def _passes(stack: list[_Slice]) -> list[list[_Slice]]:
    """Split parallel slices into passes that each visit a position at most once, sorted along the normal."""
    stack.sort(key=lambda image: (image.info.order, image.info.instance, image.header.path))
    visits = set(map(len, distinct_locations(_locations(stack))[1]))
    # Where some positions are visited more often than others, ranking the visits would mix the phases.
    parts = _phases(stack) if len(visits) > 1 else [stack]
    return [phase for part in parts for repeat in _repeats(part) for phase in _phases(repeat)]


def _phases(stack: list[_Slice]) -> list[list[_Slice]]:
    """Separate acquisitions whose ranges overlap, such as contrast phases. Each keeps the order of `stack`.

    MR acquires the odd and the even slices of one volume apart, so there the slices must overlap too.
    """
    locations = _locations(stack)
    distinct = distinct_locations(locations)[0]
    step = min((after - before for before, after in pairwise(distinct)), default=math.inf)
    if stack[0].header.modality != "CT" and step >= _OVERLAP * stack[0].info.thickness:
        return [stack]
    clocks = sorted({image.info.order.clock for image in stack})
    starts = [after for before, after in pairwise(clocks) if after - before > _PAUSE]
    numbered: list[Any] = [(image.info.order.acquisition, image.info.protocol) for image in stack]
    for labels in (numbered, [bisect(starts, image.info.order.clock) for image in stack]):
        covered = defaultdict(list)
        for index in sorted(range(len(stack)), key=lambda index: stack[index].info.order):
            covered[labels[index]].append(locations[index])
        phase_of = dict(zip(covered, _number_phases(covered.values()), strict=True))
        if last := max(phase_of.values()):
            phases: list[list[_Slice]] = [[] for _ in range(last + 1)]
            for image, label in zip(stack, labels, strict=True):
                phases[phase_of[label]].append(image)
            return phases
    return [stack]


def _number_phases(acquisitions: Iterable[list[float]]) -> Iterator[int]:
    """Given each acquisition's locations in turn, start a phase at each that returns to a covered range."""
    phase, ranges = 0, list[tuple[float, float]]()
    for locations in acquisitions:
        low, high = min(locations), max(locations)
        if any(min(high, top) - max(low, bottom) > LOCATION_TOLERANCE_MM for bottom, top in ranges):
            phase, ranges = phase + 1, []
        if high > low:
            ranges.append((low, high))
        yield phase


def _repeats(stack: list[_Slice]) -> list[list[_Slice]]:
    """Rank the visits to each position. `stack` is in the order acquired."""
    _, members = distinct_locations(_locations(stack))
    positions = [_distinct(stack[index] for index in sorted(indices)) for indices in members]
    passes = max(map(len, positions))
    # Prefer an attribute that numbers the passes: ranking by order goes wrong when a pass lacks a slice.
    for field in range(len(stack[0].info.order)):
        numbered = defaultdict(list)
        for repeats in positions:
            for image in repeats:
                numbered[image.info.order[field]].append(image)
        distinct = all(len({image.info.order[field] for image in at}) == len(at) for at in positions)
        if len(numbered) == passes and distinct:
            return list(numbered.values())
    return [[repeats[rank] for repeats in positions if rank < len(repeats)] for rank in range(passes)]


def _distinct(repeats: Iterable[_Slice]) -> list[_Slice]:
    """The different images at one position, with the rest noted as their copies."""
    kept: list[_Slice] = []
    for image in repeats:
        twins = (other for other in kept if other.info.order == image.info.order)
        if original := next((other for other in twins if _same_pixels(other.header, image.header)), None):
            original.copies.append(image.header)
        else:
            kept.append(image)
    return kept


def _same_pixels(first: Header, second: Header) -> bool:
    """UIDs do not identify copies: anonymisers repeat them, and a second export may assign new ones."""
    try:
        return filecmp.cmp(first.path, second.path, shallow=False) or np.array_equal(
            read(first.path).pixels, read(second.path).pixels
        )
    except (OSError, FormatError):
        return False  # The damaged one fails, with its reason, when it is read for denoising.


def _split_at_gaps(one_pass: list[_Slice], has_siblings: bool) -> Iterator[Volume]:
    locations = _locations(one_pass)
    ends = [index + 1 for index, gap in enumerate(is_gap(locations)) if gap]
    for start, stop in pairwise([0, *ends, len(one_pass)]):
        run = one_pass[start:stop]
        steps = [f"{locations[end] - locations[end - 1]:.3g} mm" for end in (start, stop) if end in ends]
        notes = [f"series split at a gap or a change of spacing (a step of {steps[0]})"] if steps else []
        if has_siblings and len(one_pass) == 1:
            notes.append("it stacks with no other slice of its series")
        spacing = run[0].header.spacing
        if len(run) > 1:
            step = median(after - before for before, after in pairwise(locations[start:stop]))
            spacing = spacing and (step, *spacing)
            cosine = dot(
                unit(step_between(run[0].geometry.origin, run[-1].geometry.origin)),
                unit(run[0].geometry.along_z),
            )
            if (tilt := math.degrees(math.acos(min(cosine, 1)))) > _MIN_TILT:
                notes.append(f"gantry tilt of {tilt:.1f} degrees; slices are not resampled")
        copies = tuple((copy, index) for index, image in enumerate(run) for copy in image.copies)
        yield Volume(tuple(image.header for image in run), spacing, copies, tuple(notes))


def _volume_header(volume: Volume) -> Header:
    first = volume.slices[0]
    geometries = [header.geometry for header in volume.slices if header.geometry]
    if len(geometries) < 2:
        return first
    start = geometries[0].origin
    step = step_between(start, geometries[-1].origin, len(geometries) - 1)
    expected = np.add(start, np.outer(range(len(geometries)), step))
    error = np.linalg.norm(expected - [geometry.origin for geometry in geometries], axis=1).max()
    if error > _POSITION_TOLERANCE * math.hypot(*step):
        raise FormatError("the slices are unevenly spaced, which one NIfTI cannot hold; give -o a folder")
    return replace(
        first,
        shape=(len(geometries), *first.shape),
        spacing=volume.spacing,
        axes=VOLUME,
        geometry=replace(geometries[0], along_z=step),
    )


def _coplanar(first: Header, second: Header) -> bool:
    if not first.geometry or not second.geometry or first.shape[-2:] != second.shape[-2:]:
        return False
    one, other = first.geometry, second.geometry
    return same_direction((*one.along_x, *one.along_y), (*other.along_x, *other.along_y))


def _same_grid(first: Header, second: Header) -> bool:
    if (first.shape, first.channels) != (second.shape, second.channels):
        return False
    if not first.geometry or not second.geometry:
        return first.geometry == second.geometry
    apart = math.dist(first.geometry.origin, second.geometry.origin)
    return _coplanar(first, second) and apart <= _POSITION_TOLERANCE * math.hypot(*first.geometry.along_z)
