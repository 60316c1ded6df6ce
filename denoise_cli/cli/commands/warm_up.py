"""Compile the kernels of some commands, or of all, ahead of their use."""

import click

from denoise_cli.batch.system.errors import RunError
from denoise_cli.cli.console import Console
from denoise_cli.cli.exit_status import DONE
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.runtime import compile_ahead, kernel_list, kernel_store
from denoise_cli.engine.runtime.cpu_count import available_cores
from denoise_cli.engine.runtime.kernel_cache import NO_FOLDER, UNFIT_NUMBA

_NOWHERE = f"kernels cannot be kept; {NO_FOLDER}"


def execute(context: click.Context) -> int:
    values, cores = context.params, available_cores()
    console = Console(quiet=values["quiet"], verbose=values["verbose"])
    commands = set(values["commands"])
    if not commands or commands - {*METHODS, "evaluate"}:  # The others may choose any method.
        commands = {*METHODS, "evaluate"}
    tasks = compile_ahead.tasks_for(kernel_list.used_by(commands), portable=values["portable"])
    levels = ", ".join(sorted({level.name for _, level in tasks}))
    missing = [task for task in tasks if not compile_ahead.stored(task)]
    if not missing:
        console.note(f"all {len(tasks)} kernels for {levels} are compiled already")
        return DONE
    if not (folder := kernel_store.writable_folder()):
        raise RunError(_NOWHERE)
    processes = min(values["jobs"] or cores, cores, compile_ahead.MOST_PROCESSES)
    console.note(f"compiling {len(missing)} of {len(tasks)} kernels for {levels}, {processes} at a time")
    compiled = compile_ahead.compile_all(missing, processes)
    if not compiled and len(missing) == len(tasks):
        raise RunError(f"kernels cannot be kept; {UNFIT_NUMBA}")
    if not all(map(compile_ahead.stored, compiled)):
        raise RunError(_NOWHERE)
    if left := len(missing) - len(compiled):
        console.note(f"{left} could not be compiled ahead, and will be when they are first called")
    console.note(f"kept in {folder}")
    return DONE
