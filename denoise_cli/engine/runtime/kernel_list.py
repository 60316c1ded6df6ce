"""The kernels that each command uses, as `make kernel-list` recorded them.

The list only says what to compile early, and may be older than the source. A kernel that it lacks is
compiled when it is first called, and a line that no longer fits is passed over.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from numba import types

from denoise_cli.engine.runtime.kernel_cache import KernelCache, Signature

PATH = Path(__file__).with_name("kernel_list.txt")


class Listed(NamedTuple):
    """One line of the list. A use is a command and a preset, or "other" for its rarer inputs and options."""

    name: str
    uses: tuple[str, ...]
    arguments: str

    def resolve(self) -> tuple[KernelCache, Signature] | None:
        """None if the source has no kernel of this name with so many arguments."""
        module, _, function = self.name.rpartition(".")
        with suppress(Exception):
            kernel = getattr(import_module(f"denoise_cli.{module}"), function)
            signature = eval(f"({self.arguments},)", dict(vars(types)))
            if hasattr(kernel._cache, "stored") and len(signature) == kernel.py_func.__code__.co_argcount:
                return kernel._cache, signature
        return None


@cache
def listed() -> list[Listed]:
    """The longest first, so that processes that share them finish together."""
    rows = (line.split("\t") for line in PATH.read_text("ascii").splitlines())
    return [Listed(row[0], tuple(row[1].split()), row[2]) for row in rows if len(row) == 3]


def write(kernels: Iterable[Listed], path: Path = PATH) -> None:
    lines = (f"{name}\t{' '.join(uses)}\t{arguments}\n" for name, uses, arguments in kernels)
    path.write_text("".join(["# Written by `make kernel-list`.\n", *lines]), "ascii", newline="\n")


def used_by(commands: Collection[str], preset: str = "") -> list[Listed]:
    """With no preset, all that these commands are known to use."""
    starts = tuple(f"{command}:{preset}" for command in commands)
    return [kernel for kernel in listed() if any(use.startswith(starts) for use in kernel.uses)]


def spelled(kind: Any) -> str:
    """A Numba type in the notation of Numba's signatures."""
    if isinstance(kind, types.Array):
        axes = [":"] * kind.ndim
        if kind.layout != "A":
            axes[-1 if kind.layout == "C" else 0] = "::1"
        return f"{spelled(kind.dtype)}[{','.join(axes)}]" + ("" if kind.mutable else ".copy(readonly=True)")
    if isinstance(kind, (types.Tuple, types.UniTuple)):
        return f"Tuple([{', '.join(map(spelled, kind.types))}])"
    return "boolean" if kind == types.boolean else str(kind)
