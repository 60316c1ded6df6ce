"""Group the echoes of a BIDS run, and its magnitude and phase or real and imaginary parts, into one job."""

import hashlib
import math
import os
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator

from denoise_cli.batch.model.bids_run import member_of_run
from denoise_cli.batch.model.job import InputFile, Job
from denoise_cli.batch.model.options import AUTO, ProcessingOptions
from denoise_cli.engine.catalog import SERIES_METHOD
from denoise_cli.formats import Header

_PREFIX = "run-"


def run_hash(options: ProcessingOptions, source: InputFile, header: Header) -> str:
    """Shared by the files of one run that this command takes together; else empty."""
    takes_runs = options.command in (AUTO, SERIES_METHOD, "nlm3d")
    if (
        not takes_runs
        or header.series
        or not header.is_tomographic
        or not (member := member_of_run(source.key))
    ):
        return ""
    is_pair = member.part in ("real", "imag") or options.command == AUTO
    has_echoes = member.echo and options.command != "nlm3d"
    if not (is_pair or (has_echoes and member.part == "mag")):
        return ""
    key = os.path.dirname(source.key), member.run, 0 if has_echoes else member.echo
    return _PREFIX + hashlib.sha256(ascii(key).encode()).hexdigest()[:12]


def is_in_run(source: InputFile) -> bool:
    return source.series.startswith(_PREFIX)


def run_jobs(
    files: Iterable[tuple[InputFile, Header]], unchanged: Container[str], large: int
) -> Iterator[Job]:
    """A new or changed file redoes all of its run. A job is `large` from so many pixels."""
    runs = defaultdict(list)
    for source, header in files:
        runs[source.series].append((source, header))
    for members in runs.values():
        sources = tuple(source for source, _ in members)
        if not all(source.key in unchanged for source in sources if source.pending):
            for source in sources:
                source.pending = True
        if any(source.pending for source in sources):
            size = sum(math.prod(header.shape) for _, header in members)
            yield Job(sources, size >= large, is_run=len(sources) > 1)
