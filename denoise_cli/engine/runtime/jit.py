"""The one place that sets how Numba compiles a kernel."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from denoise_cli.engine.runtime import kernel_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def _if_known(**options: bool) -> dict[str, Any]:
    """Those of these undocumented options that this release of Numba has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_PYTHON_WRAPPER_ONLY = _if_known(no_cfunc_wrapper=True)
_INLINED = _if_known(forceinline=True, _nrt=False)
# Unless these are set, a helper takes them from whichever caller is compiled first.
_NOT_INLINED = _if_known(forceinline=False, _nrt=True)
_NO_WRAPPERS = _if_known(no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code for later runs."""
    dispatcher = numba.njit(**_OPTIONS, **_PYTHON_WRAPPER_ONLY)(function)
    kernel_cache.attach(dispatcher)
    with suppress(AttributeError):  # To another kernel it is a helper.
        twin: Any = helper(function)
        dispatcher.get_call_template, dispatcher.get_overload = twin.get_call_template, twin.get_overload
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _helper(function, **_NOT_INLINED)


def inlined(function: Function) -> Function:
    """A helper that is merged into its callers, so that they share its loads and unroll its loops."""
    return _helper(function, **_INLINED)


def _helper(function: Function, **options: Any) -> Function:
    """Numba would compile it again for each constant that it is called with. LLVM folds those anyway."""
    dispatcher = numba.njit(**_OPTIONS, **_NO_WRAPPERS, **options)(function)
    with suppress(AttributeError):
        typed, plain = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda given, named: typed(tuple(map(plain, given)), named)
    return cast(Function, dispatcher)
