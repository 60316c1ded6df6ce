"""Feed jobs to an executor, around those that an overlapping run holds and those that crash."""

from collections import deque
from collections.abc import Iterable

from denoise_cli.batch.job import Crash, Executor, Job, Listener, Result, Task, failure
from denoise_cli.batch.ledger import Ledger

_RETRY_SECONDS = 0.1  # How often to ask again for the jobs that another run holds.


class Dispatcher:
    def __init__(self, task: Task, executor: Executor, ledger: Ledger, listener: Listener) -> None:
        self._task, self._executor, self._ledger, self._listener = task, executor, ledger, listener
        self._claimed: deque[Job] = deque()
        self._running = 0
        self._crashed: set[str] = set()

    def run(self, jobs: Iterable[Job]) -> None:
        waiting, held = deque(jobs), deque[Job]()
        while waiting or held or self._claimed or self._running:
            self._fill(waiting, held)
            if self._running or held or waiting or self._claimed:
                finished = self._executor.collect(_RETRY_SECONDS if held else None)
                self._running -= len(finished)
                try:
                    self._fill(waiting, held)  # Before the record is written, so that no worker idles.
                finally:
                    for job, reply in finished:
                        self._receive(job, reply)
            if not waiting:
                waiting, held = held, waiting

    def _fill(self, waiting: deque[Job], held: deque[Job]) -> None:
        while (queue := self._claimed or waiting) and self._executor.has_room(queue[0]):
            job = queue.popleft()
            if queue is waiting:
                if not self._ledger.claim(job):
                    held.append(job)
                    continue
                self._store(job, self._ledger.admit(job))
                if all(source.finished for source in job.sources):
                    self._listener.progress(job, 1.0)
                    self._ledger.release(job)
                    continue
            self._executor.submit(job)
            self._running += 1

    def _receive(self, job: Job, reply: list[Result] | Crash) -> None:
        if isinstance(reply, Crash):
            if job.sources[0].key not in self._crashed:  # The job may not have been the cause.
                self._crashed.add(job.sources[0].key)
                self._claimed.append(job)
                return
            reply = [
                failure(self._task, source, reply.message) for source in job.sources if not source.finished
            ]
        self._store(job, reply)
        self._ledger.release(job)

    def _store(self, job: Job, results: list[Result]) -> None:
        sources = {source.key: source for source in job.sources}
        for result in results:
            self._listener.finish(result)
        self._ledger.store((sources[result.key], result) for result in results)
