"""Turn a command's option values into a run, and its outcome into words and a status."""

import importlib.util
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from denoise_cli.batch.errors import RequestError
from denoise_cli.batch.job import ADD_NOISE, EVALUATE, Task
from denoise_cli.batch.request import STANDARD_OUTPUT, Request
from denoise_cli.batch.rows import FAILED, OK, SKIPPED, csv_text
from denoise_cli.batch.run import Summary, run
from denoise_cli.cli.messages import Console, emit, print_rows, say
from denoise_cli.cli.status import DONE, INPUT_FAILED
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.settings import Settings

Values = Mapping[str, Any]


def execute(command: str, values: Values) -> int:
    task, request = _task(command, values), _request(values)
    with closing(Console(quiet=values["quiet"], verbose=values["verbose"])) as console:
        summary = run(request, task, console)
    rows = [row for _, row in summary.rows]
    if request.csv == STANDARD_OUTPUT:
        emit(csv_text(rows))
    elif command == EVALUATE and not request.csv:
        print_rows(rows)
    if not values["quiet"]:
        say(_summary_line(summary, request))
    return INPUT_FAILED if any(row.status == FAILED for row in rows) else DONE


def _request(values: Values) -> Request:
    return Request(
        values["inputs"],
        output=values.get("output"),
        reference=values.get("reference"),
        mask=values["mask"],
        csv=values["csv"],
        also_read=[path for path in (values["config"],) if path],
        jobs=values["jobs"],
        afresh=values["force"],
        verbose=values["verbose"],
    )


def _task(command: str, values: Values) -> Task:
    if values.get("picture") and values["dtype"] == "float32":
        raise RequestError("--picture writes 8 bits, so it cannot go with --dtype float32")
    try:
        settings = {command: _settings(command, values)} if command in METHODS else {}
        simulation = _simulation(values) if command == ADD_NOISE else {}
    except ValueError as error:
        raise RequestError(str(error)) from error
    return Task(
        command,
        settings,
        simulation,
        float32=values.get("dtype") == "float32",
        picture=values.get("picture", False),
        window=values.get("window"),
        data_range=values.get("data_range"),
        max_pixels=values["max_pixels"],
        force=values["force"],
    )


def _settings(method: str, values: Values) -> Settings:
    own = {parameter.name: values.get(parameter.name) for parameter in METHODS[method].parameters}
    if own.get("transform") == "dtcwt" and not importlib.util.find_spec("dtcwt"):
        raise RequestError("--transform dtcwt needs that library: pip install 'denoise-cli[dtcwt]'")
    return Settings(method, values["preset"], values["noise"], values["sigma"], values["strength"], own)


def _simulation(values: Values) -> dict[str, Any]:
    from denoise_cli.engine.noise.simulate import Recipe

    amounts = {name: values[name] for name in ("sigma", "looks", "peak") if values[name] is not None}
    Recipe(values["noise"], **amounts)
    return {"noise": values["noise"], "seed": values["seed"], **amounts}


def _summary_line(summary: Summary, request: Request) -> str:
    counts = Counter(
        "already done" if row.status == OK and source.key in summary.reused else row.status
        for source, row in summary.rows
    )
    counts["still arriving"] = len(summary.plan.arriving)
    done = "written" if request.output else "measured"
    kinds = (OK, "already done", SKIPPED, "still arriving", FAILED)
    parts = [", ".join(f"{counts[kind]} {done if kind == OK else kind}" for kind in kinds if counts[kind])]
    if not parts[0]:
        return "no input files found"
    scored = [row for _, row in summary.rows if row.psnr and row.ssim]
    if scored:
        psnr, ssim = (
            math.fsum(float(getattr(row, name)) for row in scored) / len(scored) for name in ("psnr", "ssim")
        )
        against = "the reference" if request.reference else "the input (how much changed, not how good it is)"
        parts.append(f"{'mean ' * (len(scored) > 1)}PSNR {psnr:.2f} dB, SSIM {ssim:.4f} against {against}")
    if request.table:
        parts.append(f"see {request.table}")
    return "; ".join(parts)
