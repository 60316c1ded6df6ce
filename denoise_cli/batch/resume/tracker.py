"""Judge inputs against the record, and keep this run's rows."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from enum import Enum

from denoise_cli.batch.model.job import Job, Result, Source, Task, chosen_options, content_digest, failure
from denoise_cli.batch.model.request import Request
from denoise_cli.batch.model.result_row import FAILED, OK, SKIPPED, Row, path_cell
from denoise_cli.batch.planning.discovery import state_of
from denoise_cli.batch.resume.record_db import Entry, Record
from denoise_cli.version import VERSION


class Standing(Enum):
    CHANGED = "changed"
    UNFINISHED = "unfinished"  # The same as last time, but it failed or an output has gone.
    FINISHED = "finished"


class Ledger:
    """`rows` holds the rows of this run's inputs, by key; `reused` the keys that needed no work."""

    def __init__(self, request: Request, task: Task, record: Record) -> None:
        self.rows: dict[str, Row] = {}
        self.reused: set[str] = set()
        self.former_spellings: set[str] = set()  # Input cells under which this run's rows once stood.
        self.record = record
        self._task, self._afresh = task, request.afresh
        self._prefix = os.path.join(request.output_folder or "", "")
        self._recipe = _recipe(request, task)
        self._revision = record.revision()

    def standing(self, source: Source, entry: Entry) -> Standing:
        if entry.row.input != source.path:
            self.former_spellings.add(path_cell(entry.row.input))
        # A later release may read what this one skips.
        if self._afresh or entry.recipe != (VERSION if entry.row.status == SKIPPED else self._recipe):
            return Standing.CHANGED
        if (
            entry.row.status == OK
            and entry.outputs[0][0].rpartition(os.sep)[0] != source.name.rpartition(os.sep)[0]
        ):
            return Standing.CHANGED
        if entry.state != source.state and not _same_content(source, entry):
            return Standing.CHANGED
        return (
            Standing.FINISHED if entry.row.status != FAILED and self._intact(entry) else Standing.UNFINISHED
        )

    def outlives_input(self, entry: Entry) -> bool:
        """Whether the entry of a scan that has been purged holds what this run asks for."""
        return (
            entry.row.status == OK
            and entry.recipe == self._recipe
            and not self._afresh
            and self._intact(entry)
        )

    def reuse(self, source: Source, entry: Entry) -> list[tuple[str, Entry]]:
        """Take a finished row, under this run's spelling of its paths. Returns what the record must learn."""
        row = entry.row
        output = self._prefix + entry.outputs[0][0] if entry.outputs else ""
        respelled = (row.input, row.output) != (source.path, output)
        self.rows[source.key] = row = row._replace(input=source.path, output=output) if respelled else row
        self.reused.add(source.key)
        if respelled or entry.state != source.state:
            return [(source.key, entry._replace(state=source.state, row=row))]
        return []

    def drop(self, sources: list[Source]) -> None:
        """Remove the rows of files that turned out to be parts of other inputs."""
        for source in sources:
            self.rows.pop(source.key, None)
            self.reused.discard(source.key)
            self.former_spellings.add(path_cell(source.path))
        self.record.forget(source.key for source in sources)

    def claim(self, job: Job) -> bool:
        return self.record.claim(self._claimed_names(job))

    def release(self, job: Job) -> None:
        self.record.release(self._claimed_names(job))

    def admit(self, job: Job) -> list[Result]:
        """With the job claimed, look again at the record, and mark the sources that need no writing.

        Returns the failures of those whose output belongs to another input.
        """
        if not self._prefix:
            return []
        owners = [(s, self.record.owner(self._relative(s.output))) for s in job.sources]
        entries = [owner[1] if owner else self.record.get(source.key) for source, owner in owners]
        standings = [entry and self.standing(s, entry) for s, entry in zip(job.sources, entries, strict=True)]
        if set(standings) <= {Standing.FINISHED, Standing.UNFINISHED}:
            # Another run may have done some meanwhile, or done them where the inputs lay before a move.
            for source, entry, standing in zip(job.sources, entries, standings, strict=True):
                if entry and standing is Standing.FINISHED and not source.finished:
                    self.reuse(source, entry)
                    self.record.put(
                        [(source.key, entry._replace(state=source.state, row=self.rows[source.key]))]
                    )
                    source.finished = True
        refused = []
        for source, owner in owners:
            if source.finished or owner is None:
                continue
            key, entry = owner
            if key != source.key and not self._task.force and self._intact(entry) and _differ(key, source):
                source.finished = True
                message = (
                    f"{source.output} is the result of {entry.row.input}; choose another -o, or use --force"
                )
                refused.append(failure(self._task, source, message))
        # If this run is killed between writing and recording, the old entry must not vouch for the new file.
        self.record.forget(owner[0] for source, owner in owners if owner and not source.finished)
        return refused

    def store(self, done: Iterable[tuple[Source, Result]]) -> None:
        entries = []
        for source, result in done:
            self.rows[source.key] = result.row
            self.reused.discard(source.key)
            outputs = [(self._relative(path), size) for path, size in result.outputs]
            recipe = VERSION if result.row.status == SKIPPED else self._recipe
            entry = Entry(
                recipe, source.state, result.digest, source.companions, source.series, outputs, result.row
            )
            entries.append((source.key, entry))
        if self._prefix:
            self.record.put(entries)

    def others(self) -> Iterator[tuple[str, Row, bool]]:
        """The key and row of each input of other runs, and whether that row still describes something."""
        for key, entry in self.record.entries(skipping=self.rows):
            path = self._prefix + entry.outputs[0][0] if entry.outputs else key
            yield key, entry.row, os.path.lexists(path)

    def latest_rows(self) -> dict[str, Row]:
        """This run's rows, but for those that an overlapping run has replaced since."""
        if self.record.revision() == self._revision:
            return self.rows
        return {key: entry.row if (entry := self.record.get(key)) else row for key, row in self.rows.items()}

    def _claimed_names(self, job: Job) -> list[str]:
        return [self._relative(source.output) for source in job.sources] if self._prefix else []

    def _relative(self, path: str) -> str:
        return path.removeprefix(self._prefix) if path.startswith(self._prefix) else os.path.abspath(path)

    def _intact(self, entry: Entry) -> bool:
        try:
            return all(
                os.stat(os.path.join(self._prefix, name)).st_size == size for name, size in entry.outputs
            )
        except OSError:
            return False


def take_state(source: Source) -> None:
    """Add the sizes and times of the other files read for this input to its own."""
    states = [source.state.partition(" ")[0]]
    for path in source.files()[1:]:
        try:
            states.append(state_of(os.stat(path)))
        except OSError:
            states.append("gone")
    source.state = " ".join(states)


def _same_content(source: Source, entry: Entry) -> bool:
    try:
        return bool(entry.digest) and content_digest(source.files()) == entry.digest
    except OSError:
        return False


def _differ(other: str, source: Source) -> bool:
    """Whether another input still exists and is not a copy of this one."""
    try:
        return content_digest([other]) != content_digest([source.path])
    except OSError:
        return False


def _recipe(request: Request, task: Task) -> str:
    """Only what was chosen counts, so that neither an upgrade nor its new options redo finished work."""
    options = {
        "command": task.command,
        "methods": {
            name: chosen for name, known in task.settings.items() if (chosen := chosen_options(known))
        },
        "simulation": task.simulation,
        "float32": task.float32,
        "picture": task.picture,
        "window": task.window,
        "data_range": task.data_range,
        "views": task.views,
        "reference": bool(request.reference),
        "mask": bool(request.mask),
        "residual": request.residual and os.path.realpath(request.residual),
    }
    text = json.dumps({name: value for name, value in options.items() if value}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
