"""Run jobs on a Dask cluster whose workers see the same files under the same paths."""

import logging
import os
import queue
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from denoise_cli.batch.executors.entry import Crash, run_in_worker
from denoise_cli.batch.model.job import FileResult, Job, RunListener
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.atomic_write import only_while
from denoise_cli.batch.system.errors import InputError, RunError, UsageError, cause
from denoise_cli.version import VERSION

_CONNECT_SECONDS = 5  # A scheduler that is up answers at once; a longer wait only delays the error.
_POLL_SECONDS = 2  # How often to count the workers, which come and go, and to check on the scheduler.
_JOBS_PER_THREAD = 2  # One running and one ready, so that no worker waits for the network.


class DaskCluster:
    """Each job takes one of a worker's threads. `max_jobs` caps the jobs in flight."""

    def __init__(
        self, options: ProcessingOptions, address: str, max_jobs: int | None, listener: RunListener
    ) -> None:
        self._options, self._address, self._max_jobs, self._listener = options, address, max_jobs, listener
        try:
            import distributed
        except Exception as error:  # A broken binary may raise anything.
            if isinstance(error, ModuleNotFoundError) and error.name in ("dask", "distributed"):
                raise UsageError("--scheduler needs Dask: pip install 'denoise-cli[cluster]'") from error
            raise RunError(f"the Dask library fails to load ({cause(error)}); reinstall it") from error
        self._logging_level = logging.root.manager.disable
        logging.disable()  # Dask and asyncio log tracebacks for what is reported here in a line.
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            logging.disable(self._logging_level)
            raise RunError(
                f"{address}: cannot reach a Dask scheduler there; check that one is running"
            ) from error
        self._running: dict[Any, Job] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._capacity, self._polled = 1, -float("inf")

    def has_room(self, job: Job) -> bool:
        self._poll()
        return len(self._running) < self._capacity

    def submit(self, job: Job) -> None:
        try:
            future = self._client.submit(_run_remotely, VERSION, _Opaque(self._options, job), pure=False)
        except Exception as error:
            raise self._lost() from error
        self._running[future] = job
        future.add_done_callback(self._done.put)

    def collect(self, timeout: float | None) -> list[tuple[Job, list[FileResult] | Crash]]:
        self._poll()
        try:
            future = self._done.get(timeout=timeout or _POLL_SECONDS)
        except queue.Empty:
            return []
        return [(self._running.pop(future), self._outcome(future))]

    def close(self) -> None:
        with suppress(Exception):  # The scheduler drops a client's jobs however it leaves.
            self._client.close(timeout=_CONNECT_SECONDS)
        logging.disable(self._logging_level)

    def _outcome(self, future: Any) -> list[FileResult] | Crash:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            return list(future.result())
        except KilledWorker:
            return Crash("it crashed its workers; the file may be damaged, or may need more memory")
        except CancelledError as error:
            raise self._lost() from error
        except Exception as error:
            if future.status != "error":  # The job ended well, and its result could not be fetched.
                raise self._lost() from error
            raise RunError(f"{self._address}: a worker cannot do the work: {cause(error)}") from error

    def _poll(self) -> None:
        if time.monotonic() - self._polled < _POLL_SECONDS:
            return
        if self._client.status != "running":
            raise self._lost()
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost() from error
        if not threads:
            self._listener.note(f"{self._address}: waiting for workers")
        self._capacity = self._max_jobs or max(1, threads * _JOBS_PER_THREAD)
        self._polled = time.monotonic()

    def _lost(self) -> RunError:
        return RunError(f"{self._address}: lost the scheduler; run the same command again to finish")


class _Opaque:
    """Dask searches tuples and dataclasses among a task's arguments for other tasks, and rebuilds them."""

    def __init__(self, options: ProcessingOptions, job: Job) -> None:
        self.options, self.job = options, job


def _run_remotely(version: str, payload: _Opaque) -> list[FileResult]:
    _check_release(version)
    if not os.path.isdir(payload.options.folder):
        raise RunError(f"it cannot see {payload.options.folder}; run from a folder on shared storage")
    from denoise_cli.batch.worker.shared_chunks import sharing_with

    with only_while(_check_wanted), sharing_with(_other_workers):
        return run_in_worker(payload.options, payload.job, threads=1)


@contextmanager
def _other_workers() -> Iterator[Callable[[Callable[[], None]], Callable[[], None]]]:
    """A job that hands out tasks gives up its own place meanwhile, so that one worker alone is enough."""
    import distributed

    with distributed.worker_client() as client:

        def submit(task: Callable[[], None]) -> Callable[[], None]:
            future = client.submit(_run_task, VERSION, _OpaqueTask(task), pure=False)

            def wait() -> None:
                try:
                    future.result()
                except distributed.KilledWorker:
                    raise InputError("a chunk crashed its workers; they may need more memory") from None
                _check_wanted()

            return wait

        yield submit


class _OpaqueTask:
    def __init__(self, run: Callable[[], None]) -> None:
        self.run = run


def _run_task(version: str, task: _OpaqueTask) -> None:
    _check_release(version)
    task.run()


def _check_release(version: str) -> None:
    if version != VERSION:
        raise RunError(f"it has denoise-cli {VERSION}, not {version}; install the same release everywhere")


def _check_wanted() -> None:
    """Dask cannot stop a task that is running, and by now another run may have claimed its outputs.

    The scheduler is asked, and not the worker, which may have been suspended and know nothing yet.
    """
    import distributed

    worker = distributed.get_worker()
    tasks = distributed.get_client().processing([worker.address])
    if worker.get_current_task() not in tasks.get(worker.address, ()):
        raise RunError("its run was stopped, or gave the job to another worker")
