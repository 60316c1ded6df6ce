"""Run a job of any kind through the processing loop. An input's error becomes its row."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext, suppress

from denoise_cli.batch.model.job import FileResult, InputFile, Job
from denoise_cli.batch.model.options import INSPECT, ProcessingOptions
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.system.paths import content_digest
from denoise_cli.batch.worker.inspect_file import describe
from denoise_cli.batch.worker.load import (
    Sample,
    SampleGroup,
    first_sample,
    group_slices,
    put_back,
    volumes_of,
)
from denoise_cli.batch.worker.operation import Operation, open_file
from denoise_cli.batch.worker.pipeline import error_result, process
from denoise_cli.batch.worker.save import OutputTransaction, refuse_foreign_outputs
from denoise_cli.batch.worker.score import RowBuilder
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.engine.runtime.progress import listening
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.formats import FormatError, Volume, join_series, probe


def run_job(
    options: ProcessingOptions, job: Job, threads: int, advance: Callable[[float], None] | None
) -> list[FileResult]:
    try:
        with thread_limit(threads), listening(advance) if advance else nullcontext():
            if job.decode_only:
                first_sample(options, job.inputs[0])
                return []
            if options.command == INSPECT:
                return describe(options, job)
            if job.join:
                return _join(options, job.inputs)
            if len(job.inputs) > 1:
                return _series(options, job)
            return [_file(options, job.inputs[0], job.volume.notes if job.volume else ())]
    except Exception as error:
        return [error_result(options, source, error) for source in job.inputs if source.pending]


def _file(options: ProcessingOptions, source: InputFile, notes: Iterable[str]) -> FileResult:
    """One input, one output. A 4-D file passes through one volume at a time."""
    start = time.perf_counter()
    try:
        digest = _digest(options, source)
        operation, header, groups = open_file(options, source)
        with OutputTransaction.open(options, source, header, operation.provenance(source)) as output:
            row = RowBuilder(operation, output.add)
            process(operation, groups, row.add)
        seconds = time.perf_counter() - start
        return FileResult(source.key, row.build(seconds, [*notes, *output.notes]), digest, output.files())
    except Exception as error:
        return error_result(options, source, error)


def _series(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """Slices denoised together and written one by one. A slice that cannot be read or written fails alone."""
    start = time.perf_counter()
    samples, digests, results = _load_slices(options, job.inputs)
    by_path = {sample.scan.header.path: sample for sample in samples}
    for volume in volumes_of(job, list(by_path), lambda path: by_path[path].scan.header) if digests else ():
        slices = [by_path[header.path] for header in volume.slices]
        members = [
            *zip(slices, slices, strict=True),
            *((by_path[h.path], slices[i]) for h, i in volume.copies),
        ]
        wanted = defaultdict(list)  # For each slice, the samples that get its result: itself and its copies.
        for sample, original in members:
            if sample.source.key in digests:
                wanted[original.source.key].append(sample)
        if len(slices) == 1:
            results += [
                _file(options, each.source, volume.notes) for some in wanted.values() for each in some
            ]
        elif wanted:
            group = group_slices(options, slices, volume.spacing, len(members) / len(samples))
            results += _volume(options, group, wanted, digests, volume.notes, start)
            start = time.perf_counter()
    return results


def _volume(
    options: ProcessingOptions,
    group: SampleGroup,
    wanted: dict[str, list[Sample]],
    digests: dict[str, str],
    notes: Sequence[str],
    start: float,
) -> list[FileResult]:
    operation = Operation.choose(options, group.whole)
    denoised: list[tuple[Sample, DenoiseResult]] = []
    process(
        operation, [group], lambda s, result: denoised.extend((to, result) for to in wanted[s.source.key])
    )
    shared_seconds, results = (time.perf_counter() - start) / len(denoised), []
    provenance = operation.provenance(group.whole.source)
    for sample, result in denoised:
        start, source = time.perf_counter() - shared_seconds, sample.source
        try:
            with OutputTransaction.open(options, source, sample.scan.header, provenance) as output:
                row = RowBuilder(operation, output.add)
                row.add(sample, result)
            built = row.build(time.perf_counter() - start, [*notes, *output.notes])
            written = FileResult(source.key, built, outputs=output.files())
        except Exception as error:
            written = error_result(options, source, error, operation.method)
        results.append(written._replace(digest=digests[source.key]))
    return results


def _load_slices(
    options: ProcessingOptions, inputs: Sequence[InputFile]
) -> tuple[list[Sample], dict[str, str], list[FileResult]]:
    """The slices that can be read, the digests of those to be written by key, and the failures."""
    samples, digests, failures = [], dict[str, str](), []
    rewrite_all = False
    for source in sorted(inputs, key=lambda source: not source.pending):
        wanted = source.pending or rewrite_all
        if not wanted and not digests:  # Every pending slice has failed, so the rest need not be read.
            break
        digest = _digest(options, source)
        try:
            samples.append(first_sample(options, source))
        except Exception as error:
            failures += [error_result(options, source, error)] if wanted else []
            continue
        rewrite_all |= source.was_unreadable  # Its neighbours were denoised without it.
        try:
            if wanted:
                refuse_foreign_outputs(options, source)
                digests[source.key] = digest
        except (FormatError, InputError) as error:
            failures.append(error_result(options, source, error)._replace(digest=digest))
    return samples, digests, failures


def _join(options: ProcessingOptions, inputs: Sequence[InputFile]) -> list[FileResult]:
    """A series written as one file. Each slice keeps a row of its own, and all name the one output."""
    start = time.perf_counter()
    by_path = {options.locate(source.path): source for source in inputs}
    header, volumes = join_series([probe(path) for path in by_path])
    refuse_foreign_outputs(options, inputs[0])
    notes = {by_path[each.path].key: volume.notes for volume in volumes for each in volume.slices}

    def load(volume: Volume) -> SampleGroup:
        slices = [_load_to_join(options, by_path[each.path]) for each in volume.slices]
        return group_slices(options, slices, volume.spacing, 1 / len(volumes))

    first = load(volumes[0])
    operation, groups = Operation.choose(options, first.whole), put_back(first, map(load, volumes[1:]))
    del first
    with OutputTransaction.open(options, inputs[0], header, operation.provenance(inputs[0])) as output:
        rows = {key: RowBuilder(operation, output.add) for key in notes}
        process(operation, groups, lambda sample, result: rows[sample.source.key].add(sample, result))
    seconds = (time.perf_counter() - start) / len(rows)
    return [
        FileResult(source.key, rows[source.key].build(seconds, notes[source.key] + output.notes))
        if source.key in rows
        else options.result(source, SKIPPED, "not part of the volume: a scout, or a copy of a slice")
        for source in inputs
    ]


def _load_to_join(options: ProcessingOptions, source: InputFile) -> Sample:
    try:
        return first_sample(options, source)
    except (FormatError, InputError) as error:
        raise InputError(f"the series cannot be joined, because of {source.path}: {cause(error)}") from error


def _digest(options: ProcessingOptions, source: InputFile) -> str:
    """Taken before the files are read, so that a change during the work shows at the next run."""
    with suppress(OSError):  # Reading will say what is wrong.
        return content_digest(map(options.locate, source.files())) if source.outputs else ""
    return ""
