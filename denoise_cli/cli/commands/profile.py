"""`denoise profile`."""

import click

from denoise_cli.batch.model.options import names_image
from denoise_cli.batch.profile import measure_profile
from denoise_cli.batch.results.files import refuse_foreign, write_whole
from denoise_cli.batch.results.html_report import check_report
from denoise_cli.batch.system.errors import UsageError
from denoise_cli.batch.system.text import decode, one_line
from denoise_cli.cli.console import emit
from denoise_cli.cli.exit_status import DONE
from denoise_cli.cli.in_process import working_here
from denoise_cli.cli.job_spec import resolve_options
from denoise_cli.engine.profile_file import FORMAT, as_json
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
    with working_here(run, quiet=values["quiet"]) as console:
        profile = measure_profile(run, options, values["repeats"], console)
    write_whole(path, as_json(profile))
    if report:
        write_whole(report, render_profile(profile).encode())
    if not values["quiet"]:
        lines = [*findings(profile), ("Profile", path), *[("Report", report)] * bool(report)]
        emit("".join(f"{name:<12}{one_line(text)}\n" for name, text in lines))
    return DONE
