"""Every option, defined once."""

import math
import re
from collections.abc import Sequence
from typing import Any

import click

from denoise_cli.batch.model.result_row import MAX_METRICS, METRICS
from denoise_cli.engine.catalog import PRESETS, Parameter

_LEAST_MEMORY = 200 << 20


class Number(click.FloatRange):
    """Click's own range lets NaN and infinity through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is None and self.max is None else super()._describe_range()


class _Path(click.Path):
    """Any path but an empty one, which is usually a shell variable that was never set."""

    def __init__(self) -> None:
        super().__init__(readable=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not value or "\0" in value:
            self.fail(f"{value!r} is not a path.", param, ctx)
        return value


class _Bound(click.ParamType):
    """`METRIC=NUMBER`."""

    name = "bound"

    def __init__(self, metrics: tuple[str, ...] = METRICS, example: str = "psnr=30") -> None:
        self._metrics, self._example = metrics, example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from decimal import Decimal

        metric, _, number = (word.strip() for word in value.lower().partition("="))
        metric = metric.replace("-", "_")
        if metric not in self._metrics or not number:
            figures = ", ".join(self._metrics)
            self.fail(f"{value!r} is not like {self._example}; the figures are {figures}.", param, ctx)
        Number().convert(number, param, ctx)
        return metric, Decimal(number)


class _Axes(click.ParamType):
    """OME's letters. A last C stands for colour samples."""

    name = "letters"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        letters = value.upper()
        if not re.fullmatch("[TZC]*YXC?", letters) or len(set(letters)) < len(letters):
            self.fail(f"{value!r} is not like TYX or TZCYX: T, Z and C once at most, then YX.", param, ctx)
        return letters


class _Size(click.ParamType):
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from denoise_cli.batch.system.memory import parse_size

        try:
            size = parse_size(value)
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)
        if size < _LEAST_MEMORY:
            self.fail(
                f"{value} is less than the {_LEAST_MEMORY >> 20}M that the program itself takes.", param, ctx
            )
        return size


PATH = _Path()
POSITIVE = Number(min=0, min_open=True)


def _choice(words: Sequence[Any]) -> "click.Choice[Any]":
    return click.Choice(words, case_sensitive=False)


def _option(names: str, help: str, **details: Any) -> click.Option:
    shown = details.get("default") is not None
    return click.Option(names.split(), help=help, show_default=shown, **details)


def _path(names: str, help: str, metavar: str = "PATH", **details: Any) -> click.Option:
    return _option(names, help, type=PATH, metavar=metavar, **details)


def _flag(names: str, help: str) -> click.Option:
    return _option(names, help, is_flag=True)


def _read_config(context: click.Context, _: click.Parameter, path: str | None) -> str | None:
    if path and not context.resilient_parsing:
        from denoise_cli.cli.config import Config

        group = context.find_root().command
        assert isinstance(group, click.Group)
        config = context.meta["config"] = Config(path, group.commands, context)
        context.default_map = config.defaults(str(context.command.name))
    return path


def noise(kinds: Sequence[str]) -> click.Option:
    return _option("--noise", "The noise model.", type=_choice(kinds), default="auto")


def output(default: str) -> click.Option:
    return _path(
        "-o --output", "A folder, or for one input a file, whose suffix may convert.", default=default
    )


def for_parameter(parameter: Parameter) -> click.Option:
    """The option for one of a method's own parameters."""
    flag = parameter.name.replace("_", "-")
    if parameter.kind is bool:
        return _option(f"--{flag}/--no-{flag}", parameter.help, default=parameter.default)
    kind: Any = Number() if parameter.kind is float else parameter.kind
    if parameter.choices:
        kind = _choice(parameter.choices)
    elif parameter.bounds:
        low, high = parameter.bounds
        kind = click.IntRange(int(low), int(high)) if parameter.kind is int else Number(low, high)
    metavar = None if parameter.choices else "N" if parameter.kind is int else "X"
    return _option(f"--{flag}", parameter.help, type=kind, default=parameter.default, metavar=metavar)


INPUTS = click.Argument(["inputs"], nargs=-1, required=True, type=PATH, metavar="INPUT...")
PRESET = _option(
    "--preset",
    "paper: as published. standard: fitted to this image's noise. best: slower and cleaner.",
    type=_choice(PRESETS),
    default="standard",
)
SIGMA = _option(
    "--sigma",
    "The noise's standard deviation in real units (HU for CT); measured if absent.",
    type=Number(min=0),
    metavar="S",
)
PROFILE = _path("--profile", "The device's noise, as 'denoise profile' measured it.", "FILE.json")
SIGMA_MAP = _path(
    "--sigma-map", "The noise's deviation at each pixel, as --noise-map writes it. A file or a folder."
)
PHASE = _path("--phase", "The phase of a magnitude, which removes the noise floor. A file or a folder.")
STRENGTH = _option(
    "--strength",
    "Scales how much is removed; 0 returns the input.",
    type=Number(min=0),
    default=1.0,
    metavar="K",
)
DESPIKE = _option(
    "--despike",
    "Replace gamma spots, cosmic rays and hot pixels first. A small calcification looks the same.",
    is_flag=True,
)
MASK = _path("--mask", "Only pixels where this image is not zero are changed and scored. A file or a folder.")
AXES = _option(
    "--axes",
    "The role of each axis, slowest first, as TYX or TZCYX: time, depth, channel. It wins over the header.",
    type=_Axes(),
)
FRAMES = _flag(
    "--frames", "Take each folder of like pictures as one sequence in time, or with --axes ZYX in depth."
)
RADIOMETRIC = _flag("--radiometric", "Read a FLIR JPEG's temperatures, in Celsius (the [flir] extra).")
READING = (AXES, RADIOMETRIC)
REFERENCE = _path(
    "--reference",
    "A clean file, or a folder matched by relative path, else by stem. Without one, the figures say "
    "how much changed, not how good the result is.",
)
CLEAN_REFERENCE = _path(
    "--reference", "A clean file, or a folder matched by relative path, else by stem.", required=True
)
CSV = _path(
    "--csv",
    "Where the figures go; - is standard output.  "
    "[default: metrics.csv in the output folder, or NAME.csv beside an output file]",
)
PRINTED_CSV = _path("--csv", "Write the figures to this file instead of printing them.")
DATA_RANGE = _option(
    "--data-range",
    "The range that scales PSNR, SSIM and FOM.  [default: 255 for 8 bits, else the span of the values]",
    type=POSITIVE,
    metavar="R",
)
WINDOW = _option(
    "--window",
    "Clip both images to this window for the figures, and for pictures.",
    type=(Number(), POSITIVE),
    metavar="CENTER WIDTH",
)
DTYPE = _option(
    "--dtype",
    "The stored type: the input's, or float32 (TIFF, NIfTI, NRRD and MGH).",
    type=_choice(["same", "float32"]),
    default="same",
)
PICTURE = _flag("--picture", "Write an 8-bit PNG for viewing.")
RESIDUAL = _path("--residual", "Also write what was removed: a folder, or for one input a file.")
NOISE_MAP = _path("--noise-map", "Also write the noise's deviation at each pixel: a folder or a file.")
RANK_MAP = _path("--rank-map", "Also write the number of components kept at each voxel: a folder or a file.")
REPORT = _path("--report", "Also write a self-contained page of pictures and figures.", "FILE.html")
MAX_PIXELS = _option(
    "--max-pixels",
    "Refuse a file or volume with more samples than this.  "
    "[default: a billion if it must be held whole, else a thousand times that]",
    type=click.IntRange(min=1),
    metavar="N",
)
MEMORY = _option(
    "--memory",
    "The most that one worker may hold, as 400M or 8G. It changes no pixel.  "
    "[default: a share of the machine's]",
    type=_Size(),
)
CONFIG = _path("--config", "A TOML file of options; flags win.", "FILE", is_eager=True, callback=_read_config)
JOBS = _option(
    "-j --jobs",
    "Cores to use.  [default: all that this process may use]",
    type=click.IntRange(min=1),
    metavar="N",
)
SCHEDULER = _option(
    "--scheduler", "Run on the Dask cluster at this address (the [cluster] extra).", metavar="ADDRESS"
)
SETTLE = _option(
    "--settle",
    "Leave files changed in the last SECONDS for the next run.",
    type=Number(min=0),
    metavar="SECONDS",
)
JSON = _flag("--json", "Print JSON instead of a table.")
FORCE = _flag("--force", "Redo finished work, and replace files that this program did not write.")
DRY_RUN = _flag("--dry-run", "List what would be done, and write nothing.")
QUIET = _flag("-q --quiet", "Print errors only.")
VERBOSE = _flag("-v --verbose", "Print a line for each input, and tracebacks.")

MEASURING = (
    _path("-o --output", "The profile to write.", "FILE.json", required=True),
    _flag("--repeats", "The inputs, or the frames of one input, show the same scene."),
    _path("--reference", "Clean twins of the inputs: a file, or a folder matched by path, else by stem."),
    _path("--mask", "Measure only where this image is not zero. A file or a folder."),
    _path("--report", "Also write a self-contained page that plots the profile.", "FILE.html"),
)
SIMULATION = (
    _option(
        "--noise",
        "The kind of noise.",
        type=_choice(["white", "correlated", "poisson", "rician", "speckle", "log-speckle"]),
        required=True,
    ),
    _option(
        "--seed",
        "The same seed and file name give the same noise.",
        type=click.IntRange(min=0),
        required=True,
        metavar="N",
    ),
    _option(
        "--sigma",
        "Standard deviation in real units (white, correlated, rician, log-speckle).",
        type=Number(min=0),
        metavar="S",
    ),
    _option("--looks", "Looks averaged into speckle; more is milder.", type=POSITIVE, metavar="L"),
    _option("--peak", "Counts at the brightest pixel (poisson); more is milder.", type=POSITIVE, metavar="P"),
)
GATE = (
    _option(
        "--min",
        "Exit 3 if a figure is below this; repeatable.",
        type=_Bound(),
        multiple=True,
        metavar="METRIC=VALUE",
    ),
    _option(
        "--max",
        "Exit 3 if rmse, sigma, noise_left or detail_lost is above this; repeatable. Only rmse needs a "
        "reference.",
        type=_Bound(MAX_METRICS, "detail_lost=0.4"),
        multiple=True,
        metavar="METRIC=VALUE",
    ),
    _path("--baseline", "Exit 3 if a figure is worse than in this CSV of an earlier run.", "OLD.csv"),
    _option(
        "--tolerance",
        "Hold this figure to the baseline, and allow it to be this much worse; repeatable.  "
        "[default: every figure, and no worse]",
        type=_Bound(),
        multiple=True,
        metavar="METRIC=DELTA",
    ),
    _path("--junit", "Write the gate's results as JUnit XML.", "FILE"),
)
RUNNING = (JOBS, CONFIG, FORCE, DRY_RUN, QUIET, VERBOSE, SETTLE, SCHEDULER, MAX_PIXELS)
