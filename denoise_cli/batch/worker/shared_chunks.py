"""Share the pieces of one OME-Zarr among the workers of a cluster.

Each finished piece waits in a hidden folder beside the output, so a run that was killed carries on from them.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.streamed import Streamed, opened
from denoise_cli.engine.noise.model import NoiseKind
from denoise_cli.engine.pipeline import Piece, Shared, Work
from denoise_cli.engine.result import NO_PIXELS, Removal, Result
from denoise_cli.engine.runtime.blas import one_blas_thread
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.window_stages import Wanted, Whole
from denoise_cli.version import VERSION

Wait = Callable[[], object]
Submit = Callable[
    [Callable[[], None]], Wait
]  # Starts a task on some worker, and gives the way to wait for it.
Cluster = Callable[[], AbstractContextManager[Submit]]

_PLAIN_FIELDS = "sigma", "repaired", "description", "no_counts", "spikes"

_cluster: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


@contextmanager
def sharing_with(cluster: Cluster) -> Iterator[None]:
    token = _cluster.set(cluster)
    try:
        yield
    finally:
        _cluster.reset(token)


@dataclass(frozen=True)
class _Task:
    options: ProcessingOptions
    source: InputFile
    settings: Settings
    shared: Shared
    piece: Piece
    wholes: Sequence[Whole]
    path: Path

    def __call__(self) -> None:
        header, wanted = (
            self.options.probe(self.source.path),
            Wanted(True, self.options.noise_map, judge=True),
        )
        with (
            opened(self.options, self.source, header, self.path.parent) as file,
            thread_limit(1),
            one_blas_thread(),
        ):
            _save(
                self.path,
                *Work(file.image(), self.settings, wanted, self.shared).result(self.piece, self.wholes),
            )


def results(
    operation: Operation, file: Streamed, work: Work, pieces: Sequence[Piece]
) -> Iterator[tuple[Result, list[Result]]] | None:
    """What `Work.results` gives. None if this is no cluster, or the input is not one to share."""
    cluster, source = _cluster.get(), file.corner.source
    if cluster is None or len(pieces) < 2 or not formats.is_store(str(file.header.path)):
        return None
    made = operation.provenance(source)
    key = (
        VERSION,
        source.stat_signature,
        made.method,
        made.options,
        operation.options.axes,
        operation.options.noise_map,
    )
    folder = _folder(source) / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
    for other in set(_folder(source).glob("*")) - {folder}:  # Of an input or options that have changed since.
        shutil.rmtree(other, ignore_errors=True)
    formats.check_free_space((folder, _bytes_to_come(work, pieces, folder, operation.options.noise_map)))
    folder.mkdir(parents=True, exist_ok=True)
    task = partial(_Task, operation.options, source, work.settings, work.shared)
    return _gathered(cluster, task, work, pieces, folder)


def clear(source: InputFile) -> None:
    shutil.rmtree(_folder(source), ignore_errors=True)


def _folder(source: InputFile) -> Path:
    path = source.outputs[0].target.path
    return path.with_name(f".{path.name}.chunks")


def _bytes_to_come(work: Work, pieces: Sequence[Piece], folder: Path, noise_map: bool) -> int:
    left = 1 - len(list(folder.glob("*.npz"))) / len(pieces)
    return int(left * work.image.pixels.size * work.image.pixels.itemsize * (1 + noise_map))


def _gathered(
    cluster: Cluster, task: Callable[..., _Task], work: Work, pieces: Sequence[Piece], folder: Path
) -> Iterator[tuple[Result, list[Result]]]:
    paths = [folder / f"{number}.npz" for number in range(len(pieces))]
    with cluster() as submit:
        waits = [
            None if path.exists() else submit(task(piece, work.wholes(piece) if piece.tile else (), path))
            for piece, path in zip(pieces, paths, strict=True)
        ]
        for piece, path, wait in zip(pieces, paths, waits, strict=True):
            if wait:
                wait()
            yield _load(path) or next(work.results([piece]))


def _save(path: Path, part: Result, figures: Sequence[Result]) -> None:
    """Without pickles, since others may be able to write to an output folder."""
    fields = [
        {name: getattr(own, name) for name in _PLAIN_FIELDS}
        | {"notes": own.notes, "kind": own.noise, "removal": own.removal and astuple(own.removal)}
        for own in figures
    ]
    arrays: dict[str, Any] = part.arrays()
    with replacing(str(path)) as stream:
        np.savez(stream, figures=json.dumps(fields, default=float), **arrays)


def _load(path: Path) -> tuple[Result, list[Result]] | None:
    """None if the file has gone, or fails its checksum."""
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        figures = [
            Result(
                NO_PIXELS, notes=tuple(own["notes"]), kind=own["kind"] and NoiseKind(own["kind"]),
                removal=own["removal"] and Removal(*own["removal"]),
                **{name: own[name] for name in _PLAIN_FIELDS},
            )
            for own in json.loads(str(arrays.pop("figures")))
        ]  # fmt: skip
    except (OSError, ValueError, EOFError, KeyError, BadZipFile):
        return None
    return Result(**arrays), figures
