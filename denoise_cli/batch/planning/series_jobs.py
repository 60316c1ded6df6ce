"""Make one job of the DICOM slices that form a volume."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping

from denoise_cli.batch.model.job import AUTO, INSPECT, Job, Source, Task
from denoise_cli.batch.resume.tracker import Standing
from denoise_cli.engine.catalog import METHODS
from denoise_cli.formats import Header, group_volumes


def wants_volumes(task: Task) -> bool:
    return task.command in (AUTO, INSPECT) or any(METHODS[method].dimensions == 3 for method in task.settings)


def series_of(task: Task, header: Header) -> str:
    """A hash of the series of a slice that this task would stack with others; else empty."""
    if not wants_volumes(task) or header.membership is None or len(header.shape) > 2:
        return ""
    if task.command == AUTO and header.modality != "MR":
        return ""
    return hashlib.sha256(header.membership.series.encode(errors="replace")).hexdigest()[:16]


def volume_jobs(slices: list[tuple[Source, Header]], standings: Mapping[str, Standing]) -> Iterator[Job]:
    """A new or changed slice redoes its whole volume. Otherwise only what is missing is written."""
    by_series = defaultdict(list)
    for source, header in slices:
        by_series[source.series].append((source, header))
    for series in by_series.values():
        for sources, notes in _volumes(series):
            pending = [standings.get(source.key) for source in sources if not source.finished]
            if any(standing is not Standing.UNFINISHED for standing in pending):
                for source in sources:
                    source.finished = False
            if pending:
                yield Job(tuple(sources), heavy=len(sources) > 1, notes=notes)


def _volumes(series: list[tuple[Source, Header]]) -> Iterator[tuple[list[Source], tuple[str, ...]]]:
    sources = {header.path: source for source, header in series}
    headers = [header for _, header in series]
    places = [
        (h.placement, h.membership.contrast, h.membership.order)
        for h in headers
        if h.membership and h.placement
    ]
    if len(set(places)) < len(
        places
    ):  # Telling a copy from a repeat may take a codec, which only workers run.
        yield list(sources.values()), ()
        return
    for volume in group_volumes(headers):
        members = [*volume.slices, *(copy for copy, _ in volume.copies)]
        yield [sources[header.path] for header in members], volume.notes
