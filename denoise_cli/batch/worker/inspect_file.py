"""What `inspect` says of a file, or of the slices of a volume. None of it names a patient."""

from typing import Any

from denoise_cli.batch.model.job import FileResult, InputFile, Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import SampleGroup, first_sample, group_slices, volumes_of
from denoise_cli.batch.worker.operation import method_selector
from denoise_cli.batch.worker.pipeline import error_result
from denoise_cli.formats import Volume, main_file, probe


def describe(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """A volume's description comes with the result of its first slice."""
    by_path = {main_file(options.locate(source.path)): source for source in job.inputs}
    results = []
    for volume in volumes_of(job, list(by_path), probe):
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
            results.append(options.result(members[0])._replace(description=description))
            results += map(options.result, members[1:])
    return results


def _description(volume: Volume, members: list[InputFile], group: SampleGroup) -> dict[str, Any]:
    header, depth = volume.slices[0], len(volume.slices)
    found = method_selector(group.whole)
    noise = found.noise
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
        "noise": noise and noise.kind,
        "sigma": noise and float(f"{noise.sigma:.6g}"),
        "method": found.choice.method,
        "reason": found.choice.reason,
        "message": "; ".join(dict.fromkeys(volume.notes + group.samples[0].scan.notes)),
    }
