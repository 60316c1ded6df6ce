"""Compile kernels before they are called, on several cores.

Numba compiles one function at a time in a process, so further processes go through the same list. Each
passes over the kernels that another has claimed, and the cache carries the results between them.
"""

import gc
import json
import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from denoise_cli.engine.runtime import kernel_cache, kernel_list, kernel_store
from denoise_cli.engine.runtime.instruction_set import Level, family
from denoise_cli.engine.runtime.kernel_list import Listed

Task = tuple[Listed, Level]

# Each takes 200 MB, and with more the longest kernel sets the time.
MOST_PROCESSES = 8


def tasks_for(kernels: Sequence[Listed], *, portable: bool = False) -> list[Task]:
    """For this processor's level, or for all those of its architecture."""
    from denoise_cli.engine.runtime.codegen import host_level

    levels = family(host_level()) if portable else [host_level()]
    return [(kernel, level) for kernel in kernels if kernel.resolve() for level in levels]


def stored(task: Task) -> Path | None:
    found = task[0].resolve()
    return found[0].stored(found[1], task[1]) if found else None


def compile_all(tasks: Sequence[Task], processes: int) -> list[Task]:
    """Wait until each has been compiled, here or elsewhere. Return those whose types still fit the source."""
    with _other_processes(tasks, processes - 1):
        fitting = [task for task in tasks if _compile(task)]
        return [task for task in fitting if _compile(task, kernel_cache.PATIENCE)]


@contextmanager
def assisted(processes: int) -> Iterator[None]:
    """If a kernel is missing within this block, compile those named to `expect` in so many processes."""
    with ExitStack() as stack:
        stack.callback(kernel_cache.assistant.reset, kernel_cache.assistant.set(_Assistant(processes, stack)))
        yield


def expect(command: str, preset: str) -> None:
    if isinstance(assistant := kernel_cache.assistant.get(), _Assistant):
        assistant.expected.add((command, preset))


class _Assistant:
    def __init__(self, processes: int, stack: ExitStack) -> None:
        self.expected: set[tuple[str, str]] = set()
        self._processes, self._stack = processes, stack
        self._missing: deque[Task] | None = None

    def start(self) -> None:
        if self._missing is not None or not self.expected:
            return
        used = {kernel for name, preset in self.expected for kernel in kernel_list.used_by([name], preset)}
        tasks = tasks_for([kernel for kernel in kernel_list.listed() if kernel in used])
        self._missing = deque(task for task in tasks if not stored(task))
        self._stack.enter_context(_other_processes(list(self._missing), self._processes - 1))

    def compile_another(self) -> bool:
        if not self._missing:
            return False
        _compile(self._missing.popleft())
        return True


def _compile(task: Task, patience: float = 0) -> bool:
    """False if the kernel does not take the listed types. A fault in it shows when it is called."""
    with suppress(Exception):
        if found := task[0].resolve():
            found[0].try_to_compile(found[1], task[1], patience)
            return True
    return False


@contextmanager
def _other_processes(tasks: Sequence[Task], count: int) -> Iterator[None]:
    """Their work is never relied on, so they may fail to start, and are killed at the end of the block."""
    count = min(count, MOST_PROCESSES - 1, len(tasks) - 1) if kernel_store.writable_folder() else 0
    command = sys.executable, "-P", "-m", __name__
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with ExitStack() as stack:
        with suppress(OSError):
            started = []
            for _ in range(count):
                process = subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=nowhere)
                stack.callback(process.communicate)
                stack.callback(process.kill)
                started.append(process)
            for process in started:
                assert process.stdin
                process.stdin.write(json.dumps(tasks).encode() + b"\n")
                process.stdin.flush()
        yield


def _exit_with_parent() -> None:
    """A write fails once no one holds the other end of the pipe."""
    with suppress(OSError):
        while os.write(1, b"."):
            time.sleep(0.2)
    os._exit(1)


if __name__ == "__main__":
    gc.disable()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    for _kernel, _level in json.loads(sys.stdin.readline()):
        _compile((Listed(*_kernel), Level(*_level)))
    os._exit(0)
