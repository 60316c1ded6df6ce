"""A whole run: find, plan, dispatch, and write the CSV."""

import os
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from denoise_cli.batch.model.job import Executor, Listener, Result, Source, Task
from denoise_cli.batch.model.request import Request, names_image
from denoise_cli.batch.model.result_row import FOLDER_CSV, Row
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.planning.plan import Plan, make_plan
from denoise_cli.batch.results import csv_file
from denoise_cli.batch.results.csv_merge import merged
from denoise_cli.batch.resume.record_db import Record
from denoise_cli.batch.resume.tracker import Ledger
from denoise_cli.batch.system.atomic_write import sweep
from denoise_cli.batch.system.errors import RunError, writing


@dataclass(frozen=True)
class Summary:
    """This run's own inputs with their rows, in order, and the keys of those that needed no work."""

    rows: list[tuple[Source, Row]]
    reused: set[str]
    plan: Plan


def run(request: Request, task: Task, listener: Listener) -> Summary:
    """Raises RequestError before anything is written, and RunError if the run as a whole fails."""
    request.check()
    task = replace(
        task,
        names_output=bool(request.output_file),
        needs_image=bool(request.output_file) and not request.joins,
        names_residual=bool(request.residual and names_image(request.residual)),
        mask_folder=bool(request.mask and os.path.isdir(request.mask)),
        folder=os.getcwd(),
    )
    if request.table:
        csv_file.check_replaceable(request.table, force=task.force)
    sources = find(request.inputs, request.read, request.written)
    with writing(request.output_folder or ""):
        record = Record(request.output_folder, read_only=request.dry_run)
    with closing(record):
        with writing(request.output_folder or ""):
            used = bool(
                request.output_folder and os.path.exists(os.path.join(request.output_folder, FOLDER_CSV))
            )
            record.open(listener.warn, expected=used and not request.afresh)
        ledger = Ledger(request, task, record)
        plan = make_plan(request, task, sources, ledger)
        ledger.drop(plan.absorbed)
        try:
            _carry_out(request, task, plan, ledger, listener)
        except BaseException:
            with suppress(RunError):
                _write_table(request, ledger)
            raise
        _write_table(request, ledger)
    rows = [(source, ledger.rows[source.key]) for source in sources if source.key in ledger.rows]
    return Summary(rows, ledger.reused, plan)


def _carry_out(request: Request, task: Task, plan: Plan, ledger: Ledger, listener: Listener) -> None:
    refusals = [(s, Result(s.key, task.row(s.path, *s.problem))) for s in plan.refused if s.problem]
    for _, result in refusals:
        listener.finish(result)
    ledger.store(refusals)
    if request.dry_run or not plan.jobs:
        return
    from denoise_cli.batch.executors.scheduler import Dispatcher

    outputs = (
        path for job in plan.jobs for source in job.sources for path in (source.output, source.residual)
    )
    for folder in {os.path.dirname(path) for path in outputs if path}:
        sweep(folder)
    with closing(_executor(request, task, len(plan.jobs), listener)) as executor:
        listener.begin(len(plan.pending()))
        Dispatcher(task, executor, ledger, listener).run(plan.jobs)


def _executor(request: Request, task: Task, jobs: int, listener: Listener) -> Executor:
    if request.scheduler:
        from denoise_cli.batch.executors.dask_cluster import Cluster

        return Cluster(task, request.scheduler, request.jobs, listener)
    from denoise_cli.batch.executors.process_pool import Pool
    from denoise_cli.engine.runtime.cpu_count import available_cores

    cores = available_cores()
    return Pool(task, min(request.jobs or cores, cores), jobs, listener, request.verbose)


def _write_table(request: Request, ledger: Ledger) -> None:
    if request.table and not request.dry_run:
        with writing(request.table):
            csv_file.update(request.table, lambda old: merged(request, ledger, old))
