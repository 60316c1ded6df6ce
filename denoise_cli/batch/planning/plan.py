"""Sort a run's inputs into those that are finished and those that need a job."""

import os
from contextlib import suppress

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions
from denoise_cli.batch.model.plan import Plan
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.planning.pairing import ReferenceAndMaskMatcher, extend_signature
from denoise_cli.batch.resume.tracker import CacheStatus, ResumeTracker
from denoise_cli.batch.system.errors import InputError


def make_plan(
    run: RunOptions, options: ProcessingOptions, sources: list[InputFile], tracker: ResumeTracker
) -> Plan:
    """An input that the record shows as finished is not opened."""
    matcher = ReferenceAndMaskMatcher(run, sources)
    by_key = {source.key: source for source in sources}
    updates, sidecars, unchanged = [], set[str](), set[str]()
    for key, entry in tracker.record.entries():
        if (source := by_key.get(key)) is None:
            continue
        status = CacheStatus.CHANGED
        if not source.problem:
            source.sidecars, source.series = tuple(entry.sidecars), entry.series
            source.was_unreadable = not entry.digest
            with suppress(InputError):  # It is reported once the input is known to be an image.
                if entry.row.status != SKIPPED:
                    matcher.attach(source)
                else:
                    extend_signature(source)
                status = tracker.status(source, entry)
        elif source.problem == (SKIPPED, entry.row.message):
            status = CacheStatus.FINISHED
        elif not os.path.exists(source.path) and tracker.output_is_valid(entry):
            source.stat_signature, status = entry.stat_signature, CacheStatus.FINISHED
        if status is CacheStatus.UNFINISHED:
            unchanged.add(key)
        elif status is CacheStatus.FINISHED:
            if (updated := tracker.reuse(source, entry)) is not entry:
                updates.append((key, updated))
            sidecars.update(os.path.join(os.path.dirname(key), name) for name in source.sidecars)
    tracker.record.put(updates)
    sources = [source for source in sources if source.key not in sidecars or not source.pending]
    if not any(source.pending for source in sources):
        return Plan()
    from denoise_cli.batch.planning.make_jobs import make_jobs

    plan = make_jobs(run, options, sources, matcher, unchanged, tracker.rows)
    regrouped = [(source, tracker.record.get(source.key)) for source in plan.regrouped]
    tracker.record.put([(s.key, entry._replace(series=s.series)) for s, entry in regrouped if entry])
    return plan
