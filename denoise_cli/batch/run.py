"""A whole run: find, plan, dispatch, and write the CSV."""

import os
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass

from denoise_cli.batch.derivative.metadata import write_metadata
from denoise_cli.batch.executors.entry import Executor
from denoise_cli.batch.model.job import InputFile, RunListener
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions
from denoise_cli.batch.model.plan import Plan
from denoise_cli.batch.model.result_row import FAILED, FOLDER_CSV, SKIPPED, Row
from denoise_cli.batch.planning.bids import find_images, refuse_broken_metadata
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.planning.plan import make_plan
from denoise_cli.batch.results.csv_file import check_csv, merged, update_csv
from denoise_cli.batch.resume.record_db import RecordDB
from denoise_cli.batch.resume.sidecars import SidecarKeeper
from denoise_cli.batch.resume.tracker import ResumeTracker
from denoise_cli.batch.system.arguments import has_wildcard
from denoise_cli.batch.system.atomic_write import remove_stale_drafts
from denoise_cli.batch.system.errors import RunError, UsageError, writing
from denoise_cli.formats import UnreadFormat
from denoise_cli.formats.errors import NEEDS_PYAV, NEEDS_ZARR


@dataclass(frozen=True)
class RunSummary:
    """This run's own inputs with their rows, in order, and the keys of those that needed no work."""

    rows: list[tuple[InputFile, Row]]
    reused: set[str]
    plan: Plan


def run_batch(run: RunOptions, options: ProcessingOptions, listener: RunListener) -> RunSummary:
    """Raises UsageError before anything is written, and RunError if the run as a whole fails."""
    run.check()
    if run.csv_path:
        check_csv(run.csv_path, force=options.force)
    sources = find(run.inputs, run.read, run.written)
    _suggest_output(run, sources)
    images = find_images(sources)
    if run.output:
        refuse_broken_metadata(images)
    shared = {path for image in images for path in (image.description, *image.inherited)}
    shared -= {path for image in images for path in set(image.metadata) - set(image.inherited)}
    folder = run.output_folder
    with writing(folder or ""):
        record = RecordDB(folder, read_only=run.dry_run, note=listener.note)
    with closing(record):
        used = bool(folder and os.path.exists(os.path.join(folder, FOLDER_CSV)))
        with writing(folder or ""):
            record.open(listener.warn, expected=used and not run.redo_all)
        tracker = ResumeTracker(run, options, record, SidecarKeeper(run, sources))
        plan = make_plan(run, options, [source for source in sources if source.key not in shared], tracker)
        tracker.drop([*plan.sidecars, *(source for source in sources if source.key in shared)])
        for warning in plan.warnings:
            listener.warn(warning)
        try:
            _run_plan(run, options, plan, tracker, listener)
            metadata = write_metadata(run, options, images, tracker, listener.warn)
            tracker.sidecars.warn_of_others(listener.warn, metadata)
        except BaseException:
            record.stop_waiting()
            with suppress(RunError):
                _write_csv(run, tracker)
            raise
        _write_csv(run, tracker)
    rows = [(source, tracker.rows[source.key]) for source in sources if source.key in tracker.rows]
    _count_unread(rows, tracker.reused, listener)
    return RunSummary(rows, tracker.reused, plan)


def _suggest_output(run: RunOptions, sources: list[InputFile]) -> None:
    """Many programs take the output as their last word. Here that is an input, which does not exist."""
    *others, last = run.inputs
    if not (run.default_output and others) or os.path.lexists(last) or has_wildcard(last):
        return
    advice = "no such file or folder; if it is to be the output, put -o before it"
    source = next((source for source in sources if source.path == last), None)
    with closing(RecordDB(run.output_folder, read_only=True)) as record:
        record.open(lambda _: None, expected=False)
        entry = record.get(source.key) if source else None
    if source is None or (entry and entry.outputs):  # It was an input before, and has been deleted.
        return
    if len(others) == 1 and os.path.exists(others[0]):
        raise UsageError(f"{last}: {advice}")
    source.problem = (FAILED, advice)


def _count_unread(rows: list[tuple[InputFile, Row]], reused: set[str], listener: RunListener) -> None:
    """A quiet run warns only when it meets a new one, so that cron does not repeat itself."""
    unread = {
        source.key: row.message.removesuffix(UnreadFormat.ENDING)
        for source, row in rows
        if row.status == SKIPPED and row.message.endswith((UnreadFormat.ENDING, NEEDS_PYAV, NEEDS_ZARR))
    }
    if unread:
        kinds = ", ".join(f"{kind} ({count})" for kind, count in Counter(unread.values()).most_common())
        files = "1 image file was" if len(unread) == 1 else f"{len(unread)} image files were"
        text = f"{files} skipped for a format that is not read: {kinds}"
        if unread.keys() <= reused:
            listener.note(f"warning: {text}")
        else:
            listener.warn(text)


def _run_plan(
    run: RunOptions, options: ProcessingOptions, plan: Plan, tracker: ResumeTracker, listener: RunListener
) -> None:
    tracker.store(plan.refused, [options.result(s, *s.problem) for s in plan.refused if s.problem], listener)
    if run.dry_run or not plan.jobs:
        return
    from denoise_cli.batch.executors.scheduler import Dispatcher

    for folder in {output.folder for job in plan.jobs for source in job.inputs for output in source.outputs}:
        remove_stale_drafts(folder)
    with closing(_executor(run, options, len(plan.jobs), listener)) as executor:
        listener.begin(len(plan.pending()))
        Dispatcher(options, executor, tracker, listener).run(plan.jobs)


def _executor(run: RunOptions, options: ProcessingOptions, jobs: int, listener: RunListener) -> Executor:
    if run.scheduler:
        from denoise_cli.batch.executors.dask_cluster import DaskCluster

        return DaskCluster(options, run.scheduler, run.jobs, listener)
    from denoise_cli.batch.executors.process_pool import ProcessPool
    from denoise_cli.engine.runtime.cpu_count import available_cores

    cores = available_cores()
    return ProcessPool(options, min(run.jobs or cores, cores), jobs, listener, run.verbose)


def _write_csv(run: RunOptions, tracker: ResumeTracker) -> None:
    def merge(old: list[Row]) -> list[Row]:
        others = tracker.other_inputs()
        tracker.record.forget(other.key for other in others if not other.exists)
        return merged(run, tracker, others, old)

    if run.csv_path and not run.dry_run:
        with writing(run.csv_path):
            update_csv(run.csv_path, merge)
