"""Read `--config`: TOML whose keys are the long options."""

import difflib
import os
import re
import sys
import tomllib
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from denoise_cli.batch.system.errors import UsageError, cause
from denoise_cli.batch.system.paths import extended
from denoise_cli.batch.system.text import decode, valid_unicode


class Config:
    """Values by parameter name, as a shell would pass them. Every table is checked, used or not."""

    def __init__(self, path: str, commands: Mapping[str, click.Command], context: click.Context) -> None:
        self._path, self._context = path, context
        self._options = {name: _options(command) for name, command in commands.items()}
        self._shared: dict[str, Any] = {}
        self._tables: dict[str, dict[str, Any]] = {}
        anywhere = {key for options in self._options.values() for key in options}
        for spelling, value in _load(path).items():
            key = _dashed(spelling)
            if key in commands and (isinstance(value, dict) or key not in anywhere):  # `profile` is both.
                self._tables[key] = self._checked_table(key, value)
            elif key in anywhere:
                self._shared[key] = value
            else:
                raise _unknown(path, f"key '{spelling}'", key, [*anywhere, *commands])

    def defaults(self, command: str, names: Container[str | None] | None = None) -> dict[str, Any]:
        """The top-level keys that this command takes, or those of them in `names`, under its own table's."""
        options, table = self._options[command], self.table(command)
        values: dict[str, Any] = {}
        for key in filter(options.__contains__, self._shared):
            if options[key].name not in table and (names is None or options[key].name in names):
                values |= self._converted(key, self._shared[key], options[key])
        return values | table

    def parsed(self, command: str, names: Container[str | None]) -> dict[str, Any]:
        """Those of these parameters that the file sets, as that command would receive them."""
        values = self.defaults(command, names)
        options = {str(option.name): option for option in self._options[command].values()}
        return {
            name: options[name].type_cast_value(self._context, values[name])
            for name in values
            if name in names
        }

    def table(self, command: str) -> dict[str, Any]:
        return self._tables.get(command, {})

    def _checked_table(self, name: str, table: Any) -> dict[str, Any]:
        if not isinstance(table, dict):
            raise UsageError(f"{self._path}: '{name}' must be a table; write [{name}] on a line of its own")
        options = self._options[name]
        values: dict[str, Any] = {}
        for spelling, value in table.items():
            if (key := _dashed(spelling)) not in options:
                raise _unknown(self._path, f"key '{spelling}' in [{name}]", key, options)
            values |= self._converted(key, value, options[key])
        return values

    def _converted(self, key: str, value: Any, option: click.Option) -> dict[str, Any]:
        try:
            words = _as_typed(value, option)
            option.type_cast_value(self._context, words)
        except click.BadParameter as error:
            raise UsageError(f"{self._path}: {key}: {error.message}") from error
        return {str(option.name): words}


def _load(path: str) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub(r"\r+\n?", "\n", decode(Path(extended(path)).read_bytes())))
    except OSError as error:
        raise UsageError(f"{path}: {cause(error)}") from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{path}: not valid TOML: {error}") from error


def _dashed(key: str) -> str:
    return key.replace("_", "-")


def _options(command: click.Command) -> dict[str, click.Option]:
    options = [option for option in command.params if isinstance(option, click.Option)]
    return {max(option.opts, key=len).lstrip("-"): option for option in options if not option.is_eager}


def _unknown(path: str, what: str, key: str, known: Iterable[str]) -> UsageError:
    nearest = difflib.get_close_matches(key.lower(), sorted(known), n=1, cutoff=0.4)
    advice = f"did you mean '{nearest[0]}'?" if nearest else "keys are the long options that --help lists"
    return UsageError(f"{path}: unknown {what}; {advice}")


def _as_typed(value: Any, option: click.Option) -> Any:
    """The value as a shell would pass it, so that it meets the same checks as the flag."""
    if option.is_flag:
        if not isinstance(value, bool):
            raise click.BadParameter(f"must be true or false, not {value!r}")
        return value
    if option.multiple and isinstance(value, dict):
        return [f"{name}={_word(item)}" for name, item in value.items()]
    if option.multiple or option.nargs > 1:
        return [_word(item) for item in (value if isinstance(value, list) else [value])]
    return _word(value)


def _word(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise click.BadParameter(f"must be one number or string, not {value!r}")
    if valid_unicode(str(value)) != str(value):
        raise click.BadParameter(f"'{value}' is in a legacy code page; save the file as UTF-8")
    return os.fsdecode(str(value).encode()) if sys.getfilesystemencoding() == "ascii" else str(value)
