"""What a command does to one input's pixels."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ADD_NOISE, AUTO, ProcessingOptions, chosen_options
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.system.paths import content_digest, with_slashes
from denoise_cli.batch.worker.across_slices import neighbours_of, with_adjacent
from denoise_cli.batch.worker.load import (
    ULTRASOUND_METHOD,
    Sample,
    SampleGroup,
    load_samples,
    put_back,
    spatial_shape,
    with_partners,
)
from denoise_cli.batch.worker.volume_series import apply_to_series, group_series, mr_volumes
from denoise_cli.engine.apply import denoise
from denoise_cli.engine.catalog import METHODS, SERIES_METHOD
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.engine.runtime import compile_ahead, progress
from denoise_cli.formats import Array, Header, Provenance, Scan, keep_tissue

if TYPE_CHECKING:
    from denoise_cli.engine.auto_select import Choice, MethodSelector


def method_selector(sample: Sample) -> "MethodSelector":
    from denoise_cli.engine.auto_select import MethodSelector

    scan = sample.scan
    return MethodSelector(
        scan.pixels,
        mask=scan.valid,
        spacing=scan.spacing,
        channel_axis=scan.channel_axis,
        modality=scan.modality,
        volume=scan.header.is_tomographic,
        quantity=scan.quantity,
    )


def auto_choice(options: ProcessingOptions, selector: "MethodSelector", header: Header) -> "Choice":
    """`selector` has seen one image or volume, and `header` describes all of them."""
    choice = selector.choice
    if (volumes := mr_volumes(options, header)) and choice.method != "ct-mixture":
        return replace(choice, method=SERIES_METHOD, reason=f"a series of {volumes} volumes")
    return choice


class Operation:
    """A denoising method, simulated noise, or for `evaluate` nothing."""

    def __init__(self, options: ProcessingOptions, method: str, notes: tuple[str, ...] = ()) -> None:
        self.options, self.method, self.notes = options, method, notes
        self.scale = options.scale(method)
        self._settings = options.settings.get(method)
        self._dimensions = METHODS[method].dimensions if self._settings else 2
        self._name, self._noised = "", 0
        compile_ahead.expect(method, self._settings.preset if self._settings else "standard")

    @classmethod
    def choose(cls, options: ProcessingOptions, first: Sample, whole: Header | None = None) -> "Operation":
        """The command's operation. For `auto`, the first sample and the header of the whole decide."""
        if options.command != AUTO:
            return cls(options, options.command)
        choice = auto_choice(options, method_selector(first), whole or first.scan.header)
        if choice.method not in options.settings:
            raise InputError(f"{choice.method} fits it, but does not take that --noise; leave the option out")
        return cls(options, choice.method, (choice.reason,))

    def provenance(self, source: InputFile) -> Provenance:
        options, settings = self.options, self._settings
        chosen = (
            {"preset": settings.preset} | chosen_options(settings) if settings else {**options.simulation}
        )
        if source.mask:  # The slices of a series must share their options, though each has its own mask.
            mask = options.locate(source.mask)
            chosen["mask"] = "by-image" if options.mask_folder else content_digest([mask])[:12]
        return Provenance(self.method, chosen)

    def apply(self, group: SampleGroup) -> Iterator[DenoiseResult]:
        """A result for each of the group's samples. A 2-D operation takes them one by one."""
        results = self._results(group)
        for sample in group.samples:
            yield self._storable(sample.scan, next(results))

    def _storable(self, scan: Scan, result: DenoiseResult) -> DenoiseResult:
        """Plain rounding would turn a mean of under half a count into none."""
        storage = scan.storage
        if (
            result.no_counts is None
            or self.options.float32
            or storage.dtype.kind == "f"
            or storage.table is not None
        ):
            return result
        if np.array_equal(result.pixels, scan.pixels):
            return result
        from denoise_cli.engine.content.sparse_counts import rounded_with_total

        pixels = result.pixels
        steps, zero = (
            np.subtract(values, storage.intercept) / storage.slope for values in (pixels, result.no_counts)
        )
        if scan.channel_axis is None:
            steps = rounded_with_total(steps, zero)
        else:
            steps = np.moveaxis(rounded_with_total(np.moveaxis(steps, -1, 0), zero), 0, -1)
        rounded = np.where(pixels == scan.pixels, pixels, steps * storage.slope + storage.intercept)
        note = "sparse counts are rounded so as to keep their total; --dtype float32 keeps the fractions"
        return _noted(replace(result, pixels=rounded.astype(pixels.dtype)), note)

    def _results(self, group: SampleGroup) -> Iterator[DenoiseResult]:
        if self._settings and self.method == SERIES_METHOD:
            yield from apply_to_series(group, self._settings, noise_map=self.options.noise_map)
        elif self._dimensions == 2 or len(group.samples) == 1:
            across = self._settings and self._settings.across_slices and len(group.samples) > 1
            for sample, note in with_adjacent(group.samples) if across else zip(group.samples, repeat(None)):
                with progress.part(1 / len(group.samples)):
                    result = self.apply_to(sample)
                yield _noted(result, note)
        else:
            result = self.apply_to(group.whole)
            for index, pixels in enumerate(result.pixels):
                sigma_map = None if result.sigma_map is None else result.sigma_map[index]
                yield replace(result, pixels=pixels, sigma_map=sigma_map)

    def apply_to(self, sample: Sample) -> DenoiseResult:
        scan = sample.scan
        if self.method == ADD_NOISE:
            return self._add_noise(sample)
        if self._settings is None:
            return DenoiseResult(scan.pixels)
        if self._dimensions == 3 and scan.stack and scan.axes[len(scan.stack) - 1] not in ("space", "stack"):
            return self._as_single_slices(sample)
        axes = min(len(spatial_shape(scan)), self._dimensions)
        neighbours, note = neighbours_of(sample) if self._settings.across_slices else (None, None)
        result = denoise(
            scan.pixels,
            replace(self._settings, quantity=scan.quantity),
            mask=sample.mask,
            valid=scan.valid,
            spacing=scan.spacing[-axes:] if scan.spacing and len(scan.spacing) >= axes else None,
            channel_axis=scan.channel_axis,
            modality=scan.modality,
            noise_map=self.options.noise_map,
            neighbours=neighbours,
            judge=True,
        )
        return _noted(result, note)

    def _as_single_slices(self, sample: Sample) -> DenoiseResult:
        """Time points, echoes and channels are not depth: each image is a volume of one slice."""
        scan, depth = sample.scan, len(sample.scan.stack)

        def deepened(array: Array | None) -> Any:
            return None if array is None else np.expand_dims(array, depth)

        spacing = scan.spacing and (scan.spacing[-2], *scan.spacing[-2:])
        header = replace(scan.header, axes=(*scan.header.axes, "space"), spacing=spacing)
        slices = replace(scan, header=header, pixels=deepened(scan.pixels), valid=deepened(scan.valid))
        result = self.apply_to(sample._replace(scan=slices, mask=deepened(sample.mask)))
        sigma_map = None if result.sigma_map is None else result.sigma_map.squeeze(depth)
        return replace(result, pixels=result.pixels.squeeze(depth), sigma_map=sigma_map)

    def _add_noise(self, sample: Sample) -> DenoiseResult:
        from denoise_cli.engine.noise.simulate import Recipe, add_noise

        scan, amounts = sample.scan, dict(self.options.simulation)
        # The seed holds the first file's name and a count of samples, so no two get the same noise.
        self._name = self._name or sample.source.name
        self._noised += 1
        name = int.from_bytes(hashlib.sha256(os.fsencode(with_slashes(self._name))).digest()[:8])
        seed = [amounts.pop("seed"), name, self._noised]
        recipe = Recipe(amounts.pop("noise"), **amounts)
        noisy = add_noise(scan.pixels, recipe, seed=seed, mask=sample.mask, channel_axis=scan.channel_axis)
        return DenoiseResult(noisy, recipe.sigma)


def _noted(result: DenoiseResult, note: str | None) -> DenoiseResult:
    return replace(result, notes=(*result.notes, note)) if note else result


def open_file(
    options: ProcessingOptions, source: InputFile
) -> tuple[Operation, Header, Iterator[SampleGroup]]:
    """A file's operation and header, and its images or volumes as groups of one, or as one series."""
    samples = load_samples(options, source, options.command)
    first = next(samples)
    operation, header = Operation.choose(options, first), first.scan.header
    samples = put_back(first, samples)
    if operation.method == SERIES_METHOD:
        return operation, header, iter([group_series(options, samples, header)])
    # A picture that `auto` has only now found to be ultrasound: its colour flow is to be left alone.
    unrecognised = options.command == AUTO and header.modality != "US" and first.scan.channel_axis is not None
    if unrecognised and operation.method == ULTRASOUND_METHOD:
        samples = with_partners(options, source, (keep_tissue(sample.scan) for sample in samples))
    return operation, header, (SampleGroup([sample], sample, 1 / header.parts) for sample in samples)
