"""Keep compiled kernels between runs.

Numba's own cache fails where nothing beside the code or under HOME is writable, misses an edit to a helper
in another file, and keeps an index that two machines can corrupt by writing at once. Here each kernel is
one file, named by a hash of everything that its machine code depends on, and it appears by a rename.

This rests on names that Numba keeps private. If a release moves one, kernels are compiled in every run.
"""

import ast
import hashlib
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from denoise_cli.engine.runtime import progress

_PACKAGE = Path(__file__).parents[__name__.count(".") - 1]
_CHECKSUM_BYTES = 32
# Ruff keeps imports above this line. Parsing whole modules would add 0.1 s to every start.
_FIRST_DEFINITION = re.compile(rb"^(?:@\w|def \w+\(|class \w+[(:])", re.MULTILINE)


def attach(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a Numba dispatcher this cache in place of its own, which does nothing."""
    with suppress(AttributeError):
        dispatcher._cache = _KernelCache(function, dispatcher._cache)


class _KernelCache:
    """A dispatcher calls `load_overload` before it compiles, and `save_overload` afterwards."""

    def __init__(self, function: Callable[..., Any], original: Any) -> None:
        self._function, self._original = function, original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):
            if (compiled := self._load(*arguments, **keywords)) is not None:
                return compiled
        progress.announce_compile()
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with suppress(Exception):
            self._save(*arguments, **keywords)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            if payload := _read(folder / name):
                rtsys.initialize(context)  # Far quicker than loading the whole compiler.
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if compiled.library.has_dynamic_globals:  # It holds addresses that only this process can use.
            return
        payload = dumps(compiled._reduce())
        name = self._file_name(signature, compiled.codegen)
        for folder in _folders():
            with suppress(OSError):
                return _write(folder / name, payload)

    def _file_name(self, signature: Any, generator: Any) -> str:
        sources = [_source(path) for path in sorted(_dependencies(Path(self._function.__code__.co_filename)))]
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        facts = self._function.__qualname__, str(signature), generator.magic_tuple(), versions
        digest = hashlib.sha256(repr(facts).encode() + b"".join(sources))
        return f"{self._function.__name__}-{digest.hexdigest()[:32]}.kernel"


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()


def _dependencies(path: Path) -> set[Path]:
    """A module, and the modules of this package that it imports, directly or not."""
    found, pending = {path}, [path]
    while pending:
        new = _imports(pending.pop()) - found
        found |= new
        pending += new
    return found


@cache
def _imports(path: Path) -> frozenset[Path]:
    """A kernel sees only a module's globals, so the imports before its first definition are enough."""
    header = _FIRST_DEFINITION.split(_source(path), maxsplit=1)[0]
    named: list[Path] = []
    for node in ast.walk(ast.parse(header)):
        if isinstance(node, ast.Import):
            named += [_PACKAGE.parent.joinpath(*alias.name.split(".")) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            root = path.parents[node.level - 1] if node.level else _PACKAGE.parent
            source = root.joinpath(*(node.module or "").split("."))
            named += [source, *(source / alias.name for alias in node.names)]
    ours = [name for name in named if name.is_relative_to(_PACKAGE)]
    files = (file for name in ours for file in (name.with_suffix(".py"), name / "__init__.py"))
    return frozenset(file for file in files if file.is_file())


def _folders() -> Iterator[Path]:
    """Where kernels may be, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "denoise-cli")
    else:
        yield _PACKAGE / "__pycache__"
    if home := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        yield Path(home, "denoise-cli")
    elif home := os.environ.get("HOME"):
        yield Path(home, ".cache", "denoise-cli")
    if hasattr(os, "getuid"):
        with suppress(OSError):
            temporary = Path(tempfile.gettempdir(), f"denoise-cli-{os.getuid()}")
            if not temporary.is_symlink():  # Anyone can make a link of that name.
                yield temporary


def _is_trusted(status: os.stat_result) -> bool:
    """A kernel is code, so only this user, root and the owner of the package may be able to change it."""
    if not hasattr(os, "getuid"):  # Windows has no such modes, and gives each user private folders.
        return True
    return status.st_uid in (os.getuid(), 0, _PACKAGE.stat().st_uid) and not status.st_mode & 0o022


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name, so that no kernel can stand in for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        if _is_trusted(path.parent.stat()):
            with path.open("rb") as file:
                # The open file is checked too, because its folder may have been exchanged since.
                stored = file.read() if _is_trusted(os.fstat(file.fileno())) else b""
            if _checksum(path, payload := stored[_CHECKSUM_BYTES:]) == stored[:_CHECKSUM_BYTES]:
                return payload
    return None


def _write(path: Path, payload: bytes) -> None:
    """Whatever the umask allows, no one else may write the folder or the file."""
    path.parent.mkdir(0o755, parents=True, exist_ok=True)
    if not _is_trusted(path.parent.stat()):
        raise PermissionError(path.parent)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
            file.write(_checksum(path, payload) + payload)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
