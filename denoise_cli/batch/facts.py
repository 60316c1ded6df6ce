"""What `inspect` says of a file, or of the slices of a volume. None of it names a patient."""

import math
from pathlib import Path
from typing import Any

from denoise_cli.batch.job import Job, Result, Source, Task
from denoise_cli.batch.load import load_parts, stacked
from denoise_cli.batch.rows import OK
from denoise_cli.batch.treatment import surveyed
from denoise_cli.batch.work import result_of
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
        try:
            facts = _facts(task, volume, members, job.notes)
        except Exception as error:
            results += [result_of(error, task, source) for source in members]
        else:
            results += [
                Result(source.key, task.row(source.path, OK), facts=facts if source is members[0] else None)
                for source in members
            ]
    return results


def _facts(task: Task, volume: Volume, members: list[Source], notes: tuple[str, ...]) -> dict[str, Any]:
    header, depth = volume.slices[0], len(volume.slices)
    if depth > 1 and header.modality == "MR":  # As `auto` takes it; other slices are denoised one by one.
        part = stacked(task, [next(load_parts(task, source)) for source in members[:depth]], volume.spacing)
    else:
        part = next(load_parts(task, members[depth // 2]))
    found = surveyed(part)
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
        "noise": found.noise,
        "sigma": float(f"{found.sigma:.6g}")
        if found.sigma is not None and math.isfinite(found.sigma)
        else None,
        "method": found.method,
        "reason": found.reason,
        "message": "; ".join(dict.fromkeys(notes + volume.notes + part.scan.notes)),
    }
