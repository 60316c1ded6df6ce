"""Feed jobs to an executor. Wait for those that another run has claimed, and retry those that crash."""

from collections import Counter, deque
from collections.abc import Iterable

from denoise_cli.batch.executors.entry import Crash, Executor
from denoise_cli.batch.model.job import FileResult, InputFile, Job, RunListener
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import FAILED
from denoise_cli.batch.resume.tracker import ResumeTracker

_RETRY_SECONDS = 0.1  # How often to ask again for the jobs that another run holds.


class Dispatcher:
    def __init__(
        self, options: ProcessingOptions, executor: Executor, tracker: ResumeTracker, listener: RunListener
    ) -> None:
        self._options, self._executor, self._tracker, self._listener = options, executor, tracker, listener
        self._claimed: deque[Job] = deque()
        self._running = 0
        self._crashes: Counter[str] = Counter()
        self._decoding: dict[str, list[Job]] = {}  # The crashed jobs that wait for each slice.

    def run(self, jobs: Iterable[Job]) -> None:
        waiting, blocked = deque(jobs), deque[Job]()
        while waiting or blocked or self._claimed or self._running:
            self._fill(waiting, blocked)
            if self._running or blocked or waiting or self._claimed:
                finished = self._executor.collect(_RETRY_SECONDS if blocked else None)
                self._running -= len(finished)
                try:
                    self._fill(waiting, blocked)  # Before the record is written, so that no worker idles.
                finally:
                    for job, reply in finished:
                        self._receive(job, reply)
            if not waiting:
                waiting, blocked = blocked, waiting

    def _fill(self, waiting: deque[Job], blocked: deque[Job]) -> None:
        while (queue := self._claimed or waiting) and self._executor.has_room(queue[0]):
            job = queue.popleft()
            if queue is waiting:
                if not self._tracker.claim(job):
                    blocked.append(job)
                    continue
                self._store(job, self._tracker.recheck(job))
                if not any(source.pending for source in job.inputs):
                    self._listener.progress(job, 1.0)
                    self._tracker.release(job)
                    continue
            self._executor.submit(job)
            self._running += 1

    def _receive(self, job: Job, reply: list[FileResult] | Crash) -> None:
        key = job.inputs[0].key
        if job.decode_only:
            self._after_decoding(job.inputs[0], reply)
            return
        if isinstance(reply, Crash):
            self._crashes[key] += 1
            if self._crashes[key] == 1:  # The job may not have been the cause.
                self._claimed.append(job)
                return
            if self._crashes[key] == 2 and len(job.everything_read()) > 1 and not job.join:
                for source in job.everything_read():
                    if source.key not in self._decoding:
                        self._claimed.append(Job((source,), decode_only=True))
                    self._decoding.setdefault(source.key, []).append(job)
                return
            reply = [self._options.result(s, FAILED, reply.message) for s in job.inputs if s.pending]
        self._store(job, reply)
        self._tracker.release(job)

    def _after_decoding(self, source: InputFile, reply: list[FileResult] | Crash) -> None:
        """Once each slice of a crashed job has been decoded alone, resubmit the readable ones."""
        if isinstance(reply, Crash):
            source.problem = (FAILED, reply.message)
        for job in self._decoding.pop(source.key):
            if source.problem and source.pending and source in job.inputs:
                self._store(job, [self._options.result(source, *source.problem)])
            if not any(job in self._decoding.get(member.key, ()) for member in job.everything_read()):
                self._tracker.release(job._replace(inputs=tuple(s for s in job.inputs if s.problem)))
                readable = job._replace(inputs=tuple(s for s in job.inputs if not s.problem))
                if not any(member.pending for member in readable.inputs):
                    self._tracker.release(readable)
                else:
                    self._claimed.append(readable)

    def _store(self, job: Job, results: list[FileResult]) -> None:
        self._tracker.store(job.inputs, results, self._listener)
