"""For the commands that do their work in this process, and not in workers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from denoise_cli.batch.executors.entry import CompileMessages
from denoise_cli.batch.model.options import RunOptions
from denoise_cli.cli.console import Console
from denoise_cli.engine.runtime.cpu_count import available_cores
from denoise_cli.engine.runtime.progress import on_cache_fault, on_compile
from denoise_cli.engine.runtime.threads import thread_limit


@contextmanager
def working_here(run: RunOptions, *, quiet: bool) -> Iterator[Console]:
    """Within `--jobs`, and with a console that says when kernels are compiled."""
    console, cores = Console(quiet=quiet, verbose=run.verbose), available_cores()
    messages = CompileMessages(console)
    on_compile(messages.compiling)
    on_cache_fault(messages.cache_fault)
    with closing(console), thread_limit(min(run.jobs or cores, cores)):
        yield console
