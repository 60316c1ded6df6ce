"""What `inspect` says of a file, or of the slices of a volume. None of it names a patient."""

from pathlib import Path
from typing import Any

from denoise_cli.batch.model.job import FileResult, InputFile, Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import SampleGroup, first_sample, group_slices, load_samples, volumes_of
from denoise_cli.batch.worker.operation import auto_choice, method_selector
from denoise_cli.batch.worker.pipeline import error_result
from denoise_cli.batch.worker.volume_series import alike_volumes, group_series, mr_volumes, series_header
from denoise_cli.engine.catalog import SERIES_METHOD
from denoise_cli.formats import FormatError, Volume, main_file, probe


def describe(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """A volume's description comes with the result of its first slice."""
    by_path = {main_file(options.locate(source.path)): source for source in job.inputs}
    results = []
    volumes = volumes_of(job, list(by_path), probe)
    in_series = {
        volume.slices[0].path: found
        for alike in alike_volumes(volumes)
        if (found := _series_description(options, alike, by_path))
        for volume in alike
    }
    for volume in volumes:
        members = [by_path[header.path] for header in (*volume.slices, *(copy for copy, _ in volume.copies))]
        depth, samples = len(volume.slices), []
        # `auto` takes MR slices as a volume, and others one by one.
        for source in members[:depth] if volume.slices[0].modality == "MR" else [members[depth // 2]]:
            try:
                samples.append(first_sample(options, source))
            except Exception as error:
                rest = job._replace(inputs=tuple(member for member in members if member is not source))
                results += [error_result(options, source, error), *describe(options, rest)]
                break
        else:
            description = _description(volume, members, group_slices(options, samples, volume.spacing))
            description |= in_series.get(volume.slices[0].path, {})
            results.append(options.result(members[0])._replace(description=description))
            results += map(options.result, members[1:])
    return results


def _series_description(
    options: ProcessingOptions, volumes: list[Volume], sources: dict[Path, InputFile]
) -> dict[str, Any]:
    """What differs for volumes that `auto` would denoise together; else nothing."""
    header = series_header(volumes)
    if not mr_volumes(options, header):
        return {}
    from denoise_cli.engine.apply_series import series_noise

    samples = (
        s for volume in volumes for each in volume.slices for s in load_samples(options, sources[each.path])
    )
    try:
        group = group_series(options, samples, header)
    except (FormatError, OSError):  # Such a file fails by itself, with its cause.
        return {}
    choice = auto_choice(options, method_selector(group.samples[0]), header)
    if choice.method != SERIES_METHOD:
        return {}
    noise = series_noise(group.whole.scan.pixels, group.whole.scan.valid)
    measured = {"noise": noise.kind, "sigma": float(f"{noise.sigma:.6g}")} if noise else {}
    return {"method": choice.method, "reason": choice.reason, **measured}


def _description(volume: Volume, members: list[InputFile], group: SampleGroup) -> dict[str, Any]:
    header, depth = volume.slices[0], len(volume.slices)
    found = method_selector(group.whole)
    noise = found.noise()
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
        "noise": noise.kind if noise.sigma else None,
        "sigma": float(f"{noise.sigma:.6g}") or None,
        "method": found.choice.method,
        "reason": found.choice.reason,
        "message": "; ".join(dict.fromkeys(volume.notes + group.samples[0].scan.notes)),
    }
