"""Stack the files of a volume or a series into one image, and cut its result up again."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import Sample, image_of, spatial_shape
from denoise_cli.engine.catalog import FEWEST_VOLUMES, PHASE
from denoise_cli.engine.image import Image
from denoise_cli.engine.result import NO_PIXELS, WRAPPED, Removal, Result
from denoise_cli.engine.runtime import spill
from denoise_cli.formats import FormatError, Header, Volume
from denoise_cli.formats.axes import VOLUME
from denoise_cli.formats.geometry import same_direction, unit
from denoise_cli.formats.quantity import common
from denoise_cli.formats.reading import check_size
from denoise_cli.formats.registry import FORMATS

# Volumes are of one place if they start within this share of a voxel, as after prospective motion correction.
_PLACE_TOLERANCE, _TURN_TOLERANCE = 1.0, 0.05


def mr_volumes(header: Header) -> int:
    """The number of volumes, if `auto` should take this as an MR series; else 0.

    NIfTI and its like name no modality, and nearly all their series are MR.
    """
    roles, count = header.axes[: -header.spatial_ndim], math.prod(header.shape[: -header.spatial_ndim])
    of_volumes = FORMATS[header.format].affine
    # Frames of unknown relation may be slices, unless the format has an axis of its own for those.
    repeats = header.spatial_ndim == 3 or header.format == "nifti" or "stack" not in roles
    is_mr = header.modality == "MR" or (header.modality is None and of_volumes)
    grey = (header.channels == 1 or header.is_complex) and "channel" not in roles
    return count if is_mr and repeats and grey and count >= FEWEST_VOLUMES else 0


def fits_whole(options: ProcessingOptions, header: Header) -> bool:
    """Whether a series is within the limit. One that is read in boxes, or file by file, may be larger."""
    in_parts = header.streamed or header.series is not None
    return math.prod(header.shape) <= (
        options.max_pixels or (formats.MAX_STREAMED_PIXELS if in_parts else formats.MAX_PIXELS)
    )


def volumes_of(job: Job, paths: Sequence[Path], header_of: Callable[[Path], Header]) -> list[Volume]:
    """The planner's volume. The paths are grouped here only if it has none, or has lost a slice since."""
    planned = job.volume
    if planned and len(planned.slices) + len(planned.copies) == len(paths):
        return [planned]
    notes = planned.notes if planned else ()
    return [
        replace(volume, notes=notes + volume.notes) for volume in formats.group_volumes(map(header_of, paths))
    ]


def alike_volumes(volumes: Iterable[Volume]) -> list[list[Volume]]:
    """The volumes of one DICOM series that share a grid and an image type, each set in the order acquired."""
    sets: list[list[Volume]] = []
    for volume in sorted(volumes, key=_order):
        for others in sets:
            if _alike(others[-1], volume):
                others.append(volume)
                break
        else:
            sets.append([volume])
    return sets


def series_header(volumes: Sequence[Volume]) -> Header:
    """Describes alike volumes as one image. It is not for writing."""
    first = volumes[0].slices[0]
    if len(volumes) == 1 and len(volumes[0].slices) == 1:
        return first
    grid = (len(volumes[0].slices) * math.prod(first.shape[:-2]), *first.shape[-2:])
    return replace(first, shape=(len(volumes), *grid), axes=("stack", *VOLUME), spacing=volumes[0].spacing)


def _order(volume: Volume) -> tuple[object, ...]:
    info = volume.slices[0].series
    return (info.order, info.contrast, info.instance) if info else ()


def _alike(first: Volume, second: Volume) -> bool:
    one, other = first.slices[0], second.slices[0]
    if not (one.series and other.series and one.geometry and other.geometry):
        return False
    if one.shape[: -one.spatial_ndim]:  # The file is a series by itself.
        return False
    here, there = one.geometry, other.geometry
    return (
        (len(first.slices), one.shape, one.channels) == (len(second.slices), other.shape, other.channels)
        and one.series.acquisition.image_type == other.series.acquisition.image_type
        and same_direction(first.spacing or (), second.spacing or ())
        and math.dist(here.origin, there.origin) < _PLACE_TOLERANCE * math.hypot(*here.along_x)
        and math.dist(unit(here.along_x), unit(there.along_x)) < _TURN_TOLERANCE
        and math.dist(unit(here.along_y), unit(there.along_y)) < _TURN_TOLERANCE
    )


def stacked(
    options: ProcessingOptions, samples: Iterable[Sample], header: Header, *, light: bool = False
) -> tuple[list[Sample], Image]:
    """`samples` fill `header.shape` in order. They become views of the image, which has four axes.

    If `light`, they are emptied instead, and must be read again to be written.
    """
    check_size(
        header.shape, options.max_pixels or (formats.MAX_STREAMED_PIXELS if light else formats.MAX_PIXELS)
    )
    grid = (1, *header.shape[-header.spatial_ndim :])[-3:]
    shape = (math.prod(header.shape) // math.prod(grid), *grid)
    members: list[Sample] = []
    maps: dict[str, formats.Array] = {}
    for at, sample in enumerate(samples):
        scan = sample.scan
        if not members:
            count = math.prod(shape) // math.prod(spatial_shape(scan))
            pixels = (
                scan.pixels[np.newaxis]
                if count == 1
                else spill.zeros((count, *scan.pixels.shape), scan.pixels.dtype)
            )
        if scan.pixels.shape != pixels.shape[1:]:
            raise FormatError("its series mixes grey and colour images; denoise them with a 2-D method")
        if count > 1:
            pixels[at] = scan.pixels
            if scan.pixels.dtype == pixels.dtype:
                sample = _with_pixels(sample, pixels[at])
        mask = None if sample.mask is scan.valid else sample.mask
        own = {"valid": scan.valid, "mask": mask, "sigma_map": sample.sigma_map, "phase": sample.phase}
        for name, values in own.items():
            if values is not None and name not in maps:
                maps[name] = spill.zeros((count, *values.shape), values.dtype)
                maps[name][...] = values.dtype == bool
            if values is not None:
                maps[name][at] = values
        members.append(sample.emptied() if light else sample._replace(sigma_map=None, phase=None))

    known = {name: values.reshape(shape) for name, values in maps.items()}
    middle = members[len(members) // 2].scan
    pixels = pixels.reshape(*shape, *pixels.shape[-1:] * (middle.channel_axis is not None))
    quantity = common(member.scan.quantity for member in members)
    whole = replace(header, axes=("stack", *VOLUME))
    scan = replace(middle, header=whole, pixels=pixels, valid=known.pop("valid", None), quantity=quantity)
    if middle.header.parts > 1 and not light:
        extent = scored_extent(members)
        members = [member._replace(extent=extent) for member in members]
    return members, image_of(scan, **known)


def split(samples: Sequence[Sample], result: Result) -> Iterator[Result]:
    """Each sample's part of the result of their stack: all of it, a volume or a slice.

    That of a phase has no pixels, since its sample may have been emptied. `Operation.storable` adds them.
    """
    volumes, count = len(result.pixels), len(samples)
    for index, sample in enumerate(samples):
        if sample.scan.quantity == PHASE:  # In one file with its magnitudes.
            yield Result(NO_PIXELS, notes=(WRAPPED,), removal=Removal())
            continue
        part = () if count == 1 else (index,) if count == volumes else divmod(index, count // volumes)
        shape = sample.scan.pixels.shape
        sigma_map, rank_map = (
            None if whole is None else whole[part].reshape(shape)
            for whole in (result.sigma_map, result.rank_map)
        )
        yield replace(
            result, pixels=result.pixels[part].reshape(shape), sigma_map=sigma_map, rank_map=rank_map
        )


def _with_pixels(sample: Sample, pixels: formats.Array) -> Sample:
    """Frees the sample's own copy."""
    scan = sample.scan
    stored = (
        pixels
        if scan.stored.shape == pixels.shape and np.may_share_memory(scan.stored, scan.pixels)
        else scan.stored
    )
    reference = pixels if sample.reference is scan.pixels else sample.reference
    return sample._replace(scan=replace(scan, pixels=pixels, stored=stored), reference=reference)


def scored_extent(samples: Iterable[Sample]) -> tuple[float, float] | None:
    """The range of the references, where they are scored."""
    scored = (s.reference if s.metric_mask is None else s.reference[s.metric_mask] for s in samples)
    ends = [float(end) for values in scored if values.size for end in (values.min(), values.max())]
    return (min(ends), max(ends)) if ends else None
