"""Open the headers of unfinished inputs, give each its outputs, and make the jobs."""

import math
import os
import time
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile, Job
from denoise_cli.batch.model.options import AUTO, INSPECT, ProcessingOptions, RunOptions, split_name
from denoise_cli.batch.model.plan import Plan
from denoise_cli.batch.model.result_row import FAILED, SKIPPED, Row
from denoise_cli.batch.planning.frames import frame_jobs, is_frame
from denoise_cli.batch.planning.not_scans import check_content
from denoise_cli.batch.planning.output_paths import plan_outputs, refuse_clashes
from denoise_cli.batch.planning.pairing import ReferenceAndMaskMatcher, extend_signature
from denoise_cli.batch.planning.runs import is_in_run, run_hash, run_jobs
from denoise_cli.batch.planning.series import describe_series, is_stacked, series_hash
from denoise_cli.batch.planning.slice_jobs import slice_jobs
from denoise_cli.batch.system.errors import InputError, UsageError, cause
from denoise_cli.engine.catalog import FEWEST_VOLUMES, METHODS, SERIES_METHOD
from denoise_cli.formats import FormatError, Header, NotAnImage

# From this many pixels a job gets several threads. Lower values use less memory; higher ones scale better.
LARGE_PIXELS = 4_000_000


def make_jobs(
    run: RunOptions,
    options: ProcessingOptions,
    sources: list[InputFile],
    matcher: ReferenceAndMaskMatcher,
    unchanged: Container[str],
    finished: Mapping[str, Row],
) -> Plan:
    """`unchanged` holds the keys of pending inputs whose content and options are as in the record."""
    plan, headers = Plan(), dict[str, Header]()
    limit = options.max_pixels or formats.MAX_PIXELS
    needs_headers = (
        run.dry_run
        or options.restates_headers
        or _wants_volumes(options)
        or (options.settings and len(sources) > 1)
        or any(is_file for *_, is_file in run.image_outputs)
    )

    def examine(source: InputFile) -> None:
        try:
            path = options.locate(source.path)
            if needs_headers:
                header = options.probe(source.path)
            else:
                header = formats.quick_probe(path, source.size, limit=limit)
            source.sidecars, source.series = (
                _sidecar_names(source, header),
                series_hash(options, source, header) or run_hash(options, source, header),
            )
            extend_signature(source)
            plan.warnings += filter(None, [check_content(source, header, writes=bool(run.output))])
            matcher.attach(source)
            headers[source.key], source.outputs = header, plan_outputs(run, options, source, header)
            if run.dry_run:
                source.refuse_foreign_outputs(force=options.force)
        except (FormatError, InputError, OSError) as error:
            skipped = isinstance(error, NotAnImage) and options.may_skip(source)
            source.problem = (SKIPPED if skipped else FAILED, cause(error))

    for source in _with_new_sidecars(sources, limit):
        source.pending = True
    for source in sources:
        if source.pending and not source.problem:
            examine(source)
    sidecars = _sidecar_keys(sources)
    plan.sidecars = [source for source in sources if source.key in sidecars]
    todo, plan.arriving = _split_by_arrival([s for s in sources if s.pending and s.key not in sidecars], run)
    touched = {source.series for source in todo if source.series}
    neighbours = [source for source in sources if not source.pending and source.series in touched]
    for source in neighbours:
        examine(source)
    # A slice that was finished alone, or by an earlier release, has no series in the record.
    folders = {os.path.dirname(source.key) for source in todo if source.series and not source.problem}
    for source in sources if folders else ():
        if not (source.pending or source.series or source.problem) and os.path.dirname(source.key) in folders:
            examine(source)
            plan.regrouped += [source] if source.series else []
    neighbours += [source for source in plan.regrouped if source.series in touched]
    refuse_clashes(run, todo + neighbours, sources)
    plan.refused = [source for source in todo if source.problem]
    ready = [(source, headers[source.key]) for source in todo + neighbours if not source.problem]
    series = describe_series(options, (pair for pair in ready if not is_in_run(pair[0])), finished)
    if run.joins and len(ready) > 1:
        if options.frames:
            raise UsageError(f"{run.output}: --frames writes one file for each frame; name a folder for -o")
        if not formats.can_hold_series(run.output or ""):
            raise UsageError(f"{run.output}: several inputs need a folder for -o, or for a series a .nii.gz")
        plan.jobs = [
            Job(
                tuple(source for source, _ in ready),
                large=True,
                join=True,
                series=series.get(ready[0][0].key),
            )
        ]
        return plan
    stacked, single = list[tuple[InputFile, Header]](), list[tuple[InputFile, Header]]()
    for source, header in ready:
        if source.series and header.series:
            (stacked if is_stacked(options, header, series[source.key]) else single).append((source, header))
    jobs = [*_volume_jobs(options, stacked, unchanged), *slice_jobs(options, single, LARGE_PIXELS)]
    jobs += frame_jobs(options, [pair for pair in ready if is_frame(options, pair[1])], LARGE_PIXELS)
    plan.jobs = [job._replace(series=series[job.inputs[0].key]) for job in jobs]
    plan.jobs += run_jobs((pair for pair in ready if is_in_run(pair[0])), unchanged, LARGE_PIXELS)
    plan.jobs += [
        Job((s,), math.prod(h.shape) >= LARGE_PIXELS) for s, h in ready if s.pending and not s.series
    ]
    plan.jobs.sort(key=lambda job: not job.large)
    return plan


def _sidecar_names(source: InputFile, header: Header) -> tuple[str, ...]:
    names = (str(path.relative_to(header.path.parent)) for path in header.files)
    return tuple(name for name in names if name != os.path.basename(source.path))


def _with_new_sidecars(sources: list[InputFile], limit: int) -> Iterator[InputFile]:
    """The finished inputs that have gained a sidecar."""
    stems = {os.path.splitext(source.key)[0] for source in sources if source.pending}
    for source in sources:
        if (
            not source.pending
            and split_name(source.key)[0] in stems
            and formats.may_have_sidecars(source.key)
        ):
            with suppress(FormatError):
                if _sidecar_names(source, formats.probe(Path(source.path), limit=limit)) != source.sidecars:
                    yield source


def _sidecar_keys(sources: list[InputFile]) -> set[str]:
    """Sidecars, and the data file of a pair whose header file is an input."""
    keys = {source.key for source in sources}
    halves = {
        key
        for key in keys
        if formats.has_data_suffix(key) and str(formats.main_file(Path(key))) in keys - {key}
    }
    return halves | {
        os.path.join(os.path.dirname(source.key), name)
        for source in sources
        if source.key not in halves
        for name in source.sidecars
    }


def _split_by_arrival(todo: list[InputFile], run: RunOptions) -> tuple[list[InputFile], list[InputFile]]:
    """The inputs that `--settle` lets through, and the rest. A series waits for its last slice."""
    if not run.settle:
        return todo, []
    recent = [source for source in todo if _is_arriving(source, run.settle)]
    keys, series = {source.key for source in recent}, {source.series for source in recent if source.series}
    # A file too incomplete to tell its series may belong to any in its folder.
    folders = {
        os.path.dirname(source.key) for source in recent if source.problem and source.problem[0] == FAILED
    }
    series |= {source.series for source in todo if source.series and os.path.dirname(source.key) in folders}
    keys |= {source.key for source in todo if source.series in series or (recent and run.joins)}
    return [s for s in todo if s.key not in keys], [s for s in todo if s.key in keys]


def _is_arriving(source: InputFile, settle: float) -> bool:
    """A time far in the future comes from a wrong clock, and must not hold a file back for ever."""
    others = (os.path.getmtime(path) for path in source.files()[1:] if os.path.exists(path))
    return any(abs(time.time() - modified) < settle for modified in (source.modified, *others))


def _wants_volumes(options: ProcessingOptions) -> bool:
    return options.command in (AUTO, INSPECT) or any(METHODS[m].dimensions >= 3 for m in options.settings)


def _volume_jobs(
    options: ProcessingOptions, slices: list[tuple[InputFile, Header]], unchanged: Container[str]
) -> Iterator[Job]:
    """A new or changed slice redoes its whole volume, but under `auto` only in MR.

    Otherwise only what is missing is written.
    """
    by_series = defaultdict(list)
    for source, header in slices:
        by_series[source.series].append((source, header))
    for series in by_series.values():
        rewrites = options.command != AUTO or series[0][1].modality == "MR"
        for job in _group_series(options, series):
            pending = [source.key for source in job.inputs if source.pending]
            if rewrites and not all(key in unchanged for key in pending):
                for source in job.inputs:
                    source.pending = True
            if pending:
                yield job._replace(rewrites=rewrites)


def _is_mr_series(headers: list[Header]) -> bool:
    """Whether some place, to the millimetre, is imaged often enough for `auto` to work across volumes."""
    places = (h.geometry.origin for h in headers if h.geometry and h.modality == "MR")
    visits = Counter(tuple(map(round, origin)) for origin in places)
    return max(visits.values(), default=0) >= FEWEST_VOLUMES


def _group_series(options: ProcessingOptions, series: list[tuple[InputFile, Header]]) -> Iterator[Job]:
    by_path = {header.path: source for source, header in series}
    headers = [header for _, header in series]
    places = [(h.geometry, h.series.contrast, h.series.order) for h in headers if h.series and h.geometry]
    if options.command == SERIES_METHOD or (options.command in (AUTO, INSPECT) and _is_mr_series(headers)):
        yield Job(tuple(by_path.values()), large=True, repeats=True)
        return
    if len(set(places)) < len(places):
        # Telling a copy from a repeated acquisition may need a codec, so a worker groups this series.
        yield Job(tuple(by_path.values()), large=True)
        return
    for volume in formats.group_volumes(headers):
        members = [*volume.slices, *(copy for copy, _ in volume.copies)]
        large = len(members) > 1 or math.prod(members[0].shape) >= LARGE_PIXELS
        yield Job(tuple(by_path[header.path] for header in members), large, volume)
