"""Run a job of any kind through the processing loop. An input's error becomes its row."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import count
from pathlib import Path

from denoise_cli.batch.model.job import FileResult, InputFile, Job
from denoise_cli.batch.model.options import INSPECT, ProcessingOptions
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker import load
from denoise_cli.batch.worker.inspect_file import describe
from denoise_cli.batch.worker.load import Sample, SampleGroup
from denoise_cli.batch.worker.operation import Operation, open_file
from denoise_cli.batch.worker.pipeline import error_result, process
from denoise_cli.batch.worker.save import OutputTransaction
from denoise_cli.batch.worker.slice_window import run_slices
from denoise_cli.batch.worker.volume_series import alike_volumes, group_series, series_header
from denoise_cli.engine.catalog import SERIES_METHOD
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.engine.runtime.compile_ahead import assisted
from denoise_cli.engine.runtime.progress import listening
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.formats import FormatError, Volume, join_series, probe


def run_job(
    options: ProcessingOptions, job: Job, threads: int, advance: Callable[[float], None] | None
) -> list[FileResult]:
    try:
        with thread_limit(threads), assisted(threads), listening(advance) if advance else nullcontext():
            if job.decode_only:
                load.first_sample(options, job.inputs[0])
                return []
            if options.command == INSPECT:
                return describe(options, job)
            if job.join:
                return _join(options, job.inputs)
            if job.adjacent:
                return run_slices(options, job)
            if job.repeats:
                return _repeats(options, job)
            if len(job.inputs) > 1:
                return _series(options, job)
            return [_file(options, job.inputs[0], job.volume.notes if job.volume else ())]
    except Exception as error:
        return [error_result(options, source, error) for source in job.inputs if source.pending]


def _file(options: ProcessingOptions, source: InputFile, notes: Sequence[str]) -> FileResult:
    """One input, one output. A 4-D file passes through one volume at a time."""
    start = time.perf_counter()
    try:
        digest = load.input_digest(options, source)
        operation, header, groups = open_file(options, source)
        with OutputTransaction(operation, source).open(header) as output:
            process(operation, groups, output.add)
        return output.result(source, time.perf_counter() - start, notes)._replace(digest=digest)
    except Exception as error:
        return error_result(options, source, error)


def _series(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """Slices denoised together and written one by one. A slice that cannot be read or written fails alone."""
    start = time.perf_counter()
    samples, digests, results = _load_slices(options, job.inputs)
    by_path = {sample.scan.header.path: sample for sample in samples}
    for volume in (
        load.volumes_of(job, list(by_path), lambda path: by_path[path].scan.header) if digests else ()
    ):
        slices = [by_path[header.path] for header in volume.slices]
        members = [
            (by_path[header.path], at) for header, at in (*zip(volume.slices, count()), *volume.copies)
        ]
        wanted = [(sample, at) for sample, at in members if sample.source.key in digests]
        if len(slices) == 1:
            results += [_file(options, sample.source, volume.notes) for sample, _ in wanted]
        elif wanted:
            group = load.group_slices(options, slices, volume.spacing, len(members) / len(samples))
            written = _volume(Operation.choose(options, group.whole), group, wanted, volume.notes, start)
            results += [result._replace(digest=digests[result.key]) for result in written]
            start = time.perf_counter()
    return results


def _repeats(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """Volumes denoised as a series, and written file by file. One on a grid of its own is denoised alone."""
    start = time.perf_counter()
    samples, digests, results = _load_slices(options, job.inputs)
    by_path = {sample.scan.header.path: sample for sample in samples}
    del samples  # Each gives up its pixels as the series is gathered.
    sets = alike_volumes(load.volumes_of(job, list(by_path), lambda path: by_path[path].scan.header))
    operation, total = None, len(by_path)
    for volumes in sorted(sets, key=len, reverse=True) if digests else ():
        header, paths = series_header(volumes), [each.path for volume in volumes for each in volume.slices]
        # One method for all, since it is part of the new series' identity.
        operation = operation or Operation.choose(options, by_path[paths[0]], header)
        if operation.method != SERIES_METHOD:
            by_path.clear()
            return _series(options, job)
        group = group_series(options, map(by_path.pop, paths), header, len(paths) / total)
        members = [*zip(group.samples, count())] + [
            (by_path.pop(copy.path), number * len(volume.slices) + at)
            for number, volume in enumerate(volumes)
            for copy, at in volume.copies
        ]
        if wanted := [(sample, at) for sample, at in members if sample.source.key in digests]:
            written = _volume(operation, group, wanted, volumes[0].notes, start)
            results += [result._replace(digest=digests[result.key]) for result in written]
            start = time.perf_counter()
    return results


def _volume(
    operation: Operation,
    group: SampleGroup,
    wanted: list[tuple[Sample, int]],
    notes: Sequence[str],
    start: float,
) -> Iterator[FileResult]:
    """`wanted` holds each slice or copy to be written, with the index of its result in the group."""
    denoised: list[DenoiseResult] = []
    process(operation, [group], lambda _, result: denoised.append(result))
    seconds = (time.perf_counter() - start) / len(wanted)
    for sample, at in wanted:
        start = time.perf_counter()
        try:
            with OutputTransaction(operation, sample.source).open(sample.scan.header) as output:
                output.add(sample, denoised[at])
            yield output.result(sample.source, seconds + time.perf_counter() - start, notes)
        except Exception as error:
            yield error_result(operation.options, sample.source, error, operation.method)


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
        digest = load.input_digest(options, source)
        try:
            samples.append(load.first_sample(options, source))
        except Exception as error:
            failures += [error_result(options, source, error)] if wanted else []
            continue
        rewrite_all |= source.was_unreadable  # Its neighbours were denoised without it.
        try:
            if wanted:
                source.refuse_foreign_outputs(force=options.force)
                digests[source.key] = digest
        except (FormatError, InputError) as error:
            failures.append(error_result(options, source, error)._replace(digest=digest))
    return samples, digests, failures


def _join(options: ProcessingOptions, inputs: Sequence[InputFile]) -> list[FileResult]:
    """A series written as one file. Each slice keeps a row of its own, and all name the one output."""
    start = time.perf_counter()
    by_path = {options.locate(source.path): source for source in inputs}
    header, volumes = join_series([probe(path) for path in by_path])
    inputs[0].refuse_foreign_outputs(force=options.force)
    notes = {by_path[each.path].key: volume.notes for volume in volumes for each in volume.slices}

    def load_volume(volume: Volume) -> SampleGroup:
        slices = [_load_to_join(options, by_path[each.path]) for each in volume.slices]
        return load.group_slices(options, slices, volume.spacing, 1 / len(volumes))

    first = load_volume(volumes[0])
    operation, groups = (
        Operation.choose(options, first.whole, header),
        load.put_back(first, map(load_volume, volumes[1:])),
    )
    del first
    with OutputTransaction(operation, inputs[0]).open(header) as output:
        if operation.method == SERIES_METHOD:
            del groups
            _join_repeats(operation, volumes, by_path, output)
        else:
            process(operation, groups, output.add)
    seconds = (time.perf_counter() - start) / len(notes)
    return [
        output.result(source, seconds, notes[source.key])
        if source.key in notes
        else options.result(source, SKIPPED, "not part of the volume: a scout, or a copy of a slice")
        for source in inputs
    ]


def _join_repeats(
    operation: Operation,
    volumes: Sequence[Volume],
    sources: Mapping[Path, InputFile],
    output: OutputTransaction,
) -> None:
    """Each image type is a series of its own, and they may alternate in the output."""
    options, done = operation.options, dict[Path, tuple[Sample, DenoiseResult]]()
    for alike in alike_volumes(volumes):
        paths = [each.path for volume in alike for each in volume.slices]
        samples = (_load_to_join(options, sources[path]) for path in paths)
        group = group_series(options, samples, series_header(alike), len(alike) / len(volumes))
        process(
            operation,
            [group],
            lambda sample, result: done.update({sample.scan.header.path: (sample, result)}),
        )
    for volume in volumes:
        for each in volume.slices:
            output.add(*done[each.path])


def _load_to_join(options: ProcessingOptions, source: InputFile) -> Sample:
    try:
        return load.first_sample(options, source)
    except (FormatError, InputError) as error:
        raise InputError(f"the series cannot be joined, because of {source.path}: {cause(error)}") from error
