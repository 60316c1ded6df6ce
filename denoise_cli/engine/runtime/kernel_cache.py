"""Keep compiled kernels between runs.

Numba's own cache fails where nothing beside the code or under HOME is writable, misses an edit to a helper
in another file, and keeps an index that two machines can corrupt by writing at once. Here each kernel is
one file, named by a hash of everything that its machine code depends on, and it appears by a rename.
A lock on that name keeps two processes from compiling the same kernel.

This rests on names that Numba keeps private. If a release moves one, every run compiles, and says so.
"""

import hashlib
import os
import pickle
import re
import sys
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import llvmlite
import numba
import numpy as np

from denoise_cli.engine.runtime import kernel_store, progress
from denoise_cli.engine.runtime.instruction_set import Level
from denoise_cli.engine.runtime.kernel_store import PACKAGE

Signature = tuple[Any, ...]

PATIENCE = 120  # Seconds. A process that takes longer over one kernel has been suspended.
NO_FOLDER = "set NUMBA_CACHE_DIR to a folder with room that only you can write"
UNFIT_NUMBA = f"Numba {numba.__version__} does not work with the cache; reinstall denoise-cli"
_NUMBA_SWITCHES = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT"
# Ruff keeps imports above the first definition. Parsing them would slow every start.
_FIRST_DEFINITION = re.compile(rb"^(?:@\w|def \w+\(|class \w+[(:])", re.MULTILINE)
_IMPORT = re.compile(r"^ *(?:from (\.*)([\w.]*) )?import (\([^)]*\)|.*)", re.MULTILINE)


class Assistant(Protocol):
    """Knows which kernels the work in hand will need."""

    def start(self) -> None:
        """A kernel is missing, so others may be."""

    def compile_another(self) -> bool:
        """Use the time in which another process compiles a kernel. False if there is nothing to do."""


assistant: ContextVar[Assistant | None] = ContextVar("assistant", default=None)


def attach(dispatcher: Any) -> None:
    """Give a Numba dispatcher this cache in place of its own, which does nothing."""
    try:
        dispatcher._cache = KernelCache(dispatcher)
    except AttributeError:
        if not getattr(numba.config, "DISABLE_JIT", False):  # That leaves nothing to keep.
            progress.announce_cache_fault(UNFIT_NUMBA)


class KernelCache:
    """One kernel's machine code, for each signature and level."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._original = dispatcher, dispatcher._cache
        self._compiled: dict[str, Any] = {}  # Compiled here, and not yet given to the dispatcher.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def load_overload(self, signature: Signature, *_: Any) -> Any:
        """What a dispatcher calls before it compiles. After any fault here, Numba compiles in its own way."""
        try:
            return self._obtain(signature)
        except (MemoryError, numba.TypingError):  # These are no fault of the cache, and will come again.
            pass
        except Exception:
            progress.announce_cache_fault(UNFIT_NUMBA)
        progress.announce_compile()
        return None

    def stored(self, signature: Signature, level: Level) -> Path | None:
        return (found := kernel_store.find(self._file_name(signature, level))) and found[0]

    def try_to_compile(self, signature: Signature, level: Level, patience: float = 0) -> bool:
        """Compile unless that has been done. False if another process is at it after `patience` seconds."""
        name = self._file_name(signature, level)
        if name in self._compiled or kernel_store.find(name):
            return True
        with kernel_store.claim(name, patience) as claimed:
            if claimed and not kernel_store.find(name):
                self._compile(signature, level)
        return claimed

    def _obtain(self, signature: Signature) -> Any:
        from denoise_cli.engine.runtime.codegen import host_level, rebuild_kernel

        level = host_level()
        name = self._file_name(signature, level)
        if name not in self._compiled and not (found := kernel_store.find(name)):
            if not kernel_store.writable_folder():
                progress.announce_cache_fault(NO_FOLDER)
            progress.announce_compile()
            if helping := assistant.get():
                helping.start()
            while not self.try_to_compile(signature, level):
                if not (helping and helping.compile_another()):
                    self.try_to_compile(signature, level, PATIENCE)
                    break
            found = kernel_store.find(name)
        if name in self._compiled:
            return self._compiled.pop(name)
        return rebuild_kernel(pickle.loads(found[1])) if found else self._compile(signature, level)

    def _compile(self, signature: Signature, level: Level) -> Any:
        from numba.core.serialize import dumps

        from denoise_cli.engine.runtime.codegen import compile_kernel

        name = self._file_name(signature, level)
        compiled = self._compiled[name] = compile_kernel(self._dispatcher, signature, level)
        if compiled.library.has_dynamic_globals:  # Those are addresses that only this process can use.
            return compiled
        if not kernel_store.keep(name, dumps(compiled._reduce())):
            progress.announce_cache_fault(NO_FOLDER)
        return compiled

    def _file_name(self, signature: Signature, level: Level) -> str:
        function = self._dispatcher.py_func
        paths = _dependencies(function.__code__.co_filename) | {str(Path(__file__).with_name("codegen.py"))}
        facts = function.__qualname__, str(tuple(signature)), level, _platform()
        digest = hashlib.sha256(repr(facts).encode() + b"".join(sorted(map(_digest, paths))))
        return f"{function.__name__}-{level.name}-{digest.hexdigest()[:32]}.kernel"


@cache
def _platform() -> tuple[object, ...]:
    """Patch releases of Python and NumPy keep their binary interfaces, so they share kernels."""
    from llvmlite.binding import get_process_triple

    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    versions = numba.__version__, llvmlite.__version__, np.__version__.split(".")[:2]
    switches = [getattr(numba.config, name, None) for name in _NUMBA_SWITCHES]
    return get_process_triple(), python, versions, switches


@cache
def _source(path: str) -> bytes:
    return Path(path).read_bytes()


@cache
def _digest(path: str) -> bytes:
    return hashlib.sha256(_source(path)).digest()


def _dependencies(path: str) -> set[str]:
    """A module, and the modules of this package that it imports, directly or not."""
    found, pending = {path}, [path]
    while pending:
        new = _imports(pending.pop()) - found
        found |= new
        pending += new
    return found


@cache
def _imports(path: str) -> frozenset[str]:
    """A kernel sees only a module's globals, so the imports before its first definition are enough."""
    header = _FIRST_DEFINITION.split(_source(path), maxsplit=1)[0].decode()
    found: set[str] = set()
    for dots, module, names in _IMPORT.findall(header):
        if dots or PACKAGE.name in (module or names):
            root = Path(path).parents[len(dots) - 1] if dots else PACKAGE.parent
            found |= _files(root, module).union(
                *(_files(root, f"{module}.{name}") for name in re.findall(r"[\w.]+", names))
            )
    return frozenset(found)


@cache
def _files(root: Path, module: str) -> frozenset[str]:
    name = root.joinpath(*module.split("."))
    return frozenset(file for file in (f"{name}.py", f"{name}{os.sep}__init__.py") if Path(file).is_file())
