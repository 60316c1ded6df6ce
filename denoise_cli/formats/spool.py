"""Arrays that stay in a file. It is not mapped into memory, since mapped pages stay resident."""

import math
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from denoise_cli.formats.boxes import Box, bounded, lengths
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.storage import Array

# A seek and a read from Python cost about as much as copying this many bytes out of the page cache.
_CALL_BYTES = 1 << 13
# The most that is read at once together with the gaps between a box's rows.
_SPAN_BYTES = 1 << 22


class FileArray:
    """A C array that starts `offset` bytes into an unbuffered file. Boxes come in native byte order."""

    def __init__(self, file: Any, shape: Sequence[int], dtype: DTypeLike, offset: int = 0) -> None:
        self.shape, self._stored = tuple(shape), np.dtype(dtype)
        self.dtype = self._stored.newbyteorder("=")
        self._file, self._offset = file, offset
        self._strides = [self.dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]

    def __getitem__(self, at: Box) -> Array:
        at = bounded(at, self.shape)
        values = np.empty(lengths(at), self._stored)
        for position, part, span, inside in self._spans(at, values):
            self._read(position, part if span is None else span)
            if span is not None:
                part[...] = inside
        return values if self._stored.isnative else values.byteswap(inplace=True).view(self.dtype)

    def __setitem__(self, at: Box, values: ArrayLike) -> None:
        at = bounded(at, self.shape)
        for position, part, span, inside in self._spans(at, np.broadcast_to(values, lengths(at))):
            if span is None:
                self._write(position, np.ascontiguousarray(part, self._stored))
            else:
                self._read(position, span)
                inside[...] = part
                self._write(position, span)

    def _spans(self, at: Box, values: Array) -> Iterator[tuple[int, Array, Array | None, Any]]:
        """The stretches of the file that hold a box: where each starts, and the part of `values` in it.

        If they have gaps, there follow a buffer for one stretch and the view of the part in that buffer.
        """
        if not values.size:
            return
        shape, size = values.shape, self.dtype.itemsize
        reach = [(length - 1) * stride for length, stride in zip(shape, self._strides, strict=True)]
        spans = [size + sum(reach[axis:]) for axis in range(len(shape))]
        usable = [axis for axis, span in enumerate(spans) if span <= _SPAN_BYTES] or [len(shape) - 1]
        first = min(usable, key=lambda axis: math.prod(shape[:axis]) * (_CALL_BYTES + spans[axis]))
        span = inside = None
        if spans[first] > size * math.prod(shape[first:]):
            span = np.empty(spans[first], np.uint8)
            inside = np.ndarray(shape[first:], self._stored, span, strides=self._strides[first:])
        corner = self._offset + sum(
            part.start * stride for part, stride in zip(at, self._strides, strict=True)
        )
        steps = [range(0, shape[axis] * stride, stride) for axis, stride in enumerate(self._strides[:first])]
        for index, offsets in zip(product(*map(range, shape[:first])), product(*steps), strict=True):
            yield corner + sum(offsets), values[index], span, inside

    def _read(self, position: int, into: Array) -> None:
        self._file.seek(position)
        done = self._file.readinto(into.data)
        while done < into.nbytes:
            if not (count := self._file.readinto(into.reshape(-1).view(np.uint8)[done:].data)):
                raise truncated("the pixel data")
            done += count

    def _write(self, position: int, values: Array) -> None:
        self._file.seek(position)
        done = self._file.write(values.data)
        while done < values.nbytes:
            done += self._file.write(values.reshape(-1).view(np.uint8)[done:].data)


class Spool:
    """An array of zeros, to be set and read by boxes. What is read is a copy. Threads may share it.

    It is in memory if `folder` is None. Otherwise it is a temporary file there, which the system removes when
    it is closed or the process ends in any way.
    """

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, folder: Path | None) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype).newbyteorder("=")
        self._lock, self._file = threading.Lock(), None
        self._array: Array | FileArray
        if folder is None:
            self._array = np.zeros(self.shape, self.dtype)
            return
        Path(folder).mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(buffering=0, prefix=".denoise-", dir=folder)  # noqa: SIM115
        try:
            self._file.truncate(math.prod(self.shape) * self.dtype.itemsize)
        except BaseException:
            self._file.close()
            raise
        self._array = FileArray(self._file, self.shape, self.dtype)

    def __getitem__(self, at: Box | slice) -> Array:
        with self._lock:
            values = self._array[self._box(at)]
        return values if self._file else values.copy()

    def __setitem__(self, at: Box | slice, values: ArrayLike) -> None:
        with self._lock:
            self._array[self._box(at)] = values

    def close(self) -> None:
        self._array = np.zeros(0, self.dtype)
        if self._file:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _box(self, at: Box | slice) -> Box:
        return bounded((at,) if isinstance(at, slice) else at, self.shape)


def check_free_space(*needs: tuple[Path | None, int]) -> None:
    """Raise unless each disk has room for the bytes that are to go into its folders, which need not exist."""
    disks: dict[int, tuple[Path, int]] = {}
    for folder, size in needs:
        if folder is not None and size:
            whole = Path(os.path.abspath(folder))  # noqa: PTH100
            existing = next(filter(Path.exists, (whole, *whole.parents)), whole)
            first, total = disks.get(disk := existing.stat().st_dev, (existing, 0))
            disks[disk] = first, total + size
    for folder, size in disks.values():
        # Some network and cloud drives state no size at all.
        if (usage := shutil.disk_usage(folder)).total and usage.free < size:
            raise FormatError(
                f"it needs {math.ceil(size / 1e6):,} MB of disk in {folder}, where "
                f"{usage.free // 10**6:,} MB are free; free some space, or choose another -o"
            )


def spool_for_unpacking(shape: Sequence[int], dtype: DTypeLike, scratch: Path | None) -> Spool:
    check_free_space((scratch, math.prod(shape) * np.dtype(dtype).itemsize))
    return Spool(shape, dtype, scratch)
