"""What `inspect` says of a file, or of the slices of a volume. None of it names a patient."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from denoise_cli.batch.model.job import FileResult, InputFile, Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.budget import scratch_folder
from denoise_cli.batch.worker.load import (
    Sample,
    error_result,
    load_samples,
)
from denoise_cli.batch.worker.series import auto_choice, noise_by_volume, shared_noise
from denoise_cli.batch.worker.stacking import (
    alike_volumes,
    fits_whole,
    mr_volumes,
    series_header,
    stacked,
    volumes_of,
)
from denoise_cli.batch.worker.streamed import is_streamed, opened
from denoise_cli.engine.catalog import FEWEST_VOLUMES, METHODS, SERIES_METHOD, Choice
from denoise_cli.engine.image import Image
from denoise_cli.engine.mr_runs import without_phase
from denoise_cli.engine.pipeline import measure
from denoise_cli.engine.result import Result
from denoise_cli.engine.settings import Settings
from denoise_cli.formats import FormatError, Header, Volume, main_file

_INSPECTED = 1 << 27  # The most values of a series that are measured.


def describe(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """A volume's description comes with the result of its first slice."""
    by_path = {main_file(options.locate(source.path)): source for source in job.inputs}
    volumes, results = volumes_of(job, list(by_path), lambda path: options.probe(by_path[path].path)), []
    for together in alike_volumes(volumes):
        as_series: dict[str, Any] = {}
        if mr_volumes(whole := series_header(together)) and fits_whole(options, whole):
            with suppress(FormatError, OSError):  # Such a file fails by itself below, with its cause.
                as_series = _noise_and_method(options, job, together, by_path)
        for volume in together:
            members = [
                by_path[header.path] for header in (*volume.slices, *(copy for copy, _ in volume.copies))
            ]
            try:
                found = _noise_and_method(options, job, [volume], by_path, skip=bool(as_series)) | as_series
            except _Unreadable as failure:
                source, error = failure.args
                rest = job._replace(inputs=tuple(member for member in members if member is not source))
                results += [error_result(options, source, error), *describe(options, rest)]
                continue
            results.append(options.result(members[0])._replace(description=_facts(volume, members) | found))
            results += map(options.result, members[1:])
    return results


class _Unreadable(FormatError):
    """Its arguments are the input and the error."""


def _noise_and_method(
    options: ProcessingOptions,
    job: Job,
    volumes: list[Volume],
    sources: dict[Path, InputFile],
    skip: bool = False,
) -> dict[str, Any]:
    """What `auto` would find and do. With `skip`, one slice is read for its notes only."""

    def read(headers: Iterable[Header]) -> Iterator[Sample]:
        for header in headers:
            try:
                yield from load_samples(options, sources[header.path])
            except Exception as error:
                raise _Unreadable(sources[header.path], error) from error

    whole, slices = series_header(volumes), [header for volume in volumes for header in volume.slices]
    if len(slices) == 1 and is_streamed(options, whole):
        try:
            return _of_large(options, sources[whole.path], whole)
        except Exception as error:
            raise _Unreadable(sources[whole.path], error) from error
    middle = next(read([slices[len(slices) // 2]]))
    message = "; ".join(dict.fromkeys(volumes[0].notes + middle.scan.notes))
    if skip:
        return {"message": message}
    choice = auto_choice(options, middle, whole, job.series)
    settings, dimensions = Settings(choice.method), METHODS[choice.method].dimensions
    if dimensions == 4 or (dimensions == 3 and len(slices) > 1):
        found = measure(without_phase(stacked(options, read(slices), whole)[1]), settings)
    else:
        is_one = middle.scan.header.parts == 1
        shared = (
            shared_noise(options, settings, job.series)
            if is_one
            else noise_by_volume(options, settings, middle)[0]
        )
        found = measure(without_phase(middle.image()), settings, shared)
    return _findings(found, choice, message)


def _of_large(options: ProcessingOptions, source: InputFile, header: Header) -> dict[str, Any]:
    """Of a very large series, the middle slices or the first frames are measured."""
    with opened(options, source, header, scratch_folder(source)) as file:
        image: Image = file.image()
        choice = auto_choice(options, file.corner, file.header, image=image)
        if choice.method == SERIES_METHOD or header.is_complex:
            at = [slice(None)] * (len(image.shape) - header.spatial_ndim)
            if header.spatial_ndim == 3:
                planes = math.prod(image.shape) // image.shape[-3]
                depth = max(_INSPECTED // planes, 1)
                at.append(slice(max(image.shape[-3] - depth, 0) // 2, (image.shape[-3] + depth) // 2))
            elif at:
                at[0] = slice(max(_INSPECTED // math.prod(image.shape[1:]), FEWEST_VOLUMES))
            image = without_phase(image.part(tuple(at)))
        return _findings(measure(image, Settings(choice.method)), choice, "; ".join(file.corner.scan.notes))


def _findings(found: Result, choice: Choice, message: str) -> dict[str, Any]:
    sigma = float(f"{found.sigma or 0:.6g}") or None
    return {
        "noise": sigma and found.noise,
        "sigma": sigma,
        "method": choice.method,
        "reason": choice.reason,
        "message": message,
    }


def _facts(volume: Volume, members: list[InputFile]) -> dict[str, Any]:
    header, depth = volume.slices[0], len(volume.slices)
    return {
        "files": [source.path for source in members],
        "format": header.format,
        "modality": header.modality,
        "shape": [depth, *header.shape] if depth > 1 else list(header.shape),
        "channels": header.channels,
        "type": header.dtype,
        "spacing": volume.spacing and [round(step, 6) for step in volume.spacing],
        "units": header.units,
        "series": header.series and header.series.key,
    }
