"""Run a job of consecutive slices, each with its neighbours. Only three are in memory at a time."""

import time
from typing import NamedTuple

from denoise_cli.batch.model.job import Adjacent, FileResult, InputFile, Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.errors import InputError
from denoise_cli.batch.worker.load import Sample, SampleGroup, first_sample, input_digest
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.pipeline import error_result, process
from denoise_cli.batch.worker.save import OutputTransaction


class _Read(NamedTuple):
    digest: str
    sample: Sample | Exception


def run_slices(options: ProcessingOptions, job: Job) -> list[FileResult]:
    """A slice that cannot be read fails alone, and its neighbours do without it."""
    pending = {source.key: source for source in job.inputs if source.pending}
    window: dict[str, _Read] = {}
    results = []
    for source in pending.values():
        start, adjacent = time.perf_counter(), (job.adjacent or {})[source.key]
        needed = source, *adjacent.slices
        window = {each.key: window[each.key] for each in needed if each.key in window}
        window |= {
            each.key: _read(options, each, each.key in pending) for each in needed if each.key not in window
        }
        try:
            results.append(_denoise(options, source, adjacent, window, 1 / len(pending), start))
        except Exception as error:
            results.append(error_result(options, source, error))
    return results


def _read(options: ProcessingOptions, source: InputFile, to_be_written: bool) -> _Read:
    if source.problem:  # It has crashed a worker since the job was planned.
        return _Read("", InputError(source.problem[1]))
    digest = input_digest(options, source) if to_be_written else ""
    try:
        return _Read(digest, first_sample(options, source))
    except Exception as error:
        return _Read(digest, error)


def _denoise(
    options: ProcessingOptions, source: InputFile, adjacent: Adjacent, window: dict[str, _Read], share: float,
    start: float,
) -> FileResult:  # fmt: skip
    digest, sample = window[source.key]
    if isinstance(sample, Exception):
        raise sample
    beside = [window[other.key].sample for other in adjacent.slices]
    scans = tuple(other.scan for other in beside if isinstance(other, Sample))
    notes = [*adjacent.notes, *["an adjacent slice could not be read"] * (len(scans) < len(beside))]
    operation, sample = Operation.choose(options, sample), sample._replace(adjacent=scans)
    with OutputTransaction(operation, source).open(sample.scan.header) as output:
        process(operation, [SampleGroup([sample], sample, share)], output.add)
    return output.result(source, time.perf_counter() - start, notes)._replace(digest=digest)
