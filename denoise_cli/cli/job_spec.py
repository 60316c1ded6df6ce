"""Resolve a command's flags and config, once, into the options of a run."""

import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from denoise_cli.batch.model.job import PARTNERS
from denoise_cli.batch.model.options import (
    ADD_NOISE,
    AUTO,
    INSPECT,
    STANDARD_OUTPUT,
    IntensityScale,
    ProcessingOptions,
    RunOptions,
)
from denoise_cli.batch.system.arguments import expand_wildcards, native, too_long_for_windows
from denoise_cli.batch.system.errors import UsageError, cause
from denoise_cli.batch.system.paths import extended
from denoise_cli.cli.console import say
from denoise_cli.engine.catalog import ACROSS, METHODS
from denoise_cli.engine.profile import Profile
from denoise_cli.engine.settings import SHARED_OPTIONS, Settings
from denoise_cli.formats.stores import is_folder

Values = Mapping[str, Any]

# Besides its own parameters, what a method's table may set for the inputs that `auto` gives it.
_BY_METHOD = (*SHARED_OPTIONS, "profile", "window", "data_range")


def wants_gate(values: Values) -> bool:
    return any(values.get(name) for name in ("min", "max", "baseline", "tolerance", "junit"))


def resolve_options(context: click.Context) -> tuple[RunOptions, ProcessingOptions]:
    """For any command; an option that it does not take has its default."""
    _respell_paths(context)
    command, values = str(context.command.name), context.params
    if values.get("picture") and values["dtype"] == "float32":
        raise UsageError("--picture writes 8 bits, so it cannot go with --dtype float32")
    if values.get("radiometric") and not importlib.util.find_spec("flyr"):
        raise UsageError("--radiometric needs flyr: pip install 'denoise-cli[flir]'")
    if values.get("frames") and (values["axes"] or "TYX").removesuffix("C") not in ("TYX", "ZYX"):
        raise UsageError(f"--frames takes --axes TYX or ZYX, and not {values['axes']}")
    # What `profile` writes is no image.
    reports = ("junit", "report", "output") if command == "profile" else ("junit", "report")
    run = RunOptions(
        values["inputs"],
        output=None if "output" in reports else values.get("output"),
        **{
            name: values.get(name)
            for name in ("residual", "noise_map", "rank_map", *PARTNERS, "csv", "scheduler")
        },
        also_read=[
            values[name]
            for name in ("config", "baseline", "profile")
            if values.get(name) and command != INSPECT
        ],
        also_written=[values[name] for name in reports if values.get(name)],
        jobs=values["jobs"],
        settle=values.get("settle") or 0.0,
        redo_all=values.get("force") or (wants_gate(values) and bool(values["reference"])),
        gated_cells=[metric for metric, _ in values.get("max") or ()],
        dry_run=values.get("dry_run", False),
        verbose=values["verbose"],
        default_output=context.get_parameter_source("output") is ParameterSource.DEFAULT,
    )
    if command == AUTO:
        by_method = {method: _for_auto(context, method) for method in METHODS}
    else:
        by_method = {method: values for method in METHODS if command in (method, "compare")}
    try:
        profiles = {
            path: _profile(path) for path in {own.get("profile") for own in by_method.values()} if path
        }
        settings = {
            method: _settings(method, own, profiles.get(own.get("profile")))
            for method, own in by_method.items()
            if own.get("noise", "auto") in METHODS[method].noises
        }
        simulation = _simulation(values) if command == ADD_NOISE else {}
    except ValueError as error:
        raise UsageError(str(error)) from error
    return run, ProcessingOptions(
        command,
        settings,
        simulation,
        float32=values.get("dtype") == "float32",
        picture=values.get("picture", False),
        noise_map=bool(values.get("noise_map")),
        default_scale=_scale(values),
        method_scales={name: _scale(own) for name, own in by_method.items() if _scale(own) != _scale(values)},
        memory=values.get("memory"),
        max_pixels=values["max_pixels"],
        force=values.get("force", False),
        needs_image=bool(run.output_file) and not run.joins,
        partner_folders=tuple(name for name, path in run.partners.items() if is_folder(path)),
        folder=str(Path.cwd()),
        axes=values.get("axes"),
        frames=values.get("frames", False),
        radiometric=values.get("radiometric", False),
    )


def _respell_paths(context: click.Context) -> None:
    """Paths are compared as text, so if one needs Windows' extended spelling, all get it."""
    values = context.params
    inputs = expand_wildcards(map(native, values["inputs"]))
    names = (str(param.name) for param in context.command.params if isinstance(param.type, click.Path))
    paths = {name: native(path) for name in names if isinstance(path := values.get(name), str)}
    if paths.get("csv") == STANDARD_OUTPUT:
        del paths["csv"]
    searched = [*inputs, *(paths[name] for name in PARTNERS if name in paths)]
    if too_long_for_windows([*inputs, *paths.values()], searched):
        inputs, paths = tuple(map(extended, inputs)), {name: extended(path) for name, path in paths.items()}
    values.update(paths, inputs=inputs)


def _scale(values: Values) -> IntensityScale:
    return IntensityScale(values.get("window"), values.get("data_range"))


def _profile(path: str) -> Profile:
    from denoise_cli.engine.profile_file import read_profile

    try:
        return read_profile(path)
    except OSError as error:
        raise UsageError(f"{path}: {cause(error)}; check --profile") from error


def _settings(method: str, values: Values, profile: Profile | None) -> Settings:
    own = {parameter.name: values.get(parameter.name) for parameter in METHODS[method].parameters}
    if own.get("transform") == "dtcwt" and not importlib.util.find_spec("dtcwt"):
        raise UsageError("--transform dtcwt needs that library: pip install 'denoise-cli[dtcwt]'")
    shared = {name: values[name] for name in SHARED_OPTIONS if name in values}
    return Settings(method, **shared, parameters=own, profile=profile)


def _for_auto(context: click.Context, method: str) -> Values:
    """Flags win over the method's table, and that over the rest of the config."""
    values = context.params
    if (config := context.meta.get("config")) is None:
        return values
    own = [parameter.name for parameter in METHODS[method].parameters]
    table = config.table(method)
    if (unused := sorted(set(table) - {*_BY_METHOD, *own})) and not values["quiet"]:
        say(f"warning: auto does not take {', '.join(unused)} from [{method}]; move that to [auto]")
    own = [name for name in own if name not in values]
    names = own + [
        name
        for name in (*_BY_METHOD, *(parameter.name for parameter in ACROSS))
        if name in table and context.get_parameter_source(name) is not ParameterSource.COMMANDLINE
    ]
    return {**values, **config.parsed(method, names)}


def _simulation(values: Values) -> dict[str, Any]:
    from denoise_cli.engine.noise.simulate import Recipe

    amounts = {name: values[name] for name in ("sigma", "looks", "peak") if values[name] is not None}
    Recipe(values["noise"], **amounts)
    return {"noise": values["noise"], "seed": values["seed"], **amounts}
