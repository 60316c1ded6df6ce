"""What a worker does with a job of any kind. No error of one input gets past here."""

from collections.abc import Callable
from contextlib import nullcontext

from denoise_cli.batch.model.job import INSPECT, Job, Result, Task
from denoise_cli.batch.worker.load import load_parts
from denoise_cli.batch.worker.process_file import result_of, whole_file
from denoise_cli.batch.worker.process_series import as_one_file, as_volumes
from denoise_cli.engine.runtime.progress import listening
from denoise_cli.engine.runtime.threads import thread_limit


def work(task: Task, job: Job, threads: int, advance: Callable[[float], None] | None) -> list[Result]:
    try:
        with thread_limit(threads), listening(advance) if advance else nullcontext():
            if job.trial:
                next(load_parts(task, job.sources[0]))
                return []
            if task.command == INSPECT:
                from denoise_cli.batch.worker.inspect_file import describe

                return describe(task, job)
            if len(job.sources) == 1:
                return [whole_file(task, job.sources[0], job.notes)]
            return as_one_file(task, job.sources) if task.names_output else as_volumes(task, job)
    except Exception as error:
        return [result_of(error, task, source) for source in job.sources if not source.finished]
