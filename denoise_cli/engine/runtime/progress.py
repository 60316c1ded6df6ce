"""Progress reports from long work within one image or volume. Without a listener they do nothing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Lock

ProgressCallback = Callable[[float], None]

_listener: ContextVar[ProgressCallback | None] = ContextVar("listener", default=None)
_compile_callbacks: list[Callable[[], None]] = []
_cache_fault_callbacks: list[Callable[[str], None]] = []


@contextmanager
def listening(listener: ProgressCallback) -> Iterator[None]:
    """Call `listener` with each further share of the work started in this block, from any thread.

    The shares add up to 1 at most: quick work reports nothing. An exception from `listener` stops the work.
    """
    lock = Lock()

    def in_turn(share: float) -> None:
        with lock:
            listener(share)

    token = _listener.set(in_turn)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def part(share: float) -> Iterator[None]:
    """Count all the work in this block as `share` of the work around it."""
    outer = _listener.get()
    token = _listener.set(outer and (lambda done: outer(done * share)))
    try:
        yield
    finally:
        _listener.reset(token)


def advance(share: float) -> None:
    """Report that a further `share` of the innermost part is done."""
    if listener := _listener.get():
        listener(share)


def on_compile(callback: Callable[[], None]) -> None:
    """Call `callback` before each kernel that this process has to compile."""
    _compile_callbacks.append(callback)


def announce_compile() -> None:
    for callback in _compile_callbacks:
        callback()


def on_cache_fault(callback: Callable[[str], None]) -> None:
    """Call `callback` with the cause whenever a kernel cannot be kept for later runs."""
    _cache_fault_callbacks.append(callback)


def announce_cache_fault(cause: str) -> None:
    """A program that imports the package, and so has set no callback, gets a warning."""
    text = f"kernels cannot be kept, so every run compiles them; {cause}"
    for callback in _cache_fault_callbacks:
        callback(text)
    if not _cache_fault_callbacks:
        warnings.warn(text, RuntimeWarning, stacklevel=1)
