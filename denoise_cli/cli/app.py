"""The `denoise` command and its subcommands."""

import difflib
from collections.abc import Sequence
from importlib import import_module

import click

from denoise_cli.cli import options
from denoise_cli.engine.catalog import ACROSS, METHODS, Method
from denoise_cli.version import VERSION

_EXAMPLES = {
    "ct-mixture": "slice.dcm -o clean.dcm",
    "laplace-map": "photos/ -o clean/",
    "ir-hybrid": "frames/ -o clean/",
    "nlm3d": "t1.nii.gz -o t1-clean.nii.gz",
    "mp-pca": "dwi.nii.gz -o dwi-clean.nii.gz",
    "pixon-diffusion": "echo.dcm -o clean.dcm",
}

# In the order of `--help`, the common ones first. Any other option is part of the command's own work.
_HELP_GROUPS = (
    (
        "--output",
        "--report",
        "--csv",
        "--json",
        *(option.opts[-1] for option in options.READING),
        "--frames",
        "--mask",
        "--residual",
        "--noise-map",
        "--rank-map",
        "--dtype",
        "--picture",
    ),
    ("--reference", "--window", "--data-range", *(option.opts[-1] for option in options.GATE)),
    (*(option.opts[-1] for option in options.RUNNING), "--memory", "--help"),
)
_NAMES_WIDTH = 24


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for title, denoises in (("Commands that denoise", True), ("Other commands", False)):
            names = [name for name in self.commands if (name == "auto" or name in METHODS) == denoises]
            with formatter.section(title):
                formatter.write_dl(
                    [(name.ljust(width), self.commands[name].short_help or "") for name in names]
                )

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in self.commands and not args[0].startswith("-") and not ctx.resilient_parsing:
            typed = args[0].lower()
            nearest = [name for name in self.commands if name.startswith(typed)]
            nearest += difflib.get_close_matches(typed, list(self.commands), n=1)
            advice = f"Did you mean '{nearest[0]}'?" if nearest else "'denoise --help' lists the commands."
            raise click.UsageError(f"No such command '{args[0]}'. {advice}")
        return super().resolve_command(ctx, args)


class _Command(click.Command):
    """Runs `execute` of a module in `commands`, which is imported only then, so that `--help` is quick."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        given = (each for each in self.get_params(ctx) if isinstance(each, click.Option))
        records = {max(each.opts, key=len): record for each in given if (record := each.get_help_record(ctx))}
        files, scoring, running = (
            [records.pop(name) for name in names if name in records] for names in _HELP_GROUPS
        )
        own = {"add-noise": "Noise to add", "warm-up": "Compiling", "profile": "Measuring"}.get(
            self.name or "", "Denoising"
        )
        titles = ("Input and output", own, "Scoring and gates", "Running")
        for title, group in zip(titles, (files, [*records.values()], scoring, running), strict=True):
            if group:
                with formatter.section(title):
                    # One width for the names in every group, so that the explanations line up.
                    padded = [(names.ljust(_NAMES_WIDTH), text) for names, text in group]
                    formatter.write_dl(padded, col_max=_NAMES_WIDTH)

    def invoke(self, ctx: click.Context) -> int:
        name = str(self.name)
        module = name.replace("-", "_") if name in ("compare", "inspect", "profile", "warm-up") else "batch"
        return int(import_module(f"denoise_cli.cli.commands.{module}").execute(ctx))


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(VERSION, message="denoise-cli %(version)s")
def denoise() -> None:
    """Denoise CT, MR, thermal and ultrasound images: DICOM, NIfTI, NRRD, MGH, PNG and TIFF files or folders.

    For research; not a medical device.

    \b
    To start: denoise auto scans/ -o clean/
    Exit status: 0 done, 1 an input failed, 2 wrong usage, 3 a gate failed.
    """


def _add(
    name: str,
    summary: str,
    detail: str,
    example: str,
    parameters: Sequence[click.Parameter],
    citation: str = "",
) -> None:
    paragraphs = [
        f"{summary} {detail}",
        f"\b\nExample:\n  denoise {name} {example}",
        citation and f"Method: {citation}.",
    ]
    text = "\n\n".join(filter(None, paragraphs))
    denoise.add_command(_Command(name, params=[options.INPUTS, *parameters], help=text, short_help=summary))


def _denoising(
    noises: Sequence[str], own: Sequence[click.Option] = (), *, takes_frames: bool = True
) -> list[click.Option]:
    return [
        options.output("denoised"),
        options.PRESET,
        options.noise(noises),
        options.SIGMA,
        options.PROFILE,
        options.SIGMA_MAP,
        options.STRENGTH,
        options.DESPIKE,
        *own,
        *options.READING,
        *[options.FRAMES] * takes_frames,
        options.MASK,
        options.DTYPE,
        options.PICTURE,
        options.RESIDUAL,
        options.NOISE_MAP,
        options.REPORT,
        options.REFERENCE,
        options.CSV,
        options.DATA_RANGE,
        options.WINDOW,
        *options.GATE,
        *options.RUNNING,
        options.MEMORY,
    ]


def _add_method(method: Method) -> None:
    _add(
        method.name,
        method.summary,
        f"Takes files or folders, and measures the noise itself. {method.notice}".rstrip(),
        _EXAMPLES.get(method.name, "scans/ -o clean/"),
        _denoising(
            method.noises,
            [
                *[options.PHASE] * (method.dimensions >= 3),
                *map(options.for_parameter, method.parameters),
                *[options.RANK_MAP] * (method.dimensions == 4),
            ],
            takes_frames=method.dimensions < 4,
        ),
        method.citation,
    )


_add(
    "auto",
    "Denoise each input with the method that fits it.",
    "Chooses by modality, else by format and noise; the CSV names the choice and the reason.",
    "scans/ -o clean/",
    _denoising(
        list(dict.fromkeys(kind for method in METHODS.values() for kind in method.noises)),
        [options.for_parameter(own) for own in ACROSS],
    ),
)
for _method in METHODS.values():
    _add_method(_method)
_add(
    "inspect",
    "Say what a file is, its noise, and the method that fits.",
    "Slices are listed by volume. No patient's name or ID is printed.",
    "scans/",
    [
        options.JSON,
        *options.READING,
        options.MAX_PIXELS,
        options.CONFIG,
        options.JOBS,
        options.QUIET,
        options.VERBOSE,
    ],
)
_add(
    "profile",
    "Measure a device's noise once, for --profile.",
    "It is measured directly with --repeats or --reference. With neither, the blind estimates of all inputs "
    "are pooled.",
    "phantom-1/ phantom-2/ --repeats -o scanner.json",
    [
        *options.MEASURING,
        *options.READING,
        options.MAX_PIXELS,
        options.CONFIG,
        options.JOBS,
        options.FORCE,
        options.QUIET,
        options.VERBOSE,
    ],
)
_add(
    "evaluate",
    "Score images against clean references.",
    "Prints PSNR, SSIM, EPI, CoC, FOM, RMSE and SNR: a table on a terminal, CSV into a pipe.",
    "denoised/ --reference clean/",
    [
        options.CLEAN_REFERENCE,
        options.MASK,
        options.PRINTED_CSV,
        options.DATA_RANGE,
        options.WINDOW,
        *options.GATE,
        *options.RUNNING,
    ],
)
_add(
    "compare",
    "Run every fitting method and classic filter on one file.",
    "Prints one table, ranked if there is a reference, and writes no image.",
    "noisy.dcm --reference clean.dcm --report compare.html",
    [
        options.REFERENCE,
        options.PRESET,
        options.SIGMA,
        options.PROFILE,
        *options.READING,
        options.MASK,
        options.REPORT,
        options.PRINTED_CSV,
        options.DATA_RANGE,
        options.WINDOW,
        options.MAX_PIXELS,
        options.CONFIG,
        options.JOBS,
        options.FORCE,
        options.QUIET,
        options.VERBOSE,
    ],
)
_add(
    "add-noise",
    "Add simulated noise to clean images.",
    "Makes pairs on which methods can be scored.",
    "clean/ --noise rician --sigma 20 --seed 1 -o noisy/",
    [
        options.output("noisy"),
        *options.SIMULATION,
        options.MASK,
        options.DTYPE,
        options.CSV,
        *options.RUNNING,
    ],
)
denoise.add_command(
    _Command(
        "warm-up",
        params=[
            click.Argument(
                ["commands"], nargs=-1, type=click.Choice(list(denoise.commands)), metavar="[COMMAND]..."
            ),
            click.Option(
                ["--portable"], is_flag=True, help="Also compile for older and newer x86-64 processors."
            ),
            options.JOBS,
            options.QUIET,
            options.VERBOSE,
        ],
        help="Compile ahead of use, so that no later run waits. Takes every command if none is named, "
        "in every preset.\n\n\b\nExample:\n  denoise warm-up ct-mixture",
        short_help="Compile ahead of use, so that no later run waits.",
    )
)
