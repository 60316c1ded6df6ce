"""What the planner hands to a worker, and what comes back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from denoise_cli import formats
from denoise_cli.batch.model.result_row import Row
from denoise_cli.batch.system.errors import InputError
from denoise_cli.engine.catalog import Role

# Kinds of output, each named as its option is.
DENOISED, RESIDUAL, NOISE_MAP, RANK_MAP = "output", "residual", "noise-map", "rank-map"
PARTNERS = "reference", "mask", "sigma_map", "phase"  # The options whose files are paired with each input.


class PlannedOutput(NamedTuple):
    """One image to be written for an input. `kind` says what it holds."""

    kind: str
    folder: str  # As typed, with its final separator.
    target: "formats.Target"

    def as_typed(self, file: Path) -> str:
        """The path of one of the target's files, spelled as the user would."""
        return self.folder + file.name


@dataclass(slots=True)
class InputFile:
    """One input. Discovery fills in the first fields and the planner the rest; paths are as typed."""

    path: str
    key: str  # Absolute and the same from any working folder, however the path was spelled.
    name: str  # Where it goes under the output folder.
    named: bool = False  # Given on the command line, not found in a folder.
    stat_signature: str = ""  # The sizes and times of the files read for it.
    modified: float = 0.0
    size: int = 0
    problem: tuple[str, str] | None = None  # The status and message of an input that gets no job.
    reference: str = ""
    mask: str = ""
    sigma_map: str = ""
    phase: str = ""
    sidecars: tuple[str, ...] = ()  # Names of files beside it, the other half of a pair included.
    series: str = ""  # A hash shared by the slices that may form a volume.
    outputs: tuple[PlannedOutput, ...] = ()  # The denoised image first.
    was_unreadable: bool = False  # In the last run, so its volume was denoised without it.
    pending: bool = True  # If False it already has its row, and is read only as part of its volume.

    @property
    def output(self) -> str:
        """The main output's path, or empty if nothing is written."""
        return self.outputs[0].as_typed(self.outputs[0].target.path) if self.outputs else ""

    def files(self) -> list[str]:
        """Everything that is read for it."""
        beside = [os.path.join(os.path.dirname(self.path), name) for name in self.sidecars]
        files = [self.path, *beside]
        for path in filter(None, (self.reference, self.mask, self.sigma_map, self.phase)):
            files.append(path)
            # The test by name spares an idle rerun the cost of a Path for each input.
            if formats.may_have_sidecars(path) and (half := formats.other_half(Path(path))):
                files.append(str(half))
        return files

    def alone(self) -> "InputFile":
        """Without the files that are paired with it."""
        return replace(self, reference="", mask="", sigma_map="", phase="")

    def refuse_foreign_outputs(self, *, force: bool) -> None:
        """Raise if an output would replace a file that this program did not write."""
        for output in () if force else self.outputs:
            if foreign := formats.foreign_files(output.target):
                shown = output.as_typed(foreign[0])
                raise InputError(f"{shown} exists and is not our output; choose another -o, or use --force")


class Adjacent(NamedTuple):
    """The files that one slice or frame is denoised with, and remarks on its place in its series.

    They are in order `along` space or time, and so many of them come `earlier`.
    """

    slices: tuple[InputFile, ...]
    notes: tuple[str, ...]
    earlier: int = 0
    along: Role = "space"


class Series(NamedTuple):
    """What settles the method and the kind of noise for all the files of a DICOM series or a sequence.

    witnesses: a few files spread over the series, whose pixels choose the method.
    alike: the same among the slices of this job's size, whose pixels tell the kind of noise.
    method, noise: what the finished files got, if there are any.
    runs: for `--frames`, the runs of frames from which a sensor's pattern is learned.
    """

    witnesses: tuple[InputFile, ...] = ()
    alike: tuple[InputFile, ...] = ()
    method: str = ""
    noise: str = ""
    runs: tuple[tuple[InputFile, ...], ...] = ()


class Job(NamedTuple):
    """One file, the slices of a volume, or the files to be joined into one."""

    inputs: tuple[InputFile, ...]
    large: bool = False  # Gets several threads, since one such job on each core could fill the memory.
    volume: "formats.Volume | None" = None  # How the planner grouped the slices.
    join: bool = False
    repeats: bool = False  # The files of a series whose volumes may be denoised together.
    decode_only: bool = False  # To find the slice that crashes a codec.
    adjacent: Mapping[str, Adjacent] | None = None  # By key, if each input has a result of its own.
    series: Series | None = None
    rewrites: bool = True  # Whether a slice that was unreadable last time has its whole volume written again.
    is_run: bool = False  # The echoes and the parts of one BIDS run.

    def everything_read(self) -> list[InputFile]:
        """The inputs, and the adjacent slices and witnesses that are finished or belong to other jobs."""
        beside = (other for each in (self.adjacent or {}).values() for other in each.slices)
        witnesses = (
            (*self.series.witnesses, *self.series.alike, *chain(*self.series.runs)) if self.series else ()
        )
        return list({source.key: source for source in (*self.inputs, *beside, *witnesses)}.values())


class FileResult(NamedTuple):
    """One input's row, a hash of what was read, and the path and size of each file written."""

    key: str
    row: Row
    digest: str = ""
    outputs: tuple[tuple[str, int], ...] = ()
    traceback: str = ""
    description: Mapping[str, Any] | None = None  # For `inspect`.


class RunListener(Protocol):
    """Receives a run's messages, progress and results."""

    def note(self, text: str) -> None: ...
    def warn(self, text: str) -> None: ...
    def begin(self, inputs: int) -> None: ...
    def progress(self, job: Job, fraction: float) -> None: ...
    def finish(self, result: FileResult) -> None: ...
