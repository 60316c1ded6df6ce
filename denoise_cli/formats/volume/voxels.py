"""Voxels as a stream of bytes, plain or compressed, read and written one volume at a time or by boxes."""

import bz2
import gzip
import math
import os
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from typing import IO, Any, cast

import numpy as np

from denoise_cli.formats.boxes import Boxes, lengths, slabs
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.scan import SizeCheck
from denoise_cli.formats.source import Opening
from denoise_cli.formats.spool import FileArray, spool_for_unpacking
from denoise_cli.formats.storage import Array

# Higher levels take several times as long on noisy voxels, for files a few percent smaller.
_GZIP_LEVEL = 1
_CHUNK = 1 << 24  # Memory grows by this much, so a header cannot claim more of it than the file fills.


def read_arrays(
    stream: IO[bytes], dtype: np.dtype[Any], shape: tuple[int, ...], count: int, check: SizeCheck
) -> Iterator[Array]:
    """`count` arrays that follow each other, in this machine's byte order.

    A compressed stream's checksum is verified before the last array is given.
    """
    length = math.prod(shape) * dtype.itemsize
    for index in range(count):
        content = bytearray()
        while len(content) < length:
            if not (chunk := stream.read(min(_CHUNK, length - len(content)))):
                raise truncated(
                    "the voxel data", f"after {index} of {count} volumes" if count > 1 else "early"
                )
            content += chunk
        del chunk
        if index == count - 1 and is_compressed(stream):
            skip_to_end(stream, check, dtype.itemsize)
        yield np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)


def open_voxels(stream: IO[bytes], dtype: np.dtype[Any], shape: tuple[int, ...], opening: Opening) -> Boxes:
    """The array that starts at the stream's position: in place, or unpacked and its checksum verified."""
    if not is_compressed(stream):
        start = stream.tell()
        if start + math.prod(shape) * dtype.itemsize > os.fstat(stream.fileno()).st_size:
            raise truncated("the voxel data")
        return FileArray(cast(BufferedReader, stream).raw, shape, dtype, start)
    spool = opening.files.enter_context(spool_for_unpacking(shape, dtype, opening.scratch))
    for at in slabs(shape):
        length = math.prod(lengths(at)) * dtype.itemsize
        if len(content := stream.read(length)) < length:
            raise truncated("the voxel data")
        spool[at] = np.frombuffer(content, dtype).reshape(lengths(at))
    skip_to_end(stream, opening.check, dtype.itemsize)
    return spool


def is_compressed(stream: IO[bytes]) -> bool:
    return isinstance(stream, gzip.GzipFile | bz2.BZ2File)


def remainder(stream: IO[bytes]) -> Iterator[bytes]:
    """The rest of a stream, in pieces. gzip and bzip2 verify their checksums only on reaching the end."""
    try:
        while piece := cast(BufferedIOBase, stream).read1(_CHUNK):
            yield piece
    except gzip.BadGzipFile as error:
        # Other bytes may follow a stream whose checksum was right. gzip and ITK ignore them too.
        if not str(error).startswith("Not a gzipped file"):
            raise


def skip_to_end(stream: IO[bytes], check: SizeCheck, voxel_bytes: int, expected: int = 0) -> int:
    """Count the bytes that are left. Those beyond `expected` are held to the limit on voxels."""
    total = 0
    for piece in remainder(stream):
        total += len(piece)
        if total > expected + _CHUNK:
            _check_surplus((total - expected) // voxel_bytes, check)
    return total


def skip(stream: IO[bytes], count: int, check: SizeCheck, voxel_bytes: int) -> None:
    """Pass over bytes before the voxels. Compressed ones must be unpacked, and so are held to the limit."""
    if count > _CHUNK and is_compressed(stream):
        _check_surplus(count // voxel_bytes, check)
    stream.seek(count, os.SEEK_CUR)


def _check_surplus(voxels: int, check: SizeCheck) -> None:
    try:
        check((voxels,))
    except FormatError:
        raise FormatError(
            "it unpacks to far more than its header states; if it is whole, raise --max-pixels"
        ) from None


def write_array(stream: IO[bytes], voxels: Array, dtype: np.dtype[Any]) -> None:
    stream.write(np.ascontiguousarray(voxels, dtype).reshape(-1).view(np.uint8).data)


def compressing(stream: IO[bytes]) -> IO[bytes]:
    """Closing it leaves `stream` open. It writes no name and no time, so a rerun gives the same bytes."""
    return cast(IO[bytes], gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0))
