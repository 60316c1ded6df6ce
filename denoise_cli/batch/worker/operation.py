"""What a command does to one input's pixels."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.batch.model.job import InputFile, Series
from denoise_cli.batch.model.options import ADD_NOISE, AUTO, ProcessingOptions, chosen_options
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.system.paths import content_digest, with_slashes
from denoise_cli.batch.worker.load import (
    Sample,
    put_back,
)
from denoise_cli.batch.worker.neighbours import with_adjacent_slices, with_adjacent_volumes
from denoise_cli.batch.worker.series import auto_choice, noise_by_volume, shared_noise, shared_pattern
from denoise_cli.batch.worker.slice_spacing import file_obstacle, series_obstacle
from denoise_cli.batch.worker.stacking import split, stacked
from denoise_cli.engine.catalog import FRAME_BY_FRAME, METHODS, NEIGHBOURS, Choice
from denoise_cli.engine.image import Image
from denoise_cli.engine.mr_runs import denoise_run, has_phase
from denoise_cli.engine.noise.model import NoiseKind
from denoise_cli.engine.pipeline import denoise
from denoise_cli.engine.result import NO_PIXELS, Result
from denoise_cli.engine.runtime import compile_ahead, progress
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import Header, Provenance, Scan

_PLAIN_STACK = f"{FRAME_BY_FRAME}: --axes TYX or ZYX would gain more, if the stack is one of time or depth"


class Operation:
    """A denoising method, simulated noise, or for `evaluate` nothing."""

    def __init__(
        self,
        options: ProcessingOptions,
        method: str,
        notes: tuple[str, ...] = (),
        series: Series | None = None,
    ) -> None:
        self.options, self.method, self.notes = options, method, notes
        self.scale = options.scale(method)
        self._settings = options.settings.get(method)
        self.dimensions = METHODS[method].dimensions if self._settings else 2
        self._series, self._kinds = series, dict[int, NoiseKind | None]()
        self._name, self._noised = "", 0
        compile_ahead.expect(method, self._settings.preset if self._settings else "standard")

    @classmethod
    def choose(
        cls,
        options: ProcessingOptions,
        first: Sample,
        whole: Header | None = None,
        series: Series | None = None,
        image: Image | None = None,
    ) -> "Operation":
        """The command's operation. For `auto`, the first sample and the header of the whole decide.

        For a file that is not held whole, its `image` stands in for the sample's pixels.
        """
        if options.command != AUTO:
            return cls(options, options.command, (), series)
        choice = auto_choice(options, first, whole or first.scan.header, series, image)
        return cls.of_choice(options, choice, series)

    @classmethod
    def of_choice(
        cls, options: ProcessingOptions, choice: Choice, series: Series | None = None
    ) -> "Operation":
        """What `auto` runs once it has chosen a method."""
        if choice.method not in options.settings:
            raise InputError(f"{choice.method} fits it, but does not take that --noise; leave the option out")
        if choice.is_guess and "repair" in (settings := options.settings[choice.method]).parameters:
            harmless = replace(
                settings, parameters={**settings.parameters, "repair": False, "destripe": False}
            )
            options = replace(options, settings={**options.settings, choice.method: harmless})
        return cls(options, choice.method, (choice.reason,), series)

    @property
    def settings(self) -> Settings:
        """Of a denoising method."""
        assert self._settings is not None
        return self._settings

    def needs_extent(self, sample: Sample) -> bool:
        """Whether the metrics take their range from the values of the reference."""
        return not (self.scale.data_range or self.scale.window or sample.eight_bit)

    def provenance(self, source: InputFile) -> Provenance:
        options, settings = self.options, self._settings
        chosen = (
            {"preset": settings.preset} | chosen_options(settings) if settings else {**options.simulation}
        )
        # The slices of a series must share their options, though each has a mask of its own.
        for role in ("mask", "sigma_map", "phase"):
            if path := getattr(source, role):
                is_folder = role in options.partner_folders
                chosen[role] = "by-image" if is_folder else content_digest([options.locate(path)])[:12]
        return Provenance(self.method, chosen)

    def apply(
        self,
        samples: Iterable[Sample],
        whole: Header,
        share: float = 1.0,
        *,
        slices: Sequence[Header] = (),
        light: bool = False,
    ) -> Iterator[tuple[Sample, Result]]:
        """Each sample with its result. They are the parts of the file or of the files that `whole` describes.

        They are stacked if the method needs more than one. `share` is theirs of the job's work. `slices`
        has the header of each, if they are the files of a volume. If `light`, samples that are stacked come
        back emptied, for the caller to read again and to make their results `storable`.
        """
        first = next(samples := iter(samples))
        are_slices, count = first.scan.header.is_slice and not whole.is_slice, whole.parts
        samples = put_back(first, samples)
        del first
        if self._settings and (self.dimensions == 4 or (self.dimensions == 3 and are_slices)):
            members, image = stacked(self.options, samples, whole, light=light)
            with progress.part(share):
                (result,) = self.apply_to_run([image])
            del image
            for sample, own in zip(members, split(members, result), strict=True):
                yield sample, own if light else self.storable(sample.scan, own)
            return
        note = None
        if are_slices:
            count = len(slices)
            if self._settings and self._settings.across_slices:
                note = series_obstacle(slices)
                samples = samples if note else with_adjacent_slices(samples)
        elif whole.parts > 1 and "time" in whole.axes and self._settings and self._settings.across_frames:
            samples = with_adjacent_volumes(samples, whole, NEIGHBOURS[self._settings.preset])
        for part, sample in enumerate(samples):
            with progress.part(share / count):
                result = self.apply_to(sample, part).noted(note)
            yield sample, self.storable(sample.scan, result)
            del sample, result

    def apply_to_run(self, echoes: Sequence[Image]) -> list[Result]:
        return denoise_run(echoes, self.settings, noise_map=self.options.noise_map, judge=True)

    def refuse_complex(self, header: Header) -> None:
        if header.is_complex and self.dimensions < 3:
            raise InputError(f"{self.method} takes no complex data; use nlm3d or mp-pca")

    def settings_for(self, scan: Scan, stack: tuple[int, ...]) -> tuple[Settings, str | None]:
        """For a scan whose axes before y and x have these lengths, with a note if it gets no neighbours."""
        settings = self.settings
        if note := file_obstacle(scan, stack) if settings.across_slices else None:
            return replace(settings, parameters={**settings.parameters, "across_slices": False}), note
        is_plain = stack[-1:] > (1,) and scan.axes[len(stack) - 1] == "stack" and self.dimensions == 2
        return settings, _PLAIN_STACK * (is_plain and settings.across_frames)

    def storable(self, scan: Scan, result: Result) -> Result:
        """Plain rounding would turn a mean of under half a count into none."""
        if result.pixels is NO_PIXELS:
            return replace(result, pixels=scan.pixels)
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
        from denoise_cli.engine.stages.sparse_counts import rounded_with_total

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
        return replace(result, pixels=rounded.astype(pixels.dtype)).noted(note)

    def apply_to(self, sample: Sample, part: int = 0) -> Result:
        """`part` is the number of the sample within its file."""
        scan, settings = sample.scan, self._settings
        if self.method == ADD_NOISE:
            return self._add_noise(sample)
        if settings is None:
            return Result(scan.pixels)
        if has_phase(image := sample.image()):
            self.refuse_complex(scan.header)
            return self.apply_to_run([image])[0]
        settings, note = self.settings_for(scan, scan.stack)
        if scan.header.parts == 1:
            shared = shared_noise(self.options, settings, self._series)
        else:
            self._kinds = self._kinds or noise_by_volume(self.options, settings, sample)
            shared = self._kinds[part]
        image = replace(image, pattern=shared_pattern(self.options, settings, self._series))
        result = denoise(image, settings, shared, noise_map=self.options.noise_map, judge=True)
        return result.noted(note)

    def _add_noise(self, sample: Sample) -> Result:
        from denoise_cli.engine.noise.simulate import Recipe, add_noise

        scan, amounts = sample.scan, dict(self.options.simulation)
        # The seed holds the first file's name and a count of samples, so no two get the same noise.
        self._name = self._name or sample.source.name
        self._noised += 1
        name = int.from_bytes(hashlib.sha256(os.fsencode(with_slashes(self._name))).digest()[:8])
        seed = [amounts.pop("seed"), name, self._noised]
        recipe = Recipe(amounts.pop("noise"), **amounts)
        noisy = add_noise(scan.pixels, recipe, seed=seed, mask=sample.mask, channel_axis=scan.channel_axis)
        return Result(noisy, recipe.sigma)
