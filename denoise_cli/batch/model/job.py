"""What the planner hands to a worker, and what comes back. Light: no NumPy."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from denoise_cli.batch.model.result_row import FAILED, Row
from denoise_cli.batch.system.errors import cause
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.settings import Settings

if TYPE_CHECKING:
    from denoise_cli.formats import Encoding

AUTO, INSPECT, EVALUATE, ADD_NOISE = "auto", "inspect", "evaluate", "add-noise"


@dataclass(frozen=True)
class Task:
    """What is done to every input of a run.

    `settings` holds each method that may run, and `simulation` the options of `add-noise`. Relative paths
    start at `folder`, since a cluster's workers have working folders of their own.
    """

    command: str
    settings: Mapping[str, Settings] = field(default_factory=dict)
    simulation: Mapping[str, Any] = field(default_factory=dict)
    float32: bool = False
    picture: bool = False
    window: tuple[float, float] | None = None
    data_range: float | None = None
    views: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)  # A method's own window and range.
    max_pixels: int | None = None
    force: bool = False
    names_output: bool = False
    needs_image: bool = False  # One file was asked for, so an input that is no image fails.
    names_residual: bool = False
    mask_folder: bool = False
    folder: str = ""

    def for_method(self, method: str) -> "Task":
        """The task for an input that `auto` has given to this method."""
        window, data_range = self.views.get(method, (self.window, self.data_range))
        return replace(self, command=method, window=window, data_range=data_range)

    def encoding(self, *, residual: bool = False) -> "Encoding":
        from denoise_cli.formats import Encoding

        return Encoding(self.float32, self.picture, self.window if self.picture else None, residual)

    def row(self, path: str, status: str, message: str = "") -> Row:
        settings = self.settings.get(self.command)
        return Row(path, "", self.command, settings.preset if settings else "", status, message=message)


def chosen_options(settings: Settings) -> dict[str, Any]:
    """The options that differ from their defaults, which a later release's new options leave as they are."""
    usual = Settings(settings.method)
    shared = ("preset", "noise", "sigma", "strength")
    chosen = {
        name: getattr(settings, name) for name in shared if getattr(settings, name) != getattr(usual, name)
    }
    own = METHODS[settings.method].parameters
    return chosen | {
        p.name: settings.parameters[p.name] for p in own if settings.parameters[p.name] != p.default
    }


@dataclass(slots=True)
class Source:
    """One input. The search fills in the first fields and the planner the rest; paths are as typed."""

    path: str
    key: str  # Absolute and the same from any working folder, however the path was spelled.
    name: str  # Where it goes under the output folder.
    named: bool = False  # Typed itself, not met in a folder.
    state: str = ""  # The sizes and times of the files read for it.
    modified: float = 0.0
    problem: tuple[str, str] | None = None  # The status and message of an input that gets no job.
    reference: str = ""
    mask: str = ""
    companions: tuple[str, ...] = ()  # Names beside it: the other half of a pair, and sidecars.
    series: str = ""  # A hash shared by the slices that may form a volume.
    output: str = ""
    residual: str = ""
    unread: bool = False  # It could not be read last time, so its volume was made without it.
    finished: bool = False  # Read as part of its volume, but not written again.

    def files(self) -> list[str]:
        """Everything that is read for it."""
        beside = [os.path.join(os.path.dirname(self.path), name) for name in self.companions]
        files = [self.path, *beside]
        for path in filter(None, (self.reference, self.mask)):
            files.append(path)
            if path.lower().endswith((".hdr", ".img", ".hdr.gz", ".img.gz")):
                from pathlib import Path

                from denoise_cli.formats.sniff import other_half

                files += [str(half)] if (half := other_half(Path(path))) else []
        return files


class Job(NamedTuple):
    """One file, or the slices of a volume. A `trial` only decodes, to find the slice that crashes a codec."""

    sources: tuple[Source, ...]
    heavy: bool = False  # Worth several threads, and too large to run one on each core.
    notes: tuple[str, ...] = ()
    trial: bool = False


class Result(NamedTuple):
    """One input's row, a hash of what was read, and the path and size of each file written."""

    key: str
    row: Row
    digest: str = ""
    outputs: tuple[tuple[str, int], ...] = ()
    traceback: str = ""
    facts: Mapping[str, Any] | None = None  # For `inspect`.


class Crash(NamedTuple):
    """A job took its worker down."""

    message: str


class Listener(Protocol):
    """Who is told how a run is going."""

    def note(self, text: str) -> None: ...
    def warn(self, text: str) -> None: ...
    def begin(self, inputs: int) -> None: ...
    def progress(self, job: Job, fraction: float) -> None: ...
    def finish(self, result: Result) -> None: ...


class Executor(Protocol):
    """Where jobs run: this machine's cores or a cluster."""

    def has_room(self, job: Job) -> bool: ...
    def submit(self, job: Job) -> None: ...
    def collect(self, timeout: float | None) -> list[tuple[Job, list[Result] | Crash]]: ...
    def close(self) -> None: ...


def failure(task: Task, source: Source, error: BaseException | str) -> Result:
    return Result(
        source.key, task.row(source.path, FAILED, error if isinstance(error, str) else cause(error))
    )


def content_digest(paths: Iterable[str | os.PathLike[str]]) -> str:
    digests = []
    for path in paths:
        with open(path, "rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:32]


def perform(
    task: Task, job: Job, threads: int, advance: Callable[[float], None] | None = None
) -> list[Result]:
    """What a worker runs. Only here are the heavy libraries imported."""
    from denoise_cli.batch.worker.run_job import work

    return work(task, job, threads, advance)
