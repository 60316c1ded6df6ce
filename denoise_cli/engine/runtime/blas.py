"""Keep NumPy's linear algebra library on one thread while the engine runs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock, _limits, _callers = threading.Lock(), ExitStack(), 0
_is_limited = False


def already_limited() -> None:
    """Say that the library will load with one thread, which spares the search for it."""
    global _is_limited
    _is_limited = True


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Its threads spin while they wait, which takes the cores from ours, and they change the order of sums.

    The limit holds for the whole process, so the last caller to leave lifts it.
    """
    global _callers
    with _lock:
        if not _callers and not _is_limited:
            _limits.enter_context(_libraries().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limits.close()
