"""`denoise profile`."""

from contextlib import closing

import click

from denoise_cli.batch.executors.entry import CompileMessages
from denoise_cli.batch.model.options import names_image
from denoise_cli.batch.profile import measure_profile
from denoise_cli.batch.results.files import refuse_foreign, write_whole
from denoise_cli.batch.results.html_report import check_report
from denoise_cli.batch.system.errors import UsageError
from denoise_cli.batch.system.text import decode, one_line
from denoise_cli.cli.console import Console, emit
from denoise_cli.cli.exit_status import DONE
from denoise_cli.cli.job_spec import resolve_options
from denoise_cli.engine.profile_file import FORMAT, as_json
from denoise_cli.engine.runtime.cpu_count import available_cores
from denoise_cli.engine.runtime.progress import on_cache_fault, on_compile
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.report.profile_page import findings, render_profile


def execute(context: click.Context) -> int:
    run, options = resolve_options(context)
    values = context.params
    path, report = values["output"], values["report"]
    if values["repeats"] and run.reference:
        raise UsageError("--repeats and --reference are two ways to measure; give one of them")
    if names_image(path):
        raise UsageError(f"{path}: a profile is JSON; name a .json file")
    run.check()
    message = "is not a noise profile; name another with -o"
    refuse_foreign(path, lambda start: FORMAT in decode(start), message, force=options.force)
    if report:
        check_report(report, force=options.force)
    console, cores = Console(quiet=values["quiet"], verbose=run.verbose), available_cores()
    messages = CompileMessages(console)
    on_compile(messages.compiling)
    on_cache_fault(messages.cache_fault)
    with closing(console), thread_limit(min(run.jobs or cores, cores)):
        profile = measure_profile(run, options, values["repeats"], console)
    write_whole(path, as_json(profile))
    if report:
        write_whole(report, render_profile(profile).encode())
    if not values["quiet"]:
        lines = [*findings(profile), ("Profile", path), *[("Report", report)] * bool(report)]
        emit("".join(f"{name:<12}{one_line(text)}\n" for name, text in lines))
    return DONE
