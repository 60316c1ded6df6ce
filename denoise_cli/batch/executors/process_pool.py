"""Run jobs in worker processes on this machine, so that a crash costs one job and nothing else.

This process starts no thread and leaves the heavy imports to the workers. Forking is therefore safe at
any time, and a run of one job pays for one set of imports.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from denoise_cli.batch.executors.entry import COMPILING, CompileMessages, Crash, run_in_worker
from denoise_cli.batch.model.job import FileResult, Job, RunListener
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.signals import STOP_SIGNALS
from denoise_cli.engine.runtime.progress import on_cache_fault, on_compile
from denoise_cli.formats.errors import memory_cap_advice

# Importing the libraries makes many objects and no garbage; collecting seldom saves a tenth of the time.
_START_UP_COLLECTION_THRESHOLD = 200_000
_USUAL_COLLECTION_THRESHOLD = 700  # Python's own.
# More threads for each volume mean fewer volumes in memory at once, but more time lost to synchronisation.
_LARGE_JOB_THREADS = 8
_PROGRESS_STEP = 0.005  # Of one job; finer steps cost more messages than a bar can show.
_KEPT_BYTES = 128 << 20  # Freed memory kept for the next job, which then causes fewer page faults.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.
_WINDOWS_WORKERS = 60  # Windows waits on at most 64 handles, and Python needs a few of them.
_WINDOWS_WAIT_SECONDS = 0.2  # Ctrl-Break does not end a wait there.


class ProcessPool:
    """The threads of the jobs in flight never outnumber `cores`."""

    def __init__(
        self, options: ProcessingOptions, cores: int, jobs: int, listener: RunListener, verbose: bool
    ) -> None:
        self._options, self._listener, self._verbose = options, listener, verbose
        self._messages = CompileMessages(listener)
        self._cores = self._free = cores
        self._share = max(1, cores // max(jobs, 1))
        self._workers: dict[Connection, BaseProcess] = {}
        self._busy: dict[Connection, Job] = {}

    def has_room(self, job: Job) -> bool:
        if sys.platform == "win32" and len(self._busy) >= _WINDOWS_WORKERS:
            return False
        return self._threads(job) <= self._free

    def submit(self, job: Job) -> None:
        pipe = next((pipe for pipe in self._workers if pipe not in self._busy), None) or self._start()
        self._busy[pipe] = job
        self._free -= self._threads(job)
        with suppress(OSError):  # A dead worker shows in `collect`.
            pipe.send((job, self._threads(job)))

    def collect(self, timeout: float | None) -> list[tuple[Job, list[FileResult] | Crash]]:
        finished = []
        for pipe in self._ready(timeout):
            try:
                reply = pipe.recv()
            except (EOFError, OSError):
                reply = self._reap(pipe)
            if reply == COMPILING:
                self._messages.compiling()
            elif isinstance(reply, str):
                self._messages.cache_fault(reply)
            elif isinstance(reply, float):
                self._listener.progress(self._busy[pipe], reply)
            else:
                job = self._busy.pop(pipe)
                self._free += self._threads(job)
                finished.append((job, reply))
        return finished

    def close(self) -> None:
        """Killing workers is safe, because outputs are written atomically."""
        for process in self._workers.values():
            process.kill()
        for pipe, process in self._workers.items():
            process.join()
            pipe.close()

    def _ready(self, timeout: float | None) -> list[Connection]:
        if sys.platform == "win32":
            timeout = timeout or _WINDOWS_WAIT_SECONDS
            if not self._busy:  # With nothing to wait on, `wait` would return at once.
                time.sleep(timeout)
        ready = wait(list(self._busy), timeout)
        return [pipe for pipe in self._busy if pipe in ready]

    def _threads(self, job: Job) -> int:
        return max(self._share, min(self._cores, _LARGE_JOB_THREADS) if job.large else 1)

    def _start(self) -> Connection:
        context = multiprocessing.get_context("fork") if _can_fork() else multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, self._options, self._verbose), daemon=True)
        with _signals_held():  # Until it has its own handlers.
            process.start()
            self._workers[ours] = process
        theirs.close()
        return ours

    def _reap(self, pipe: Connection) -> Crash:
        process = self._workers.pop(pipe)
        process.join()
        pipe.close()
        code = process.exitcode or 0
        # Windows reports a fault by a status such as 0xc0000005.
        how = signal.strsignal(-code) if code < 0 else f"exit status {hex(code) if code > 255 else code}"
        killed = hasattr(signal, "SIGKILL") and code == -signal.SIGKILL
        advice = "it may need more memory" if killed else memory_cap_advice() or "the file may be damaged"
        return Crash(f"it crashed its worker ({how}); {advice}")


@contextmanager
def _signals_held() -> Iterator[None]:
    """A process that is started in this block begins with them held too. Windows cannot hold a signal."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _can_fork() -> bool:
    """True on Linux while this is the only thread, counting those of C libraries."""
    try:
        return sys.platform == "linux" and hasattr(os, "fork") and len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


class _Reporter:
    """Passes a job's progress, its notes and its results to the process that owns the terminal."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._sending = threading.Lock()
        self._done = self._reported = 0.0

    def run_next_job(self, options: ProcessingOptions) -> None:
        """Wait for a job and send back its results."""
        job, threads = self._pipe.recv()
        self._done = self._reported = 0.0
        self.send(run_in_worker(options, job, threads, self._advance))

    def _advance(self, share: float) -> None:
        self._done += float(share)
        if self._reported + _PROGRESS_STEP <= self._done < 1:
            self._reported = self._done
            self.send(self._done)

    def send(self, message: object) -> None:
        with self._sending:
            self._pipe.send(message)


def _serve(pipe: Connection, options: ProcessingOptions, verbose: bool) -> None:
    for number in STOP_SIGNALS:  # The keyboard's reach every process, and the parent acts on them.
        signal.signal(number, signal.SIG_DFL if number == signal.SIGTERM else signal.SIG_IGN)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _silence(verbose)
    reporter = _Reporter(pipe)
    on_compile(lambda: reporter.send(COMPILING))
    on_cache_fault(reporter.send)
    _keep_freed_memory()
    gc.set_threshold(_START_UP_COLLECTION_THRESHOLD)
    with suppress(EOFError, OSError):
        reporter.run_next_job(options)
        gc.freeze()
        gc.set_threshold(_USUAL_COLLECTION_THRESHOLD)
        while True:
            reporter.run_next_job(options)


def _silence(verbose: bool) -> None:
    """Codecs print from C, and the libraries' warnings can quote a patient's tags."""
    warnings.simplefilter("ignore")  # A worker that is not forked inherits no filter.
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    if not verbose:
        os.dup2(nowhere, 2)
    if sys.platform == "win32":
        import msvcrt

        # A console's streams fail once they lead elsewhere, and a crash would wait for a click on its dialog.
        sys.stdout = os.fdopen(nowhere, "w", encoding="utf-8", errors="replace")
        sys.stderr = sys.stderr if verbose else sys.stdout
        msvcrt.SetErrorMode(msvcrt.SEM_FAILCRITICALERRORS | msvcrt.SEM_NOGPFAULTERRORBOX)


def _keep_freed_memory() -> None:
    """By default glibc hands each image's arrays back to the system, and faults them in for the next."""
    if sys.platform != "linux":
        return
    import ctypes

    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _KEPT_BYTES // 8)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def _exit_with_parent() -> None:
    """A worker must not go on writing after its run was killed, when another run may have taken over."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
