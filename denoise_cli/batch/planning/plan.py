"""Sort a run's inputs into those that are finished and those that need a job."""

import os
from contextlib import suppress
from dataclasses import dataclass, field

from denoise_cli.batch.model.job import Job, Source, Task
from denoise_cli.batch.model.request import Request
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.planning.pairing import Matcher
from denoise_cli.batch.resume.tracker import Ledger, Standing, take_state
from denoise_cli.batch.system.errors import InputError


@dataclass
class Plan:
    """`refused` have a problem and get a row but no job. `arriving` are left for the next run."""

    jobs: list[Job] = field(default_factory=list)
    refused: list[Source] = field(default_factory=list)
    arriving: list[Source] = field(default_factory=list)
    absorbed: list[Source] = field(default_factory=list)  # Found to be a part of another input.
    standings: dict[str, Standing] = field(default_factory=dict)

    def pending(self) -> list[Source]:
        return sorted((s for job in self.jobs for s in job.sources if not s.finished), key=lambda s: s.path)


class Partners:
    """Gives inputs their reference and mask."""

    def __init__(self, request: Request, sources: list[Source]) -> None:
        paths = {"reference": request.reference, "mask": request.mask}
        avoid = [*request.written, *filter(os.path.isdir, request.inputs)]
        self._matchers = {role: Matcher(role, path, sources, avoid) for role, path in paths.items() if path}

    def attach(self, source: Source) -> None:
        """Raises InputError if one is missing."""
        for role, match in self._matchers.items():
            setattr(source, role, match(source))
        if self._matchers or source.companions:
            take_state(source)


def make_plan(request: Request, task: Task, sources: list[Source], ledger: Ledger) -> Plan:
    """An input that the record shows as finished is not opened."""
    plan, partners = Plan(), Partners(request, sources)
    by_key = {source.key: source for source in sources}
    updates, companions = [], set[str]()
    for key, entry in ledger.record.entries():
        if (source := by_key.get(key)) is None:
            continue
        if source.problem:
            if not os.path.exists(source.path) and ledger.outlives_input(entry):
                source.state, source.finished = entry.state, True
                updates += ledger.reuse(source, entry)
            continue
        source.companions, source.series = tuple(entry.companions), entry.series
        source.unread = not entry.digest
        with suppress(InputError):  # It is reported once the input is known to be an image.
            if entry.row.status != SKIPPED:
                partners.attach(source)
            plan.standings[key] = ledger.standing(source, entry)
        if plan.standings.get(key) is Standing.FINISHED:
            updates += ledger.reuse(source, entry)
            source.finished = True
            companions.update(os.path.join(os.path.dirname(key), name) for name in source.companions)
            del plan.standings[key]
    ledger.record.put(updates)
    sources = [source for source in sources if source.key not in companions or source.finished]
    if not all(source.finished for source in sources):
        from denoise_cli.batch.planning.make_jobs import assign

        assign(plan, request, task, sources, partners)
    return plan
