"""Read the inputs of `denoise profile` as whole scans, and measure their noise."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile, RunListener
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.planning.frames import natural_order
from denoise_cli.batch.planning.pairing import ReferenceAndMaskMatcher
from denoise_cli.batch.system.errors import InputError, RunError, cause
from denoise_cli.batch.worker.load import Sample, load_samples
from denoise_cli.engine import profiling
from denoise_cli.engine.catalog import PHASE, PLANE, VOLUME, spread_over
from denoise_cli.engine.image import Image
from denoise_cli.engine.profile import Profile
from denoise_cli.engine.profile_file import is_modality
from denoise_cli.formats import FormatError, Header, NotAnImage

_MOST_SCANS = 100  # Of a folder. More make a profile no better.
_MOST_VOLUMES = 24  # Of one file.
_MOST_REPEATED_PIXELS = 1 << 28  # All repeats are in memory at once. The first two are always read.

_Scan = list[tuple[InputFile, Header]]  # One file, or the slices of a volume.


def measure_profile(
    run: RunOptions, options: ProcessingOptions, repeats: bool, listener: RunListener
) -> Profile:
    """Raises RunError, with the path of the input that it is about."""
    scans = _scans(run, options, listener)
    first, header = scans[0][0]
    for source, other in (scan[0] for scan in scans):
        if other.modality != header.modality:
            raise RunError(
                f"{source.path}: its modality is not that of {first.path}; profile one device at a time"
            )
    try:
        if repeats:
            count = _MOST_REPEATED_PIXELS // (len(scans[0]) * int(np.prod(header.shape)))
            profile = profiling.from_repeats(
                [noisy for noisy, _ in _read(options, scans[: max(count, 2)], True)]
            )
        else:
            pairs = _read(options, sorted(spread_over(scans, _MOST_SCANS), key=scans.index), False)
            profile = (
                profiling.from_twins(pairs)
                if run.reference
                else profiling.from_estimates(n for n, _ in pairs)
            )
    except profiling.Unmeasurable as error:
        raise RunError(f"{run.inputs[0]}: {error}") from None
    return profile if is_modality(profile.modality) else replace(profile, modality=None)


def _scans(run: RunOptions, options: ProcessingOptions, listener: RunListener) -> list[_Scan]:
    found = find(run.inputs, run.read, run.written)
    sources = sorted(found, key=lambda source: (os.path.dirname(source.key), natural_order(source)))
    matcher, images = ReferenceAndMaskMatcher(run, sources), {}
    for source in sources:
        if source.problem and source.problem[0] == SKIPPED:
            continue
        try:
            if source.problem:
                raise InputError(source.problem[1])
            header = options.probe(source.path)
            matcher.attach(source)
        except (FormatError, InputError, OSError) as error:
            if isinstance(error, NotAnImage) and not source.named:
                continue
            raise RunError(f"{source.path}: {cause(error)}") from error
        images[header.path] = source, header
    if not images:
        raise RunError(f"{run.inputs[0]}: holds no images")
    order = {path: at for at, path in enumerate(images)}
    volumes = formats.group_volumes(header for _, header in images.values())
    volumes.sort(key=lambda volume: min(order[header.path] for header in volume.slices))
    if copies := sum(len(volume.copies) for volume in volumes):
        listener.note(f"{copies} of the files are copies of others, and were left out")
    return [[images[header.path] for header in volume.slices] for volume in volumes]


def _read(
    options: ProcessingOptions, scans: Sequence[_Scan], same_shape: bool
) -> Iterator[tuple[Image, Image]]:
    """Each scan and its reference."""
    first: tuple[str, tuple[int, ...]] | None = None
    for scan in scans:
        samples = [sample for source, header in scan for sample in _samples(options, source, header)]
        path = samples[0].source.path
        if len({sample.scan.pixels.shape for sample in samples}) > 1:
            raise RunError(f"{path}: its series mixes grey and colour images")
        noisy, clean = (_joined(samples, len(scan) > 1, reference) for reference in (False, True))
        first = first or (path, noisy.pixels.shape)
        if len(noisy.pixels) != first[1][0]:
            raise RunError(f"{path}: it has another number of colour channels than {first[0]}")
        if same_shape and noisy.pixels.shape != first[1]:
            theirs, ours = (
                "x".join(map(str, shape[1:])).removeprefix("1x") for shape in (first[1], noisy.pixels.shape)
            )
            raise RunError(f"{path}: its shape is {ours}, but its repeat {first[0]} has {theirs}")
        yield noisy, clean


def _samples(options: ProcessingOptions, source: InputFile, header: Header) -> list[Sample]:
    try:
        samples = [s for _, s in zip(range(_MOST_VOLUMES), load_samples(options, source), strict=False)]
    except (FormatError, InputError, OSError) as error:
        raise RunError(f"{source.path}: {cause(error)}") from error
    if samples[0].scan.quantity == PHASE or header.is_complex:
        raise RunError(f"{source.path}: an MR profile is measured on magnitudes, and this is not one")
    return samples


def _joined(samples: Sequence[Sample], are_slices: bool, reference: bool) -> Image:
    scan = samples[0].scan
    pixels = np.stack([sample.reference if reference else sample.scan.pixels for sample in samples])
    shape = pixels.shape[1 : None if scan.channel_axis is None else -1]
    masks = [sample.metric_mask if reference else sample.mask for sample in samples]
    valid = np.stack([np.ones(shape, bool) if mask is None else mask for mask in masks])
    axes = VOLUME if are_slices or scan.spatial_ndim == 3 else PLANE
    return Image.of(
        pixels, axes, channel_axis=scan.channel_axis, valid=valid,
        spacing=None if are_slices else scan.spacing, modality=scan.modality, quantity=scan.quantity,
    )  # fmt: skip
