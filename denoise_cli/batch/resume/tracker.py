"""Compare inputs with the record, and keep this run's rows.

Runs may overlap, so the record is read three times: when jobs are planned (`status`), once a job's outputs
are claimed (`recheck`), and when the CSV is merged (`latest_rows`, `other_inputs`).
"""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from enum import Enum
from importlib.util import find_spec
from typing import NamedTuple

from denoise_cli.batch.model.job import FileResult, InputFile, Job, RunListener
from denoise_cli.batch.model.options import ProcessingOptions, RunOptions, chosen_options
from denoise_cli.batch.model.result_row import FAILED, OK, SKIPPED, Row, path_cell
from denoise_cli.batch.resume.record_db import RecordDB, RecordEntry
from denoise_cli.batch.resume.sidecars import SidecarKeeper
from denoise_cli.batch.system.paths import content_digest, extended, plain, real_path, stored_size
from denoise_cli.formats.registry import FORMATS
from denoise_cli.version import VERSION

_EXTRAS = {"video": "av", "zarr": "zarr"}  # Those that add a format, each with its library.
_FORMAT_1_METHODS = ("ct-mixture", "laplace-map", "ir-hybrid", "nlm3d", "pixon-diffusion")


class CacheStatus(Enum):
    CHANGED = "changed"
    UNFINISHED = "unfinished"  # The same as last time, but it failed or an output has gone.
    FINISHED = "finished"


class OtherInput(NamedTuple):
    """An input that the record holds and this run does not."""

    key: str
    row: Row
    exists: bool  # Its output, or the input itself if it has none.


class ResumeTracker:
    """`rows` holds the rows of this run's inputs, by key; `reused` the keys that needed no work."""

    def __init__(
        self, run: RunOptions, options: ProcessingOptions, record: RecordDB, sidecars: SidecarKeeper
    ) -> None:
        self.rows: dict[str, Row] = {}
        self.reused: set[str] = set()
        self.former_spellings: set[str] = set()  # How earlier runs spelled this run's inputs in the CSV.
        self.record, self.sidecars = record, sidecars
        self._options, self._redo_all = options, run.redo_all
        self._gated_cells = run.gated_cells
        self._prefix = os.path.join(run.output_folder or "", "")
        self._options_hash = options_hash(run, options)
        self._readers = f"{VERSION} {len(FORMATS)}" + "".join(
            f" {extra}" for extra, library in _EXTRAS.items() if find_spec(library)
        )
        self._revision = record.revision()

    def status(self, source: InputFile, entry: RecordEntry) -> CacheStatus:
        if entry.row.input != source.path:
            self.former_spellings.add(path_cell(entry.row.input))
        subfolder = source.name.rpartition(os.sep)[0]
        if (
            self._redo_all
            or (self._gated_cells and _lacks(entry.row, self._gated_cells))
            or (entry.row.status == SKIPPED and not self._options.may_skip(source))
            or entry.options_hash != self._hash_for(entry.row)
            or (entry.row.status == OK and entry.outputs[0][0].rpartition(os.sep)[0] != subfolder)
            or (entry.stat_signature != source.stat_signature and not _same_content(source, entry))
        ):
            return CacheStatus.CHANGED
        finished = entry.row.status != FAILED and self._outputs_intact(entry)
        return CacheStatus.FINISHED if finished else CacheStatus.UNFINISHED

    def output_is_valid(self, entry: RecordEntry) -> bool:
        """For a deleted input: whether its recorded output is intact and was made with this run's options."""
        same_options = entry.options_hash == self._options_hash and not self._redo_all
        return entry.row.status == OK and same_options and self._outputs_intact(entry)

    def reuse(self, source: InputFile, entry: RecordEntry) -> RecordEntry:
        """Mark an input as done, and return its entry with this run's paths and the files' present times."""
        output = self._prefix + entry.outputs[0][0] if entry.outputs else ""
        recorded = entry.row.input, entry.row.output, entry.stat_signature
        if recorded != (source.path, output, source.stat_signature):
            row = entry.row._replace(input=source.path, output=output)
            entry = entry._replace(stat_signature=source.stat_signature, row=row)
        self.rows[source.key], source.pending = entry.row, False
        self.reused.add(source.key)
        return entry

    def drop(self, sources: list[InputFile]) -> None:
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

    def recheck(self, job: Job) -> list[FileResult]:
        """With the job claimed, read the record again, and mark the inputs that are no longer pending.

        Returns the failures of those whose output belongs to another input.
        """
        if not self._prefix:
            return []
        owners = [(s, self.record.owner(self._relative(s.output))) for s in job.inputs]
        entries = [owner[1] if owner else self.record.get(source.key) for source, owner in owners]
        statuses = [entry and self.status(s, entry) for s, entry in zip(job.inputs, entries, strict=True)]
        if job.adjacent or set(statuses) <= {CacheStatus.FINISHED, CacheStatus.UNFINISHED}:
            # Another run may have done some since planning, or before the inputs were moved here.
            for source, entry, status in zip(job.inputs, entries, statuses, strict=True):
                if entry and status is CacheStatus.FINISHED and source.pending:
                    self.record.put([(source.key, self.reuse(source, entry))])
        refused = []
        for source, owner in owners:
            if not source.pending or owner is None or self._options.force:
                continue
            key, entry = owner
            if key != source.key and self._outputs_intact(entry) and _differ(key, source):
                source.pending = False
                clash = f"{source.output} is the result of {entry.row.input}"
                refused.append(
                    self._options.result(source, FAILED, f"{clash}; choose another -o, or use --force")
                )
        for source, owner in owners:
            if owner and source.pending:
                self.sidecars.adopt([(os.path.join(self._prefix, n), size) for n, size in owner[1].outputs])
        # If this run is killed between writing and recording, no old entry may describe the new file.
        self.record.forget(owner[0] for source, owner in owners if owner and source.pending)
        return refused

    def store(self, sources: Iterable[InputFile], results: list[FileResult], listener: RunListener) -> None:
        """Announce and record the results of some of `sources`."""
        by_key, entries = {source.key: source for source in sources}, []
        for result in results:
            listener.finish(result)
            source = by_key[result.key]
            self.rows[source.key] = result.row
            self.reused.discard(source.key)
            if result.outputs:
                self.sidecars.tidy(source, dict(result.outputs))
            outputs = [(self._relative(path), size) for path, size in result.outputs]
            hashes = self._hash_for(result.row), source.stat_signature, result.digest
            entries.append(
                (source.key, RecordEntry(*hashes, source.sidecars, source.series, outputs, result.row))
            )
        if self._prefix:
            self.record.put(entries)

    def other_inputs(self) -> list[OtherInput]:
        def exists(key: str, outputs: Sequence[tuple[str, int]]) -> bool:
            if plain(key) in self.rows or extended(key) in self.rows:  # This run spells it the other way.
                return False
            return os.path.lexists(extended(self._prefix + outputs[0][0] if outputs else key))

        return [
            OtherInput(key, row, exists(key, outputs) and not row.was_absent)
            for key, (*_, outputs, row) in self.record.entries(skipping=self.rows)
        ]

    def latest_rows(self) -> dict[str, Row]:
        """This run's rows, except those that an overlapping run has replaced since."""
        if self.record.revision() == self._revision:
            return self.rows
        return {key: entry.row if (entry := self.record.get(key)) else row for key, row in self.rows.items()}

    def _hash_for(self, row: Row) -> str:
        """A skipped file is tried again once there is a new release, format or extra, which may read it."""
        return self._readers if row.status == SKIPPED else self._options_hash

    def _claimed_names(self, job: Job) -> list[str]:
        return [self._relative(source.output) for source in job.inputs] if self._prefix else []

    def _relative(self, path: str) -> str:
        return path.removeprefix(self._prefix) if path.startswith(self._prefix) else os.path.abspath(path)

    def _outputs_intact(self, entry: RecordEntry) -> bool:
        try:
            return all(stored_size(os.path.join(self._prefix, name)) == size for name, size in entry.outputs)
        except OSError:
            return False


def _lacks(row: Row, cells: Iterable[str]) -> bool:
    return row.status == OK and not all(getattr(row, name) for name in cells)


def _same_content(source: InputFile, entry: RecordEntry) -> bool:
    try:
        return bool(entry.digest) and content_digest(source.files()) == entry.digest
    except OSError:
        return False


def _differ(other: str, source: InputFile) -> bool:
    """Whether another input still exists and is not a copy of this one."""
    try:
        return content_digest([other]) != content_digest([source.path])
    except OSError:
        return False


def options_hash(run: RunOptions, options: ProcessingOptions) -> str:
    """Stored in records, so it must not change between releases: an option at its default is left out."""
    methods = {name: chosen for name, known in options.settings.items() if (chosen := chosen_options(known))}
    # Once only `ct-mixture` took `across_slices`, and a config that turned it off must still give that hash.
    for name, own in list(methods.items()) if "across_slices" in methods.get("ct-mixture", ()) else ():
        if name != "ct-mixture":
            own.pop("across_slices", None)
    methods = {name: own for name, own in methods.items() if own}
    # `auto` hands its flags to every method. For one added later, that alone must not change the hash.
    shared = [methods.get(name) for name in _FORMAT_1_METHODS]
    hashed = {
        "command": options.command,
        "methods": {
            name: own for name, own in methods.items() if name in _FORMAT_1_METHODS or own not in shared
        },
        "simulation": options.simulation,
        "float32": options.float32,
        "picture": options.picture,
        "axes": options.axes,
        "frames": options.frames,
        "radiometric": options.radiometric,
        "window": options.default_scale.window,
        "data_range": options.default_scale.data_range,
        "views": options.method_scales,
        "reference": bool(run.reference),
        "mask": bool(run.mask),
        "residual": run.residual and plain(real_path(run.residual)),
        "noise_map": run.noise_map and plain(real_path(run.noise_map)),
        "rank_map": run.rank_map and plain(real_path(run.rank_map)),
        "sigma_map": bool(run.sigma_map),
        "phase": bool(run.phase),
    }
    text = json.dumps({name: value for name, value in hashed.items() if value}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
