"""The one loop of a worker: read, denoise, write and score. An input's error becomes its row."""

import time
from collections.abc import Callable
from contextlib import nullcontext

from denoise_cli.batch.model.job import FileResult, Job
from denoise_cli.batch.model.options import INSPECT, ProcessingOptions
from denoise_cli.batch.worker.load import error_result, first_sample
from denoise_cli.batch.worker.reads import Delivery, deliveries
from denoise_cli.batch.worker.save import OutputTransaction
from denoise_cli.engine.runtime import spill
from denoise_cli.engine.runtime.compile_ahead import assisted
from denoise_cli.engine.runtime.progress import listening
from denoise_cli.engine.runtime.threads import thread_limit


def run_job(
    options: ProcessingOptions, job: Job, threads: int, advance: Callable[[float], None] | None
) -> list[FileResult]:
    results: list[FileResult] = []
    try:
        progress = listening(advance) if advance else nullcontext()
        with thread_limit(threads), assisted(threads), progress, spill.scope():
            if job.decode_only:
                first_sample(options, job.inputs[0])
                return []
            if options.command == INSPECT:
                from denoise_cli.batch.worker.inspect_file import describe

                return describe(options, job)
            for delivery in deliveries(options, job):
                results += _write(options, delivery) if isinstance(delivery, Delivery) else [delivery]
                del delivery  # Before the next one is read.
    except Exception as error:
        done = {result.key for result in results}
        results += [error_result(options, s, error) for s in job.inputs if s.pending and s.key not in done]
    return results


def _write(options: ProcessingOptions, delivery: Delivery) -> list[FileResult]:
    operation, header, parts, rows, started, digest = delivery
    try:
        with OutputTransaction(operation, rows[0][0]).open(header) as output:
            for sample, result in parts:
                output.add(sample, result)
                del sample, result  # Before the next volume is read.
        seconds = (time.perf_counter() - started) / len(rows)
        return [output.result(source, seconds, notes)._replace(digest=digest) for source, notes in rows]
    except Exception as error:
        failed = [error_result(options, source, error, operation.method) for source, _ in rows]
        return [result._replace(digest=digest) for result in failed]
