"""`compare`: every fitting method and classic filter on one input, scored as if each had been written."""

import math
import time
from dataclasses import replace

import numpy as np

from denoise_cli.batch.model.job import FileResult, RunListener
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions
from denoise_cli.batch.model.result_row import FAILED, Row
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.planning.pairing import ReferenceAndMaskMatcher
from denoise_cli.batch.results.report_images import display_options, shown, upright
from denoise_cli.batch.results.report_planes import courses
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker.load import Sample, first_sample, load_samples
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.score import RowBuilder
from denoise_cli.batch.worker.series import auto_choice
from denoise_cli.engine import baselines
from denoise_cli.engine.catalog import FEWEST_VOLUMES, SERIES_METHOD
from denoise_cli.engine.result import Result
from denoise_cli.formats import FormatError, Scan, quantised
from denoise_cli.report import PICTURE_BYTES, Images, Pictures, draw

UNFILTERED = "none"
# A classic filter works in 3-D on a volume this thick and this near to cubic voxels, else slice by slice.
_LEAST_DEPTH, _MOST_ANISOTROPY = 16, 2


def compare(
    run: RunOptions, options: ProcessingOptions, listener: RunListener, *, pictures: bool
) -> list[tuple[Row, Pictures]]:
    """A row for each filter, the best first if there is a reference. `options` holds every method."""
    (source,) = find(run.inputs)
    try:
        if source.problem:
            raise InputError(source.problem[1])
        ReferenceAndMaskMatcher(run, [source]).attach(source)
        sample = first_sample(options, source)
    except (FormatError, InputError, OSError, MemoryError) as error:
        listener.finish(result := options.result(source, FAILED, cause(error)))
        return [(result.row, Pictures())]
    options = replace(options, noise_map=pictures)
    chosen = auto_choice(options, sample, sample.scan.header).method
    names = [
        chosen,
        *(method for method in options.settings if method != chosen and _fits(method, sample.scan)),
    ]
    names += [*baselines.FILTERS, *[UNFILTERED] * bool(source.reference)]
    listener.begin(len(names))
    entries: list[tuple[Row, Pictures]] = []
    for name in names:
        # The noise that `auto`'s method measured is given to the classic filters, and scales all residuals.
        sigma = float(entries[0][0].sigma or 0) if entries else 0
        operation = (
            Operation(options, name) if name in options.settings else _ClassicFilter(options, name, sigma)
        )
        try:
            entries.append(_score(operation, sample, sigma, PICTURE_BYTES // len(names) if pictures else 0))
        except (ValueError, FormatError, MemoryError) as error:
            entries.append((options.row(source.path, FAILED, f"{name}: {cause(error)}", name), Pictures()))
        listener.finish(FileResult(name, entries[-1][0]._replace(output=name)))
    return sorted(entries, key=lambda entry: -float(entry[0].psnr or "-inf")) if source.reference else entries


def _fits(method: str, scan: Scan) -> bool:
    if method == SERIES_METHOD:
        return math.prod(scan.header.shape[: -scan.spatial_ndim]) >= FEWEST_VOLUMES
    if method == "nlm3d":
        return scan.spatial_ndim == 3 or scan.modality == "MR"
    if method == "pixon-diffusion":  # CT and MR have no speckle.
        return scan.modality not in ("CT", "MR") and scan.spatial_ndim < 3
    return True


def _score(operation: Operation, sample: Sample, sigma: float, picture_bytes: int) -> tuple[Row, Pictures]:
    """The row's seconds are the filter's alone."""
    scan, is_series = sample.scan, operation.dimensions == 4
    # A method for series needs every volume, and has the first one's share of its time.
    samples = list(load_samples(operation.options, sample.source)) if is_series else [sample]
    start = time.perf_counter()
    _, result = next(operation.apply(samples, scan.header))
    seconds = (time.perf_counter() - start) / len(samples)
    stored, row = quantised(scan, result.pixels), RowBuilder(operation, sample)
    row.add(sample, result, stored)
    pictures = Pictures()
    if picture_bytes:
        display = display_options(scan, operation.scale.window, sigma or result.sigma or 0)
        planes = shown(scan, stored)
        if sample.source.reference:
            planes = planes._replace(reference=shown(scan, sample.reference).after)
        along_depth, along_volumes = courses(
            [scan.header], math.prod(scan.stack[:-1]), math.prod(scan.stack[-1:])
        )
        display = replace(display, along_depth=along_depth, along_volumes=along_volumes)
        images = Images.of_stack(planes, display, result.sigma_map)
        pictures = draw(upright(images, scan), picture_bytes)
    return row.build(
        seconds, [f"the first of {scan.header.parts} volumes"] * (scan.header.parts > 1)
    ), pictures


class _ClassicFilter(Operation):
    """A filter of `baselines`, tuned on the reference if there is one; or none at all."""

    def __init__(self, options: ProcessingOptions, name: str, sigma: float) -> None:
        super().__init__(options, name)
        self._sigma = sigma

    def apply_to(self, sample: Sample, part: int = 0) -> Result:
        scan, window = sample.scan, self.scale.window
        if self.method == UNFILTERED:
            return Result(scan.pixels, notes=("the input as it is",))
        if not self._sigma:
            return Result(scan.pixels, notes=("no noise is known; the image is unchanged",))
        colour = scan.channel_axis is not None
        noisy, clean = (
            np.moveaxis(each, -1, 0) if colour else each for each in (scan.pixels, sample.reference)
        )
        scored = True if sample.metric_mask is None else sample.metric_mask
        centre, width = window or (0, math.inf)
        result = baselines.apply(
            self.method,
            noisy,
            self._sigma,
            dimensions=3 if _is_thick_and_isotropic(scan) else 2,
            valid=None if sample.mask is None else np.broadcast_to(sample.mask, noisy.shape),
            reference=np.where(scored, clean, np.nan) if sample.source.reference else None,
            bounds=(centre - width / 2, centre + width / 2),
        )
        return replace(result, pixels=np.moveaxis(result.pixels, 0, -1)) if colour else result


def _is_thick_and_isotropic(scan: Scan) -> bool:
    steps = scan.spacing or (1,)
    thick = scan.spatial_ndim == 3 and min(scan.header.shape[-3:]) >= _LEAST_DEPTH
    return thick and max(steps) <= _MOST_ANISOTROPY * min(steps)
