"""Run jobs on a Dask cluster whose workers see the same files under the same paths."""

import logging
import os
import queue
import time
from contextlib import suppress
from typing import Any

from denoise_cli.batch.model.job import Crash, Job, Listener, Result, Task, perform
from denoise_cli.batch.system.errors import RequestError, RunError, cause
from denoise_cli.version import VERSION

_CONNECT_SECONDS = 5  # A scheduler that is up answers at once; a longer wait only delays the error.
_LOOK_SECONDS = 2  # How often to count the workers, which come and go, and to check on the scheduler.
_JOBS_PER_THREAD = 2  # One running and one ready, so that no worker waits for the network.


class Cluster:
    """Each job takes one of a worker's threads. `most` caps the jobs in flight."""

    def __init__(self, task: Task, address: str, most: int | None, listener: Listener) -> None:
        self._task, self._address, self._most, self._listener = task, address, most, listener
        try:
            import distributed
        except ImportError as error:
            raise RequestError("--scheduler needs Dask: pip install 'denoise-cli[cluster]'") from error
        logging.disable()  # Dask and asyncio log tracebacks for what is reported here in a line.
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise RunError(
                f"{address}: cannot reach a Dask scheduler there; check that one is running"
            ) from error
        self._running: dict[Any, Job] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._capacity, self._looked = 1, -float("inf")

    def has_room(self, job: Job) -> bool:
        self._look()
        return len(self._running) < self._capacity

    def submit(self, job: Job) -> None:
        try:
            future = self._client.submit(_perform_remotely, VERSION, _Opaque(self._task, job), pure=False)
        except Exception as error:
            raise self._lost() from error
        self._running[future] = job
        future.add_done_callback(self._done.put)

    def collect(self, timeout: float | None) -> list[tuple[Job, list[Result] | Crash]]:
        self._look()
        try:
            future = self._done.get(timeout=timeout or _LOOK_SECONDS)
        except queue.Empty:
            return []
        return [(self._running.pop(future), self._outcome(future))]

    def close(self) -> None:
        with suppress(Exception):  # The scheduler drops a client's jobs however it leaves.
            self._client.close(timeout=_CONNECT_SECONDS)

    def _outcome(self, future: Any) -> list[Result] | Crash:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            return list(future.result())
        except KilledWorker:
            return Crash("it crashed its workers; the file may be damaged, or may need more memory")
        except CancelledError as error:
            raise self._lost() from error
        except Exception as error:
            raise RunError(f"{self._address}: a worker cannot do the work: {cause(error)}") from error

    def _look(self) -> None:
        if time.monotonic() - self._looked < _LOOK_SECONDS:
            return
        if self._client.status != "running":
            raise self._lost()
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost() from error
        if not threads:
            self._listener.note(f"{self._address}: waiting for workers")
        self._capacity = self._most or max(1, threads * _JOBS_PER_THREAD)
        self._looked = time.monotonic()

    def _lost(self) -> RunError:
        return RunError(f"{self._address}: lost the scheduler; run the same command again to finish")


class _Opaque:
    """Dask searches tuples and dataclasses among a task's arguments for other tasks, and rebuilds them."""

    def __init__(self, task: Task, job: Job) -> None:
        self.task, self.job = task, job


def _perform_remotely(version: str, order: _Opaque) -> list[Result]:
    if version != VERSION:
        raise RunError(f"it has denoise-cli {VERSION}, not {version}; install the same release everywhere")
    if not os.path.isdir(order.task.folder):
        raise RunError(f"it cannot see {order.task.folder}; run from a folder on shared storage")
    return perform(order.task, order.job, threads=1)
