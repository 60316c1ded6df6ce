"""Hold all the volumes of a series as one array, for the method that works across them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import Sample, SampleGroup, spatial_shape
from denoise_cli.engine.catalog import FEWEST_VOLUMES, PHASE
from denoise_cli.engine.data.image import WRAPPED, DenoiseResult, Mask, Removal
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import FormatError, Header, Volume
from denoise_cli.formats.axes import VOLUME
from denoise_cli.formats.geometry import same_direction, unit
from denoise_cli.formats.quantity import common
from denoise_cli.formats.reading import check_size
from denoise_cli.formats.registry import FORMATS

# Volumes are of one place if they start within this share of a voxel, as after prospective motion correction.
_PLACE_TOLERANCE, _TURN_TOLERANCE = 1.0, 0.05


def mr_volumes(options: ProcessingOptions, header: Header) -> int:
    """The number of volumes, if `auto` should take this as an MR series; else 0.

    NIfTI and its like name no modality, and nearly all their series are MR.
    """
    roles, count = header.axes[: -header.spatial_ndim], math.prod(header.shape[: -header.spatial_ndim])
    of_volumes = FORMATS[header.format].affine
    # Frames of unknown relation may be slices, unless the format has an axis of its own for those.
    repeats = header.spatial_ndim == 3 or header.format == "nifti" or "stack" not in roles
    is_mr = header.modality == "MR" or (header.modality is None and of_volumes)
    fits = math.prod(header.shape) <= (options.max_pixels or formats.MAX_PIXELS)
    grey = header.channels == 1 and "channel" not in roles
    return count if is_mr and repeats and grey and fits and count >= FEWEST_VOLUMES else 0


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


def group_series(
    options: ProcessingOptions, samples: Iterable[Sample], header: Header, share: float = 1.0
) -> SampleGroup:
    """`samples` fill `header.shape` in order. They become views of `whole`, which has four axes."""
    check_size(header.shape, options.max_pixels or formats.MAX_PIXELS)
    grid = (1, *header.shape[-header.spatial_ndim :])[-3:]
    shape = (math.prod(header.shape) // math.prod(grid), *grid)
    members: list[Sample] = []
    for sample in samples:
        scan = sample.scan
        if not members:
            count = math.prod(shape) // math.prod(spatial_shape(scan))
            pixels = (
                scan.pixels[np.newaxis]
                if count == 1
                else np.empty_like(scan.pixels, shape=(count, *scan.pixels.shape), order="C")
            )
        if scan.pixels.shape != pixels.shape[1:]:
            raise FormatError("its series mixes grey and colour images; denoise them with a 2-D method")
        if count > 1:
            pixels[len(members)] = scan.pixels
            if scan.pixels.dtype == pixels.dtype:
                sample = _with_pixels(sample, pixels[len(members)])
        members.append(sample)

    middle = members[len(members) // 2]
    valid = _stacked([member.scan.valid for member in members], shape)
    own_masks = any(member.mask is not member.scan.valid for member in members)
    mask = _stacked([member.mask for member in members], shape) if own_masks else valid
    pixels = pixels.reshape(*shape, *pixels.shape[-1:] * (middle.scan.channel_axis is not None))
    quantity = common(member.scan.quantity for member in members)
    scan = replace(middle.scan, header=header, pixels=pixels, valid=valid, quantity=quantity)
    if middle.scan.header.parts > 1:
        extent = _extent(members)
        members = [member._replace(extent=extent) for member in members]
    return SampleGroup(members, Sample(middle.source, scan, mask, pixels, mask, False), share)


def apply_to_series(group: SampleGroup, settings: Settings, *, noise_map: bool) -> Iterator[DenoiseResult]:
    """Each sample's part of the whole's result: all of it, a volume or a slice."""
    from denoise_cli.engine.apply_series import denoise_series

    scan = group.whole.scan
    result = denoise_series(
        scan.pixels,
        replace(settings, quantity=scan.quantity),
        mask=None if group.whole.mask is scan.valid else group.whole.mask,
        valid=scan.valid,
        spacing=scan.spacing and (scan.spacing[0], *scan.spacing)[-3:],
        channel_axis=scan.channel_axis,
        modality=scan.modality,
        noise_map=noise_map,
        judge=True,
    )
    volumes, count = len(result.pixels), len(group.samples)
    for index, sample in enumerate(group.samples):
        if sample.scan.quantity == PHASE:  # In one file with its magnitudes.
            yield DenoiseResult(sample.scan.pixels, notes=(WRAPPED,), removal=Removal())
            continue
        part = () if count == 1 else (index,) if count == volumes else divmod(index, count // volumes)
        shape = sample.scan.pixels.shape
        sigma_map = None if result.sigma_map is None else result.sigma_map[part].reshape(shape)
        yield replace(result, pixels=result.pixels[part].reshape(shape), sigma_map=sigma_map)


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


def _stacked(masks: Sequence[Mask | None], shape: tuple[int, ...]) -> Mask | None:
    if (like := next((mask for mask in masks if mask is not None), None)) is None:
        return None
    everything = np.ones_like(like)
    return np.stack([everything if mask is None else mask for mask in masks]).reshape(shape)


def _extent(samples: Sequence[Sample]) -> tuple[float, float] | None:
    scored = (s.reference if s.metric_mask is None else s.reference[s.metric_mask] for s in samples)
    ends = [float(end) for values in scored if values.size for end in (values.min(), values.max())]
    return (min(ends), max(ends)) if ends else None
