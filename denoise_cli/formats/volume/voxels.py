"""Voxels as a stream of bytes, plain or compressed, read and written one volume at a time."""

import gzip
import math
from collections.abc import Iterator
from typing import IO, Any, cast

import numpy as np

from denoise_cli.formats.errors import truncated
from denoise_cli.formats.storage import Array

# Higher levels take several times as long on noisy voxels, for files a few percent smaller.
_GZIP_LEVEL = 1
_CHUNK = 1 << 24  # Memory grows by this much, so a header cannot claim more of it than the file fills.


def read_arrays(
    stream: IO[bytes], dtype: np.dtype[Any], shape: tuple[int, ...], count: int
) -> Iterator[Array]:
    """`count` arrays that follow each other, in this machine's byte order."""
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
        if index == count - 1:
            stream.read(1)  # gzip checks its checksum only on reaching the end.
        yield np.frombuffer(content, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)


def write_array(stream: IO[bytes], voxels: Array, dtype: np.dtype[Any]) -> None:
    stream.write(np.ascontiguousarray(voxels, dtype).reshape(-1).view(np.uint8).data)


def compressing(stream: IO[bytes]) -> IO[bytes]:
    """Closing it leaves `stream` open. It writes no name and no time, so a rerun gives the same bytes."""
    return cast(IO[bytes], gzip.GzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0))
