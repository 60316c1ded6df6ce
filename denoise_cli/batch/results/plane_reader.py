"""Read the planes of an input or an output for the report. A large file stays on disk."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.load import ULTRASOUND_METHOD, load_samples, with_partners
from denoise_cli.formats import Array, Box, FormatError, Header, Regions, Scan
from denoise_cli.formats.boxes import single, slabs
from denoise_cli.report.pictures import LONGEST_SIDE

DIFFERENT = "the input and its output differ in shape"
# An image or a volume is large from this many pixels, which are 64 MB as float32.
_LARGE_PART = 1 << 24
# So is one whose planes have more than this many, since several of them are held and measured at once.
_LARGE_PLANE = 1 << 22


def is_large(header: Header) -> bool:
    part = math.prod(header.shape) // header.parts
    return part >= _LARGE_PART or math.prod(header.shape[-2:]) > _LARGE_PLANE


def middle_of(header: Header) -> Box:
    """As much of a plane as the page can show with every pixel."""
    starts = (max(length - LONGEST_SIDE, 0) // 2 for length in header.shape[-2:])
    return tuple(slice(start, start + LONGEST_SIDE) for start in starts)


class PlaneReader:
    """Gives the part `shown` of each plane. What it opens goes into `files`, and is unpacked in `scratch`.

    Of a file that is small or cannot be streamed, it holds one part: all of it, or a volume. To go back in
    such a file, it starts again.
    """

    _part: Scan

    def __init__(
        self, options: ProcessingOptions, method: str, shown: Box, files: ExitStack, scratch: Path
    ) -> None:
        self._options, self._method, self._shown, self._scratch = options, method, shown, scratch
        self._path, self._start, self._end = "", 0, 0
        self._parts: Iterator[Scan] = iter(())
        self._regions: Regions | None = None
        files.callback(self._close)

    def read(self, path: str, number: int) -> Scan:
        return self._box(path, number, self._shown)

    def pictured(self, path: str) -> Scan:
        """The plane that `--picture` shows: the middle one of the first part."""
        stack = self._go_to(path, 0)
        stack = stack[-1:] if self._regions and self._regions.header.parts > 1 else stack
        middle = np.ravel_multi_index([length // 2 for length in stack], stack) if stack else 0
        return self._box(path, int(middle), ())

    def thinned(self, path: str, number: int, skip: int) -> Scan:
        """Every so many rows and columns of a whole plane."""
        header = self.read(path, number).header
        height, width = header.shape[-2:]
        rows: list[Scan] = []
        for at, *_ in slabs((height, width), header.channels, (1, width)):
            if (top := -(-at.start // skip) * skip) < at.stop:
                band = self._box(path, number, (slice(top, at.stop),))
                rows.append(_copied(band.cut(np.s_[::skip, ::skip])))
        masks = [np.ones(each.pixels.shape[:2], bool) if each.valid is None else each.valid for each in rows]
        tint: Array | None = rows[0].tint
        if tint is not None and tint.ndim > 1:
            tint = np.concatenate([np.asarray(each.tint) for each in rows])
        pixels = np.concatenate([each.pixels for each in rows])
        return replace(rows[0], pixels=pixels, valid=np.concatenate(masks), tint=tint)

    def _box(self, path: str, number: int, at: Box) -> Scan:
        stack = self._go_to(path, number)
        index = tuple(map(int, np.unravel_index(number - self._start, stack))) if stack else ()
        if self._regions is None:
            return _copied(self._part.cut((*index, *at)))
        plane = self._regions.read((*single(index), *at)).cut((0,) * len(index))
        (sample,) = with_partners(self._options, InputFile(path, path, path), [plane])
        return formats.magnitude(sample.scan)

    def _go_to(self, path: str, number: int) -> tuple[int, ...]:
        """Make a plane available, and return the stack that it is in, whose first plane is `_start`."""
        if path != self._path or number < self._start:
            self._open(path)
        if self._regions:
            if number >= math.prod(stack := self._regions.header.shape[:-2]):
                raise FormatError(DIFFERENT)
            return stack
        while number >= self._end:
            if (part := next(self._parts, None)) is None:
                raise FormatError(DIFFERENT)
            self._part, self._start, self._end = part, self._end, self._end + math.prod(part.stack)
        return self._part.stack

    def _open(self, path: str) -> None:
        self._close()
        options, file = self._options, self._options.locate(path)
        # A DICOM file is never streamed, and its header is slow to parse.
        header = formats.quick_probe(file, 0, limit=0)
        if is_large(header) and formats.can_stream(header, ultrasound=self._method == ULTRASOUND_METHOD):
            limit = options.max_pixels or formats.MAX_PIXELS
            self._regions = formats.open_regions(
                file, scratch=self._scratch, limit=limit, axes=options.file_axes
            )
        else:
            samples = load_samples(options, InputFile(path, path, path), self._method)
            self._parts = (formats.magnitude(sample.scan) for sample in samples)
        self._path, self._start, self._end = path, 0, 0

    def _close(self) -> None:
        if self._regions:
            self._regions.close()
        self._regions, self._path = None, ""


def _copied(scan: Scan) -> Scan:
    """So that a plane does not keep its volume in memory."""
    valid, tint = (None if each is None else each.copy() for each in (scan.valid, scan.tint))
    return replace(
        scan, pixels=scan.pixels.copy(), valid=valid, tint=tint, stored=scan.stored.copy(), alpha=None
    )
