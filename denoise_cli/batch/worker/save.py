"""Write one input's outputs: all of them or none."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from denoise_cli.batch.model.job import Source, Task
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.formats import Header, Provenance, Scan, Target, Writer, foreign_files, plan_output


def plan_targets(task: Task, header: Header, output: str, residual: str) -> list[Target]:
    """The result's target and the residual's, for whichever of the two has a path."""
    asked = ((output, False, task.names_output), (residual, True, task.names_output or task.names_residual))
    return [
        plan_output(header, Path(task.folder, path), task.encoding(residual=is_residual), named=named)
        for path, is_residual, named in asked
        if path
    ]


def as_typed(typed: str, planned: Path) -> str:
    """The planned name, in the folder as it was typed."""
    return typed[: typed.rfind("/") + 1] + planned.name


class Delivery:
    """Raises at once, before any work is spent, if an output would replace a file that is not ours."""

    def __init__(self, task: Task, source: Source, header: Header) -> None:
        self._typed = source.output, source.residual
        self._targets = plan_targets(task, header, *self._typed)
        self._writers: list[Writer] = []
        self.notes: tuple[str, ...] = ()
        for typed, target in zip(self._typed, self._targets, strict=False):
            if not task.force and (foreign := foreign_files(target)):
                shown = as_typed(typed, foreign[0])
                raise InputError(f"{shown} exists and is not our output; choose another -o, or use --force")

    @contextmanager
    def writing(self, provenance: Provenance) -> Iterator[None]:
        """The main output takes its place last, so that it never lacks the files that go with it."""
        try:
            with ExitStack() as files:
                for target in self._targets:
                    streams = {
                        path: files.enter_context(replacing(str(path))) for path in reversed(target.files)
                    }
                    self._writers.append(Writer(target, provenance, streams))
                yield
                for writer in self._writers:
                    writer.finish()
        except OSError as error:
            if not self._targets:
                raise
            raise InputError(f"cannot write {self._typed[0]}: {cause(error)}") from error
        self.notes = tuple(note for writer in self._writers for note in writer.notes)
        self._writers = []

    def add(self, scan: Scan, pixels: NDArray[np.floating]) -> NDArray[np.floating]:
        """Write the next part, and return its values as written."""
        written = self._writers[0].add(scan, pixels) if self._writers else pixels
        if len(self._writers) > 1:
            self._writers[1].add(scan, scan.pixels - written)
        return written

    def files(self) -> tuple[tuple[str, int], ...]:
        """The path and size of each file written, the main one first."""
        return tuple(
            (as_typed(typed, path), path.stat().st_size)
            for typed, target in zip(self._typed, self._targets, strict=False)
            for path in reversed(target.files)
        )
