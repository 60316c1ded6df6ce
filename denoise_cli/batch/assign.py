"""Open the headers of unfinished inputs, give each its outputs, and make the jobs."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from denoise_cli.batch.errors import InputError, RequestError, cause
from denoise_cli.batch.find import Identity, identity, key_of
from denoise_cli.batch.job import Job, Source, Task
from denoise_cli.batch.load import refuse_foreign
from denoise_cli.batch.plan import Partners, Plan, is_arriving
from denoise_cli.batch.request import Request, split_name
from denoise_cli.batch.rows import FAILED, SKIPPED
from denoise_cli.formats import FormatError, Header, NotAnImage, main_file, plan_output, probe
from denoise_cli.formats.sniff import sniff
from denoise_cli.formats.target import SIDECARS

# From this many pixels a job gets several threads: lower holds less in memory at once, higher scales better.
HEAVY_PIXELS = 4_000_000


def assign(plan: Plan, request: Request, task: Task, sources: list[Source], partners: Partners) -> None:
    if request.joins:
        raise RequestError(f"{request.output}: several inputs need a folder for -o")
    outputs = _Outputs(request, task)
    heavy = set()
    todo = [source for source in sources if not source.finished]
    for source in [*todo, *_with_new_companions(todo, sources)]:
        if source.problem:
            continue
        with _noting_problems(source, task):
            header = _header(source, thorough=request.dry_run)
            source.companions = _companions(source, header)
            source.finished = False
            partners.attach(source)
            outputs.plan(source, header)
            if math.prod(header.shape) >= HEAVY_PIXELS:
                heavy.add(source.key)
    plan.absorbed = _absorbed(sources)
    absorbed = {source.key for source in plan.absorbed}
    todo = [source for source in sources if not source.finished and source.key not in absorbed]
    outputs.refuse_clashes(todo, sources)
    for source in todo:
        if request.settle and _arriving(source, request.settle):
            plan.arriving.append(source)
        elif source.problem:
            plan.refused.append(source)
        else:
            plan.jobs.append(Job((source,), source.key in heavy))


@contextmanager
def _noting_problems(source: Source, task: Task) -> Iterator[None]:
    try:
        yield
    except (FormatError, InputError, OSError) as error:
        skipped = isinstance(error, NotAnImage) and not task.names_output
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


def _with_new_companions(todo: list[Source], sources: list[Source]) -> Iterator[Source]:
    """The finished inputs that have gained a sidecar."""
    stems = {os.path.splitext(source.key)[0] for source in todo}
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


def _arriving(source: Source, settle: float) -> bool:
    others = (os.path.getmtime(path) for path in source.files()[1:] if os.path.exists(path))
    return any(is_arriving(modified, settle) for modified in (source.modified, *others))


class _Outputs:
    """Names each input's outputs, and sees that they harm nothing."""

    def __init__(self, request: Request, task: Task) -> None:
        self._request, self._task = request, task
        self._extra: dict[str, list[str]] = {}  # Files besides `Source.output`, which few inputs have.

    def plan(self, source: Source, header: Header) -> None:
        request, task = self._request, self._task
        if request.output is None:
            return
        output = request.output_file or os.path.join(request.output, source.name)
        targets = [plan_output(header, Path(output), task.encoding(), named=task.names_output)]
        source.output = _beside(output, targets[0].path)
        if residual := request.residual:
            if not task.names_residual:
                residual = os.path.join(residual, targets[0].path.name if task.names_output else source.name)
            named = task.names_residual or task.names_output
            targets.append(plan_output(header, Path(residual), task.encoding(residual=True), named=named))
            source.residual = _beside(residual, targets[1].path)
        if extra := [str(path) for target in targets for path in target.files if path != targets[0].path]:
            self._extra[source.key] = extra
        if request.dry_run:
            for target in targets:
                refuse_foreign(task, target)

    def refuse_clashes(self, todo: list[Source], sources: list[Source]) -> None:
        writers = defaultdict(list)
        folders: dict[str, str] = {}
        for source in todo:
            for path in self._files(source):
                folder, name = os.path.split(path)
                real = folders.get(folder) or folders.setdefault(folder, os.path.realpath(folder))
                writers[os.path.join(real, name)].append(source)
        reserved = {key_of(path) for path in (self._request.table, *self._request.also_written) if path}
        read: dict[Identity | None, str] | None = None
        for path, rivals in writers.items():
            if (existing := identity(path)) and read is None:
                paths = [*self._request.read, *(path for source in sources for path in source.files())]
                read = {identity(path): path for path in paths}
            for source in rivals:
                other = next((rival for rival in rivals if rival is not source), None)
                if read and existing and existing in read:
                    message = f"would overwrite {read[existing]}, which this run reads; choose another -o"
                elif path in reserved:
                    message = f"its output {source.output} is also the CSV or a report; name another"
                elif other and not path.lower().endswith(SIDECARS):  # `a.nii` and `a.nii.gz` share theirs.
                    message = f"{other.path} would also be written to {source.output}; rename one"
                else:
                    continue
                source.problem = (FAILED, message)

    def _files(self, source: Source) -> list[str]:
        return (
            [source.output, *self._extra.get(source.key, ())] if source.output and not source.problem else []
        )


def _beside(typed: str, planned: Path) -> str:
    """The planned name, in the folder as it was typed."""
    return os.path.join(os.path.dirname(typed), planned.name)
