"""Keep the sidecars beside each output exactly its own. Programs pair them with an image by name alone."""

import os
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from functools import cached_property

from denoise_cli.batch.model.job import InputFile, PlannedOutput
from denoise_cli.batch.model.options import RunOptions, split_name
from denoise_cli.batch.resume.marks import Marks
from denoise_cli.batch.system.errors import cause
from denoise_cli.batch.system.paths import FileId, file_id
from denoise_cli.formats.registry import sidecars_of

_NOT_OURS = "is not a sidecar of the new image beside it, but will be taken for one; remove it if it is stale"


class SidecarKeeper:
    def __init__(self, run: RunOptions, sources: Sequence[InputFile]) -> None:
        self.marks = Marks(run.output_folder or os.path.dirname(run.output or ""))
        self._run, self._sources = run, sources
        self._done: set[str] = set()
        self._left: dict[str, str] = {}

    def adopt(self, outputs: Sequence[tuple[str, int]]) -> None:
        """Mark the sidecars among an input's recorded outputs, which releases without marks wrote.

        An image appears after its sidecars, so one that was changed later than that has been edited.
        """
        images = {split_name(path)[0]: path for path, _ in reversed(outputs) if split_name(path)[1]}
        for path, size in outputs:
            if not split_name(path)[1] and (image := images.get(os.path.splitext(path)[0])):
                with suppress(OSError):
                    found = os.stat(path)
                    if found.st_size == size and found.st_mtime_ns <= os.stat(image).st_ctime_ns:
                        self.marks.add(path, self.marks.place(image))

    def tidy(self, source: InputFile, written: Container[str]) -> None:
        """Once an input's outputs are written, mark their sidecars and remove those of earlier images."""
        for output in source.outputs:
            if (image := output.as_typed(output.target.path)) not in self._done:  # A join has many inputs.
                self._done.add(image)
                self._tidy(output, self.marks.place(image), written)

    def warn_of_others(self, warn: Callable[[str], None], wanted: Container[str]) -> None:
        """Name the files that programs will take for sidecars, except the `wanted` ones."""
        for path, reason in self._left.items():
            if path not in wanted:
                warn(f"{path}: {reason}")

    def _tidy(self, output: PlannedOutput, owner: str, written: Container[str]) -> None:
        for file in sidecars_of(output.target.path, output.target.format):
            path = output.as_typed(file)
            try:
                if path in written:
                    self.marks.add(path, owner)
                elif file_id(path) in self._read or self.marks.remove_if_ours(path, owner):
                    continue
                elif file.suffix.lower() != ".mat":  # That is more often a transform, or MATLAB's.
                    self._left[path] = _NOT_OURS
            except OSError as error:
                if path not in written:
                    self._left[path] = f"may be a stale sidecar, and cannot be removed: {cause(error)}"

    @cached_property
    def _read(self) -> set[FileId | None]:
        """The files that are read with this run's inputs, among which an output may be written."""
        inputs = (path for source in self._sources for path in source.files())
        return set(map(file_id, (*self._run.read, *inputs)))
