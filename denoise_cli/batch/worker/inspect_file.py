"""What `inspect` says of a file, or of the slices of a volume. None of it names a patient."""

from pathlib import Path
from typing import Any

from denoise_cli.batch.model.job import Job, Result, Source, Task
from denoise_cli.batch.model.result_row import OK
from denoise_cli.batch.worker.load import Part, load_parts, stacked
from denoise_cli.batch.worker.operation import surveyed
from denoise_cli.batch.worker.process_file import result_of
from denoise_cli.formats import Volume, group_volumes, probe


def describe(task: Task, job: Job) -> list[Result]:
    """A volume's facts come with its first slice."""
    sources = {Path(task.folder, source.path): source for source in job.sources}
    headers = [probe(path) for path in sources]
    if len(headers) == 1:
        sources = {headers[0].path: job.sources[0]}  # An `.img` is described by its `.hdr`.
    results = []
    for volume in group_volumes(headers):
        members = [sources[header.path] for header in (*volume.slices, *(copy for copy, _ in volume.copies))]
        depth = len(volume.slices)
        parts = []
        # `auto` takes MR slices as a volume, and others one by one.
        for source in members[:depth] if volume.slices[0].modality == "MR" else [members[depth // 2]]:
            try:
                parts.append(next(load_parts(task, source)))
            except Exception as error:
                rest = job._replace(sources=tuple(member for member in members if member is not source))
                results += [result_of(error, task, source), *describe(task, rest)]
                break
        else:
            part = stacked(task, parts, volume.spacing) if len(parts) > 1 else parts[0]
            facts = _facts(volume, members, part, job.notes)
            results += [
                Result(source.key, task.row(source.path, OK), facts=facts if source is members[0] else None)
                for source in members
            ]
    return results


def _facts(volume: Volume, members: list[Source], part: Part, notes: tuple[str, ...]) -> dict[str, Any]:
    header, depth = volume.slices[0], len(volume.slices)
    found = surveyed(part)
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
        "series": header.membership and header.membership.series,
        "noise": noise and noise.kind,
        "sigma": noise and float(f"{noise.sigma:.6g}"),
        "method": found.choice.method,
        "reason": found.choice.reason,
        "message": "; ".join(dict.fromkeys(notes + volume.notes + part.scan.notes)),
    }
