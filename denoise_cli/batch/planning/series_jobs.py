"""Make one job of the DICOM slices that form a volume."""

import hashlib
from collections import defaultdict
from collections.abc import Container, Iterator

from denoise_cli.batch.model.job import InputFile, Job
from denoise_cli.batch.model.options import AUTO, INSPECT, ProcessingOptions
from denoise_cli.engine.catalog import METHODS
from denoise_cli.formats import Header, group_volumes


def wants_volumes(options: ProcessingOptions) -> bool:
    return options.command in (AUTO, INSPECT) or any(METHODS[m].dimensions == 3 for m in options.settings)


def series_hash(options: ProcessingOptions, header: Header) -> str:
    """A hash of the series of a slice that this run would stack with others; else empty."""
    if not (wants_volumes(options) and header.series and header.is_slice):
        return ""
    if options.command == AUTO and header.modality != "MR":
        return ""
    return hashlib.sha256(header.series.key.encode(errors="replace")).hexdigest()[:16]


def volume_jobs(slices: list[tuple[InputFile, Header]], unchanged: Container[str]) -> Iterator[Job]:
    """A new or changed slice redoes its whole volume. Otherwise only what is missing is written."""
    by_series = defaultdict(list)
    for source, header in slices:
        by_series[source.series].append((source, header))
    for series in by_series.values():
        for job in _grouped(series):
            pending = [source.key for source in job.inputs if source.pending]
            if not all(key in unchanged for key in pending):
                for source in job.inputs:
                    source.pending = True
            if pending:
                yield job


def _grouped(series: list[tuple[InputFile, Header]]) -> Iterator[Job]:
    by_path = {header.path: source for source, header in series}
    headers = [header for _, header in series]
    places = [(h.geometry, h.series.contrast, h.series.order) for h in headers if h.series and h.geometry]
    if len(set(places)) < len(places):
        # Telling a copy from a repeated acquisition may need a codec, so a worker groups this series.
        yield Job(tuple(by_path.values()), large=True)
        return
    for volume in group_volumes(headers):
        members = [*volume.slices, *(copy for copy, _ in volume.copies)]
        yield Job(tuple(by_path[header.path] for header in members), len(members) > 1, volume)
