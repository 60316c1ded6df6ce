"""What a run was asked to do, and where its files go."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from denoise_cli.batch.model.result_row import FOLDER_CSV
from denoise_cli.batch.planning.discovery import identity
from denoise_cli.batch.results.csv_file import is_stream
from denoise_cli.batch.system.errors import RequestError

STANDARD_OUTPUT = "-"


@dataclass(frozen=True)
class Request:
    """`output` is None for a command that writes no image. Paths are as typed.

    `also_read` and `also_written` are the run's other files, such as its config and its report.
    """

    inputs: Sequence[str]
    output: str | None = None
    residual: str | None = None
    reference: str | None = None
    mask: str | None = None
    csv: str | None = None
    also_read: Sequence[str] = ()
    also_written: Sequence[str] = ()
    jobs: int | None = None
    scheduler: str | None = None
    settle: float = 0.0
    afresh: bool = False
    dry_run: bool = False
    verbose: bool = False

    @cached_property
    def output_file(self) -> str | None:
        return self.output if self.output and names_image(self.output) else None

    @cached_property
    def output_folder(self) -> str | None:
        return None if self.output_file else self.output

    @cached_property
    def joins(self) -> bool:
        """Whether several files are to become one."""
        return bool(self.output_file) and (len(self.inputs) > 1 or os.path.isdir(self.inputs[0]))

    @cached_property
    def table(self) -> str | None:
        """The CSV file, if there is one."""
        if self.csv:
            return None if self.csv == STANDARD_OUTPUT else self.csv
        if self.output_file:
            return split_name(self.output_file)[0] + ".csv"
        return os.path.join(self.output, FOLDER_CSV) if self.output else None

    @property
    def read(self) -> list[str]:
        """What is read besides the inputs."""
        return [path for path in (self.reference, self.mask, *self.also_read) if path]

    @property
    def written(self) -> list[str]:
        return [path for path in (self.output, self.residual, self.table, *self.also_written) if path]

    def check(self) -> None:
        """Refuse what cannot work, before anything is written."""
        for option, path in (("--reference", self.reference), ("--mask", self.mask)):
            if path and not os.path.exists(path):
                raise RequestError(f"{path}: no such file or folder; check {option}")
        for path in filter(None, (self.output, self.residual)):
            if not names_image(path) and os.path.exists(path) and not os.path.isdir(path):
                raise RequestError(f"{path}: is not a folder; name a folder, or a file with an image suffix")
        if self.residual and names_image(self.residual) and not self.output_file and not self._one_file():
            raise RequestError(f"{self.residual}: several inputs need a folder for --residual")
        for path in filter(None, (self.table, *self.also_written)):
            if os.path.isdir(path) or path.endswith(os.sep):
                raise RequestError(f"{path}: is a folder; name a file")
        places = [os.path.realpath(path) for path in self.written if not is_stream(path)]
        for path in self.written:
            if places.count(os.path.realpath(path)) > 1:
                raise RequestError(f"{path}: two options would write it; give each a path of its own")
        self.refuse_overwriting(self.read)
        self.refuse_overwriting(filter(os.path.isfile, self.inputs), tables=len(self.inputs) == 1)

    def refuse_overwriting(self, paths: Iterable[str], *, tables: bool = True) -> None:
        """Raise if a file or folder that an option names for writing is one of `paths`.

        Without `tables` the CSV and the reports are let through: `denoise ... *` names them on a rerun.
        """
        named = self.written if tables else filter(None, (self.output, self.residual))
        written = {identity(path): path for path in named if os.path.exists(path) and not is_stream(path)}
        for path in paths if written else ():
            if clash := written.get(identity(path)):
                raise RequestError(
                    f"{clash}: would overwrite {path}, which this run reads; name another path"
                )

    def _one_file(self) -> bool:
        return len(self.inputs) == 1 and not os.path.isdir(self.inputs[0])


def names_image(path: str) -> bool:
    """Whether a path to be written is a file, by its suffix, and not a folder."""
    return "." in os.path.basename(path) and not os.path.isdir(path) and bool(split_name(path)[1])


def split_name(path: str) -> tuple[str, str]:
    """The path without its image suffix, and that suffix."""
    from denoise_cli.formats import split_suffix  # Loads NumPy, which an idle rerun seldom needs.

    suffix = split_suffix(os.path.basename(path))[1]
    return path[: len(path) - len(suffix)], suffix
