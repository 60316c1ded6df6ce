"""Run kernels on several cores. No result depends on the number of threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from denoise_cli.engine.runtime.cpu_count import available_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_STRIP_PIXELS = 1 << 18  # Smaller strips share work more evenly, and repeat more of it in their margins.
# In nanoseconds. A shorter share gains nothing where cores have no cache in common, since its data must move.
_LEAST_SHARE = 500_000

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def thread_limit(count: int) -> Iterator[None]:
    """Use at most `count` threads for work started from this thread."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="denoise")


_default_threads = cache(available_cores)

if hasattr(os, "register_at_fork"):  # A caller's forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def lower_thread_limit(count: int) -> None:
    """Until the `thread_limit` around this call ends."""
    _threads.set(min(count, thread_count()))


def thread_count() -> int:
    """How many threads the work that is started here may use."""
    return _threads.get() or _default_threads()


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`[function(item) for item in items]`, shared among threads. Nested calls stay on their thread."""
    todo = list(items)
    threads = min(thread_count(), len(todo))
    if threads <= 1:
        return [function(item) for item in todo]
    results: list[Any] = [None] * len(todo)
    queue = iter(range(len(todo)))

    def drain() -> None:
        try:
            with thread_limit(1):
                for index in queue:
                    results[index] = function(todo[index])
        finally:
            for _ in queue:  # After an error or an interrupt, leave nothing for the other threads.
                pass

    helpers = [_pool().submit(copy_context().run, drain) for _ in range(threads - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def threads_for(pixels: int) -> AbstractContextManager[None]:
    """Keep the work on an image on one thread if the image is no larger than a strip."""
    return thread_limit(1) if pixels <= _STRIP_PIXELS else nullcontext()


def in_strips(function: Callable[..., Result], count: int, size: int, *arguments: Any) -> list[Result]:
    """Call `function(*arguments, start, stop)` for each run of `size` out of `range(count)`."""
    if 0 < count <= size:
        return [function(*arguments, 0, count)]
    return each(lambda start: function(*arguments, start, min(start + size, count)), range(0, count, size))


def in_shares(function: Callable[..., None], count: int, nanoseconds: float, *arguments: Any) -> None:
    """As `in_strips`, with one run for each thread, where the cuts change no digit of the result.

    `nanoseconds` is roughly what all the work takes on one core.
    """
    shares = max(min(thread_count(), count, int(nanoseconds / _LEAST_SHARE)), 1)
    in_strips(function, count, max(-(-count // shares), 1), *arguments)


def strip_rows(width: int) -> int:
    """Rows of this width that make a strip worth handing to another thread."""
    return max(_STRIP_PIXELS // max(width, 1), 32)
