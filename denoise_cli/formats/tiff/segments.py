"""The strips and tiles of a TIFF's pages, as one array that is read by boxes."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from tifffile import COMPRESSION

from denoise_cli.formats.boxes import Box, bounded, lengths, overlap, single, within
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.spool import FileArray, Spool
from denoise_cli.formats.storage import Array


def is_plain(page: Any) -> bool:
    """Whether its samples lie in the file as they would in memory."""
    whole_bytes = page.bitspersample == 8 * page.dtype.itemsize
    return bool(
        page.compression == COMPRESSION.NONE and whole_bytes and page.predictor == page.fillorder == 1
    )


def stored_page(file: Any, pages: Any, number: int) -> Any:
    if number >= len(pages) or (page := pages[number]) is None:
        raise FormatError("some of the stack's pages are missing or in other files; save it as one file")
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))) > file.filehandle.size:
        raise truncated("the pixel data")
    return page


class PlainPage:
    """A page that is read in place, as (y, x, samples). `offsets` has 0 for a segment that is left out."""

    def __init__(self, stream: Any, like: Any, offsets: Sequence[int], segment: tuple[int, int]) -> None:
        planes, _, height, width, samples = like.shaped
        self._stream, self._segment, self._samples, self._absent = stream, segment, samples, like.nodata
        self._dtype = like.dtype.newbyteorder(like.parent.byteorder)
        grid = planes, math.ceil(height / segment[0]), math.ceil(width / segment[1])
        self._offsets = np.array(offsets[: math.prod(grid)], np.int64).reshape(grid)

    def read(self, at: Box, into: Array) -> None:
        (down, across), samples = self._segment, self._samples
        rows, columns = (
            range(part.start // step, math.ceil(part.stop / step))
            for part, step in zip(at, self._segment, strict=True)
        )
        for plane, row, column in product(range(len(self._offsets)), rows, columns):
            place = slice(row * down, (row + 1) * down), slice(column * across, (column + 1) * across)
            if shared := overlap(at, place):
                offset = int(self._offsets[plane, row, column])
                segment = FileArray(self._stream, (down, across, samples), self._dtype, offset)
                values = segment[within(shared, place)] if offset else self._absent
                into[(*within(shared, at), slice(plane * samples, (plane + 1) * samples))] = values


def plain_pages(file: Any, stream: Any, pages: Any, count: int) -> Iterator[PlainPage]:
    if getattr(pages, "is_truncated", False):  # Only the first page is described; the others follow it.
        first = pages.keyframe
        if first.dataoffsets[0] + count * first.nbytes > file.filehandle.size:
            raise truncated("the pixel data")
        for number in range(count):
            yield _in_one_piece(stream, first, first.dataoffsets[0] + number * first.nbytes)
        return
    for number in range(count):
        page = stored_page(file, pages, number)
        like, offsets, sizes = page.keyframe, page.dataoffsets, page.databytecounts
        adjoining = all(
            start + size == following
            for start, size, following in zip(offsets, sizes, offsets[1:], strict=False)
        )
        if not like.is_tiled and adjoining and sum(sizes) == like.nbytes:
            yield _in_one_piece(stream, like, offsets[0])
            continue
        segment = _segment(like)
        row_bytes = segment[1] * like.shaped[-1] * like.dtype.itemsize
        for index, size in enumerate(sizes):
            top = 0 if like.is_tiled else index % math.ceil(like.imagelength / segment[0]) * segment[0]
            if 0 < size < min(segment[0], like.imagelength - top) * row_bytes:
                raise truncated("a strip or tile")
        yield PlainPage(
            stream, like, [start * bool(size) for start, size in zip(offsets, sizes, strict=True)], segment
        )


def _in_one_piece(stream: Any, like: Any, start: int) -> PlainPage:
    offsets = range(start, start + like.nbytes, like.nbytes // like.shaped[0])
    return PlainPage(stream, like, offsets, (like.imagelength, like.imagewidth))


def _segment(page: Any) -> tuple[int, int]:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip, page.imagelength) or page.imagelength, page.imagewidth


class PlainStack:
    """`numbers` has the shape of the stack, and gives the page at each place in it."""

    def __init__(self, pages: Sequence[PlainPage], numbers: Array, like: Any) -> None:
        self._pages, self._numbers = pages, numbers
        self.shape = (*numbers.shape, like.imagelength, like.imagewidth, like.samplesperpixel)
        self.dtype: np.dtype[Any] = like.dtype.newbyteorder("=")

    def __getitem__(self, at: Box) -> Array:
        at = bounded(at, self.shape)
        values = np.empty((*lengths(at[:-1]), self.shape[-1]), self.dtype)
        for index, number in np.ndenumerate(self._numbers[at[:-3]]):
            self._pages[number].read(at[-3:-1], values[index])
        return values[..., at[-1]]


def unpack(file: Any, pages: Any, numbers: Array, spool: Spool) -> None:
    """Decode one strip or tile at a time into an array like a `PlainStack`."""
    places = np.argsort(numbers, axis=None)
    for number, place in enumerate(places):
        page, index = stored_page(file, pages, number), single(np.unravel_index(place, numbers.shape))
        for values, (plane, _, top, left, _), shape in page.segments(maxworkers=1, buffersize=1 << 22):
            _, rows, columns, samples = shape
            inside = slice(top, top + rows), slice(left, left + columns)
            at = bounded((*index, *inside, slice(plane * samples, (plane + 1) * samples)), spool.shape)
            height, width, _ = lengths(at[-3:])
            spool[at] = page.keyframe.nodata if values is None else values[0, :height, :width]
