"""What every executor offers, and the function that its workers call."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from denoise_cli.batch.model.job import FileResult, Job, RunListener
from denoise_cli.batch.model.options import ProcessingOptions

COMPILING = "compiling kernels, which later runs reuse; 'denoise warm-up' does this ahead of time"


class Crash(NamedTuple):
    """The worker died while it ran a job."""

    message: str


class CompileMessages:
    """Tells the user that kernels are being compiled, and warns once if later runs cannot reuse them."""

    def __init__(self, listener: RunListener) -> None:
        self._listener = listener
        self._warned = False

    def compiling(self) -> None:
        if not self._warned:
            self._listener.note(COMPILING)

    def cache_fault(self, text: str) -> None:
        if not self._warned:
            self._listener.warn(text)
        self._warned = True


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
