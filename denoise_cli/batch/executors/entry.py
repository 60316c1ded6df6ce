"""What every executor offers, and the function that its workers call."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from denoise_cli.batch.model.job import FileResult, Job
from denoise_cli.batch.model.options import ProcessingOptions

COMPILING = "compiling kernels, which later runs reuse; 'denoise warm-up' does this ahead of time"


class Crash(NamedTuple):
    """The worker died while it ran a job."""

    message: str


class Executor(Protocol):
    """Where jobs run: this machine's cores or a cluster."""

    def has_room(self, job: Job) -> bool: ...
    def submit(self, job: Job) -> None: ...
    def collect(self, timeout: float | None) -> list[tuple[Job, list[FileResult] | Crash]]: ...
    def close(self) -> None: ...


def run_in_worker(
    options: ProcessingOptions, job: Job, threads: int, advance: Callable[[float], None] | None = None
) -> list[FileResult]:
    """The engine is imported here, so that only workers load Numba."""
    from denoise_cli.batch.worker.run_job import run_job

    return run_job(options, job, threads, advance)
