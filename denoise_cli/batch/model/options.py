"""A run's options: where its files go, and what is done to each input."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from denoise_cli import formats
from denoise_cli.batch.model.job import (
    DENOISED,
    NOISE_MAP,
    PARTNERS,
    RANK_MAP,
    RESIDUAL,
    FileResult,
    InputFile,
)
from denoise_cli.batch.model.result_row import FOLDER_CSV, OK, Row
from denoise_cli.batch.system.errors import UsageError, dangling_link
from denoise_cli.batch.system.paths import file_id, is_stream, real_path, same_name
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.profile import Profile
from denoise_cli.engine.settings import SHARED_OPTIONS, Settings
from denoise_cli.formats.stores import SUFFIX as STORE_SUFFIX
from denoise_cli.formats.unread import archive, unread_image

AUTO, INSPECT, EVALUATE, ADD_NOISE = "auto", "inspect", "evaluate", "add-noise"
STANDARD_OUTPUT = "-"


class IntensityScale(NamedTuple):
    """`--window` and `--data-range`."""

    window: tuple[float, float] | None = None
    data_range: float | None = None


@dataclass(frozen=True)
class ProcessingOptions:
    """What is done to every input of a run. It is built once, and sent to the workers."""

    command: str
    settings: Mapping[str, Settings] = field(default_factory=dict)  # For each method that may run.
    simulation: Mapping[str, Any] = field(default_factory=dict)  # The options of `add-noise`.
    float32: bool = False
    picture: bool = False
    noise_map: bool = False
    default_scale: IntensityScale = field(default_factory=IntensityScale)
    method_scales: Mapping[str, IntensityScale] = field(default_factory=dict)  # From a config, for `auto`.
    max_pixels: int | None = None
    force: bool = False
    needs_image: bool = False  # One output file was asked for, so an input that is no image fails.
    folder: str = ""  # Where relative paths start, since a cluster's workers have other working folders.
    axes: str | None = None  # The letters of `--axes`, in capitals.
    radiometric: bool = False
    frames: bool = False
    partner_folders: tuple[str, ...] = ()  # The options, among `PARTNERS`, that name a folder.
    memory: int | None = None  # In bytes, for each worker.

    @property
    def profile(self) -> Profile | None:
        return next((settings.profile for settings in self.settings.values() if settings.profile), None)

    @property
    def file_axes(self) -> str | None:
        """With `--frames`, the letters describe a folder."""
        return None if self.frames else self.axes

    def scale(self, method: str) -> IntensityScale:
        return self.method_scales.get(method, self.default_scale)

    def may_skip(self, source: InputFile) -> bool:
        """Whether it is `skipped`, and not `failed`, if it holds nothing to denoise."""
        return not self.needs_image and (not source.named or self.command == INSPECT)

    def locate(self, path: str) -> Path:
        return Path(self.folder, path)

    @property
    def restates_headers(self) -> bool:
        """Whether `probe` may differ from what a file says of itself."""
        return bool(self.file_axes) or self.radiometric

    def probe(self, path: str) -> "formats.Header":
        """An input's header as a worker will read it."""
        limit = self.max_pixels or formats.MAX_PIXELS
        return formats.probe(
            self.locate(path), limit=limit, axes=self.file_axes, radiometric=self.radiometric
        )

    def encoding(self, kind: str, method: str) -> "formats.Encoding":
        window = self.scale(method).window if self.picture else None
        is_map = kind in (NOISE_MAP, RANK_MAP)
        return formats.Encoding(
            self.float32, self.picture, window, kind != DENOISED, is_map, kind == RANK_MAP
        )

    def row(self, path: str, status: str = OK, message: str = "", method: str = "") -> Row:
        """A row without metrics. `method` defaults to the command."""
        settings = self.settings.get(method := method or self.command)
        return Row(path, "", method, settings.preset if settings else "", status, message=message)

    def result(self, source: InputFile, status: str = OK, message: str = "", method: str = "") -> FileResult:
        return FileResult(source.key, self.row(source.path, status, message, method))


def chosen_options(settings: Settings) -> dict[str, Any]:
    """The options that differ from their defaults. An option added by a later release is thus absent."""
    default, own = Settings(settings.method), METHODS[settings.method].parameters
    chosen = {
        name: value for name in SHARED_OPTIONS if (value := getattr(settings, name)) != getattr(default, name)
    }
    chosen |= {"profile": settings.profile.digest} if settings.profile else {}
    return chosen | {p.name: value for p in own if (value := settings.parameters[p.name]) != p.default}


@dataclass(frozen=True)
class RunOptions:
    """What the parent process needs: paths as typed, and how to run.

    `output` is None for a command that writes no image. `also_read` and `also_written` are the
    run's other files, such as its config and its report.
    """

    inputs: Sequence[str]
    output: str | None = None
    residual: str | None = None
    noise_map: str | None = None
    rank_map: str | None = None
    reference: str | None = None
    mask: str | None = None
    sigma_map: str | None = None
    phase: str | None = None
    csv: str | None = None
    also_read: Sequence[str] = ()
    also_written: Sequence[str] = ()
    jobs: int | None = None
    scheduler: str | None = None
    settle: float = 0.0
    redo_all: bool = False
    gated_cells: Sequence[str] = ()  # A recorded row that lacks one is made again.
    dry_run: bool = False
    verbose: bool = False
    default_output: bool = False  # `output` was not chosen, by a flag or in a config.

    @cached_property
    def output_file(self) -> str | None:
        return self.output if self.output and names_image(self.output) else None

    @cached_property
    def output_folder(self) -> str | None:
        return None if self.output_file else self.output

    @cached_property
    def image_outputs(self) -> list[tuple[str, str, bool]]:
        """Each kind of image to write, the main one first: its kind, its path, and whether that is a file."""
        paths = {
            DENOISED: self.output,
            RESIDUAL: self.residual,
            NOISE_MAP: self.noise_map,
            RANK_MAP: self.rank_map,
        }
        return [(kind, path, names_image(path)) for kind, path in paths.items() if path]

    @cached_property
    def joins(self) -> bool:
        """Whether several files are to become one."""
        return bool(self.output_file) and self._several_inputs

    @cached_property
    def csv_path(self) -> str | None:
        """The CSV file, if there is one."""
        if self.csv:
            return None if self.csv == STANDARD_OUTPUT else self.csv
        if self.output_file:
            return split_name(self.output_file)[0] + ".csv"
        return os.path.join(self.output, FOLDER_CSV) if self.output else None

    @property
    def partners(self) -> dict[str, str]:
        """The paths of those of `PARTNERS` that were given."""
        return {name: path for name in PARTNERS if (path := getattr(self, name))}

    @property
    def read(self) -> list[str]:
        """What is read besides the inputs."""
        return [*self.partners.values(), *self.also_read]

    @property
    def written(self) -> list[str]:
        images = [path for _, path, _ in self.image_outputs]
        return [*images, *filter(None, (self.csv_path, *self.also_written))]

    def check(self) -> None:
        """Refuse what cannot work, before anything is written."""
        for name, path in self.partners.items():
            if not os.path.exists(path):
                advice = dangling_link(path) or f"no such file or folder; check --{name.replace('_', '-')}"
                raise UsageError(f"{path}: {advice}")
        for kind, path, is_file in self.image_outputs:
            if not is_file and not os.path.isdir(path):
                if problem := dangling_link(path.rstrip(os.sep)):
                    raise UsageError(f"{path}: {problem}")
                if title := unread_image(path) or archive(path):
                    advice = f"name a .nii.gz, .nrrd, .tif or .png, or end a folder's name with {os.sep}"
                    raise UsageError(f"{path}: {title} is not written; {advice}")
            if not is_file and os.path.exists(path) and not os.path.isdir(path):
                raise UsageError(f"{path}: is not a folder; name a folder, or a file with an image suffix")
            if is_file and not self.output_file and self._several_inputs:
                raise UsageError(f"{path}: several inputs need a folder for --{kind}")
        for path in filter(None, (self.csv_path, *self.also_written)):
            if os.path.isdir(path) or path.endswith(os.sep):
                raise UsageError(f"{path}: is a folder; name a file")
        places = [real_path(path) for path in self.written if not is_stream(path)]
        for path in self.written:
            if sum(same_name(real_path(path), place) for place in places) > 1:
                raise UsageError(f"{path}: two options would write it; give each a path of its own")
        self.refuse_overwriting(self.read)
        self.refuse_overwriting(filter(_is_image, self.inputs), tables=len(self.inputs) == 1)

    def refuse_overwriting(self, paths: Iterable[str], *, tables: bool = True) -> None:
        """Raise if a file or folder that an option names for writing is one of `paths`.

        Without `tables` the CSV and the reports are not checked, since `denoise ... *` lists them on a rerun.
        """
        named = self.written if tables else [path for _, path, _ in self.image_outputs]
        written = {file_id(path): path for path in named if os.path.exists(path) and not is_stream(path)}
        for path in paths if written else ():
            if clash := written.get(file_id(path)):
                raise UsageError(f"{clash}: would overwrite {path}, which this run reads; name another path")

    @property
    def _several_inputs(self) -> bool:
        return len(self.inputs) > 1 or formats.is_folder(self.inputs[0])


def names_image(path: str) -> bool:
    """Whether a path to be written is one image, by its suffix, and not a folder of them."""
    suffix = split_name(path)[1]
    return bool(suffix) and (suffix.lower().endswith(STORE_SUFFIX) or not os.path.isdir(path))


def _is_image(path: str) -> bool:
    return os.path.isfile(path) or formats.is_store(path)


def split_name(path: str) -> tuple[str, str]:
    """The path without its image suffix, and that suffix."""
    suffix = formats.split_suffix(os.path.basename(path))[1]
    return path.removesuffix(suffix), suffix
