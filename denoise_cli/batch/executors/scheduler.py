"""Feed jobs to an executor, around those that an overlapping run holds and those that crash."""

from collections import Counter, deque
from collections.abc import Iterable

from denoise_cli.batch.model.job import Crash, Executor, Job, Listener, Result, Source, Task, failure
from denoise_cli.batch.model.result_row import FAILED
from denoise_cli.batch.resume.tracker import Ledger

_RETRY_SECONDS = 0.1  # How often to ask again for the jobs that another run holds.


class Dispatcher:
    def __init__(self, task: Task, executor: Executor, ledger: Ledger, listener: Listener) -> None:
        self._task, self._executor, self._ledger, self._listener = task, executor, ledger, listener
        self._claimed: deque[Job] = deque()
        self._running = 0
        self._crashes: Counter[str] = Counter()
        self._on_trial: dict[str, Job] = {}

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
        key = job.sources[0].key
        if job.trial:
            self._after_trial(job.sources[0], reply)
            return
        if isinstance(reply, Crash):
            self._crashes[key] += 1
            if self._crashes[key] == 1:  # The job may not have been the cause.
                self._claimed.append(job)
                return
            if self._crashes[key] == 2 and len(job.sources) > 1 and not self._task.names_output:
                for source in job.sources:
                    self._on_trial[source.key] = job
                    self._claimed.append(Job((source,), trial=True))
                return
            reply = [failure(self._task, s, reply.message) for s in job.sources if not s.finished]
        self._store(job, reply)
        self._ledger.release(job)

    def _after_trial(self, source: Source, reply: list[Result] | Crash) -> None:
        """Once each slice of a crashed volume has been decoded alone, the sound ones go again."""
        job = self._on_trial.pop(source.key)
        if isinstance(reply, Crash):
            source.problem = (FAILED, reply.message)
            self._store(job, [] if source.finished else [failure(self._task, source, reply.message)])
        if not any(member.key in self._on_trial for member in job.sources):
            self._ledger.release(job._replace(sources=tuple(s for s in job.sources if s.problem)))
            sound = job._replace(sources=tuple(s for s in job.sources if not s.problem))
            if all(member.finished for member in sound.sources):
                self._ledger.release(sound)
            else:
                self._claimed.append(sound)

    def _store(self, job: Job, results: list[Result]) -> None:
        sources = {source.key: source for source in job.sources}
        for result in results:
            self._listener.finish(result)
        self._ledger.store((sources[result.key], result) for result in results)
