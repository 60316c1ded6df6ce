"""Turn a command's option values into what is done to each input."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import click
from click.core import ParameterSource

from denoise_cli.batch.model.job import ADD_NOISE, AUTO, Task
from denoise_cli.batch.system.errors import RequestError
from denoise_cli.cli.console import say
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.settings import Settings

Values = Mapping[str, Any]

# Besides its own parameters, what a method's table may set for the inputs that `auto` gives it.
_BY_METHOD = ("preset", "noise", "sigma", "strength", "window", "data_range")


def make_task(command: str, values: Values) -> Task:
    if values.get("picture") and values["dtype"] == "float32":
        raise RequestError("--picture writes 8 bits, so it cannot go with --dtype float32")
    if command == AUTO:
        chosen = {method: _for_auto(method, values) for method in METHODS}
    else:
        chosen = {command: values} if command in METHODS else {}
    try:
        settings = {
            method: method_settings(method, own)
            for method, own in chosen.items()
            if own["noise"] in METHODS[method].noises
        }
        simulation = _simulation(values) if command == ADD_NOISE else {}
    except ValueError as error:
        raise RequestError(str(error)) from error
    view = values.get("window"), values.get("data_range")
    views = {method: (own["window"], own["data_range"]) for method, own in chosen.items()}
    return Task(
        command,
        settings,
        simulation,
        float32=values.get("dtype") == "float32",
        picture=values.get("picture", False),
        window=view[0],
        data_range=view[1],
        views={method: own for method, own in views.items() if own != view},
        max_pixels=values["max_pixels"],
        force=values["force"],
    )


def method_settings(method: str, values: Values) -> Settings:
    own = {parameter.name: values.get(parameter.name) for parameter in METHODS[method].parameters}
    if own.get("transform") == "dtcwt" and not importlib.util.find_spec("dtcwt"):
        raise RequestError("--transform dtcwt needs that library: pip install 'denoise-cli[dtcwt]'")
    return Settings(method, values["preset"], values["noise"], values["sigma"], values["strength"], own)


def _for_auto(method: str, values: Values) -> Values:
    """Flags win over the method's table, and that over the rest of the config."""
    context = click.get_current_context()
    if (config := context.meta.get("config")) is None:
        return values
    own = [parameter.name for parameter in METHODS[method].parameters]
    table = config.table(method)
    if (unused := sorted(set(table) - {*_BY_METHOD, *own})) and not values["quiet"]:
        say(f"warning: auto does not take {', '.join(unused)} from [{method}]; move that to [auto]")
    names = own + [
        name
        for name in _BY_METHOD
        if name in table and context.get_parameter_source(name) is not ParameterSource.COMMANDLINE
    ]
    return {**values, **config.parsed(method, names)}


def _simulation(values: Values) -> dict[str, Any]:
    from denoise_cli.engine.noise.simulate import Recipe

    amounts = {name: values[name] for name in ("sigma", "looks", "peak") if values[name] is not None}
    Recipe(values["noise"], **amounts)
    return {"noise": values["noise"], "seed": values["seed"], **amounts}
