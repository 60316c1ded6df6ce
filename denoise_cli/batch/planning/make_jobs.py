"""Open the headers of unfinished inputs, give each its outputs, and make the jobs."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from denoise_cli.batch.model.job import Job, Source, Task
from denoise_cli.batch.model.request import Request, split_name
from denoise_cli.batch.model.result_row import FAILED, SKIPPED
from denoise_cli.batch.planning.output_paths import Outputs
from denoise_cli.batch.planning.plan import Partners, Plan
from denoise_cli.batch.planning.series_jobs import series_of, volume_jobs, wants_volumes
from denoise_cli.batch.system.errors import InputError, RequestError, cause
from denoise_cli.formats import FormatError, Header, NotAnImage, main_file, probe
from denoise_cli.formats.sniff import sniff

# From this many pixels a job gets several threads: lower holds less in memory at once, higher scales better.
HEAVY_PIXELS = 4_000_000


def assign(plan: Plan, request: Request, task: Task, sources: list[Source], partners: Partners) -> None:
    outputs = Outputs(request, task)
    heavy, slices = set(), {}

    def examine(source: Source) -> None:
        with _noting_problems(source, task):
            header = _header(source, thorough=request.dry_run or request.joins or wants_volumes(task))
            source.companions, source.series = _companions(source, header), series_of(task, header)
            partners.attach(source)
            outputs.plan(source, header)
            if source.series:
                slices[source.key] = header
            if math.prod(header.shape) >= HEAVY_PIXELS:
                heavy.add(source.key)

    for source in _with_new_companions(sources):
        source.finished = False
    for source in sources:
        if not source.finished and not source.problem:
            examine(source)
    plan.absorbed = _absorbed(sources)
    absorbed = {source.key for source in plan.absorbed}
    todo = [source for source in sources if not source.finished and source.key not in absorbed]
    todo, plan.arriving = _split_by_arrival(todo, request)
    touched = {source.series for source in todo if source.series}
    neighbours = [source for source in sources if source.finished and source.series in touched]
    for source in neighbours:
        examine(source)
    outputs.refuse_clashes(todo + neighbours, sources)
    plan.refused = [source for source in todo if source.problem]
    ready = [source for source in todo + neighbours if not source.problem]
    if request.joins and len(ready) > 1:
        if split_name(request.output or "")[1][:4].lower() not in (".nii", ".hdr", ".img"):
            raise RequestError(
                f"{request.output}: several inputs need a folder for -o, or for a series a .nii.gz"
            )
        plan.jobs = [Job(tuple(ready), heavy=True)]
        return
    plan.jobs = list(volume_jobs([(s, slices[s.key]) for s in ready if s.series], plan.standings))
    plan.jobs += [Job((s,), s.key in heavy) for s in ready if not s.series and not s.finished]
    plan.jobs.sort(key=lambda job: not job.heavy)


@contextmanager
def _noting_problems(source: Source, task: Task) -> Iterator[None]:
    try:
        yield
    except (FormatError, InputError, OSError) as error:
        skipped = isinstance(error, NotAnImage) and not task.needs_image
        source.problem = (SKIPPED if skipped else FAILED, cause(error))


def _header(source: Source, *, thorough: bool) -> Header:
    path = Path(source.path)
    # Parsing DICOM is slow, and its output's name does not depend on what the header says.
    if not thorough and main_file(path) == path and sniff(path) == "dicom":
        return Header(path, "dicom", (1, int(source.state.partition(":")[0]) // 2), "")
    return probe(path)


def _companions(source: Source, header: Header) -> tuple[str, ...]:
    names = (path.name for path in (header.path, *header.companions))
    return tuple(name for name in names if name != os.path.basename(source.path))


def _with_new_companions(sources: list[Source]) -> Iterator[Source]:
    """The finished inputs that have gained a sidecar."""
    stems = {os.path.splitext(source.key)[0] for source in sources if not source.finished}
    for source in sources:
        stem, suffix = split_name(source.key) if source.finished else ("", "")
        if stem in stems and suffix.lower().startswith((".nii", ".hdr", ".img")):
            try:
                if _companions(source, probe(Path(source.path))) != source.companions:
                    yield source
            except FormatError:
                continue


def _absorbed(sources: list[Source]) -> list[Source]:
    """Sidecars, and the `.img` of a pair whose `.hdr` is an input."""
    keys = {source.key for source in sources}
    halves = {
        source.key
        for source in sources
        if ".img" in source.key[-7:].lower() and str(main_file(Path(source.key))) in keys - {source.key}
    }
    parts = halves | {
        os.path.join(os.path.dirname(source.key), name)
        for source in sources
        if source.key not in halves
        for name in source.companions
    }
    return [source for source in sources if source.key in parts]


def _split_by_arrival(todo: list[Source], request: Request) -> tuple[list[Source], list[Source]]:
    """Those that have settled, and those that have not. A series waits for its last slice."""
    if not request.settle:
        return todo, []
    recent = [source for source in todo if _is_arriving(source, request.settle)]
    keys, series = {source.key for source in recent}, {source.series for source in recent if source.series}
    # A file too incomplete to tell its series may belong to any in its folder.
    folders = {
        os.path.dirname(source.key) for source in recent if source.problem and source.problem[0] == FAILED
    }
    series |= {source.series for source in todo if source.series and os.path.dirname(source.key) in folders}
    keys |= {source.key for source in todo if source.series in series or (recent and request.joins)}
    return [s for s in todo if s.key not in keys], [s for s in todo if s.key in keys]


def _is_arriving(source: Source, settle: float) -> bool:
    """A time far in the future comes from a wrong clock, and must not hold a file back for ever."""
    others = (os.path.getmtime(path) for path in source.files()[1:] if os.path.exists(path))
    return any(abs(time.time() - modified) < settle for modified in (source.modified, *others))
