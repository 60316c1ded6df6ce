"""Read any box of an image, in memory that does not grow with a file that can be streamed."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from denoise_cli.formats.boxes import Box, bounded, single, slabs
from denoise_cli.formats.errors import as_format_errors
from denoise_cli.formats.geometry import orientation_of
from denoise_cli.formats.reading import MAX_PIXELS, check_size, described, probe, read
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Header, Scan
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.storage import Survey


class Regions:
    """An open image. Threads may share it. Boxes of whole `chunks`, if it has such, are quickest to read."""

    def __init__(
        self,
        header: Header,
        box: Callable[[Box], Scan],
        files: ExitStack,
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.header, self.chunks = header, chunks
        self._box, self._files, self._lock = box, files, threading.Lock()

    def read(self, at: Box) -> Scan:
        """A box of `header.shape`, with the values that `read` gives there. No axis is dropped."""
        at = bounded(at, self.header.shape)
        with self._lock, as_format_errors(f"read the {FORMATS[self.header.format].title} file"):
            return self._box(at)

    def close(self) -> None:
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def can_stream(header: Header, *, ultrasound: bool = False) -> bool:
    """Whether `open_regions` leaves the file on disk. Ultrasound's overlays are judged from a whole image."""
    has_overlays = header.channels == 3 or FORMATS[header.format].video
    return header.streamed and not (ultrasound and has_overlays)


def scratch_needed(header: Header) -> int:
    """The most bytes that `open_regions` unpacks the file to; 0 if it is read in place, or whole."""
    return header.unpacked_bytes if header.streamed else 0


def open_regions(
    path: Path,
    *,
    scratch: Path | None,
    limit: int = MAX_PIXELS,
    labels: bool = False,
    ultrasound: bool = False,
    axes: str | None = None,
    radiometric: bool = False,
) -> Regions:
    """Compressed data are unpacked into the folder `scratch`, or into memory if that is None.

    `limit` holds for what is in memory at once: a file that cannot be streamed or is unpacked there, and a
    compressed tile. The other arguments are those of `read`.
    """
    header = probe(path, labels=labels, limit=0, axes=axes, radiometric=radiometric)
    if not can_stream(header, ultrasound=ultrasound):
        whole = read(
            path, limit=limit, ultrasound=ultrasound, labels=labels, axes=axes, radiometric=radiometric
        )
        return _in_memory(header, whole)
    format = FORMATS[header.format]
    if min(header.shape) < 1 or (header.unpacked_bytes and scratch is None):
        check_size(header.shape if header.channels == 1 else (*header.shape, header.channels), limit)
    with ExitStack() as files, as_format_errors(f"read the {format.title} file"):
        opening = Opening(files, scratch, lambda shape: check_size(shape, limit))
        source: Source = format.load().open_source(header.path, opening, *[axes] * format.reorders)
        if format.trailer:
            header = replace(header, stamp=source.header.stamp, content=source.header.content)
        corner = source.scan(source.samples[single([0] * len(header.shape))], source.storage)
        header = replace(header, orientation=orientation_of(corner.tags))
        stated, quantity = described(replace(source.header, orientation=header.orientation), labels, axes)
        storage = replace(source.storage, survey=_survey(source))

        def box(at: Box) -> Scan:
            return replace(source.scan(source.samples[at], storage), header=stated, quantity=quantity)

        return Regions(header, box, files.pop_all(), source.chunks)


def _survey(source: Source) -> Survey:
    """Look through the file for as long as its values may still change how it is read."""
    storage, header = source.storage, source.header
    by_value = storage.scaled or (storage.dtype.itemsize > 2 and storage.dtype != np.float32)
    grey, real_type, ends = header.channels == 3, np.dtype(np.float32), []
    for at in slabs(header.shape, header.channels, source.chunks):
        if not (by_value or grey):
            break
        scan = source.scan(source.samples[at], storage)
        grey &= scan.channel_axis is None
        real_type = np.promote_types(real_type, scan.pixels.dtype)
        ends += [float(scan.pixels.min()), float(scan.pixels.max())]
    return Survey(real_type, grey, (min(ends), max(ends)) if by_value else None)


def _in_memory(header: Header, whole: Scan) -> Regions:
    orientation = orientation_of(whole.tags)
    whole = replace(whole, header=replace(whole.header, orientation=orientation))

    def box(at: Box) -> Scan:
        return replace(whole.cut(at), whole=whole)

    return Regions(replace(header, orientation=orientation), box, ExitStack())
