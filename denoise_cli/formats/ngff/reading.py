"""A store's largest level as a `Header`, as scans, and by boxes."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from denoise_cli.formats.boxes import Rearranged, single
from denoise_cli.formats.ngff.metadata import describe, read_image
from denoise_cli.formats.ngff.nodes import ChunkedArray, check_files, require_zarr
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.storage import Array, Storage

_LARGEST_UNCHECKED_CHUNK = 2**24  # Samples. A chunk is decoded whole, and may be larger than its image.


def probe(path: Path) -> Header:
    header = describe(path, read_image(path))
    require_zarr()
    return header


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    header = probe(path)
    stack = () if whole or header.parts == 1 else header.shape[:-3]
    shape = header.shape[len(stack) :]
    check(shape if min(header.shape) > 0 else header.shape)
    with ExitStack() as files:
        source = open_source(path, Opening(files, None, check))
        for index in np.ndindex(*stack):
            yield source.scan(source.samples[single(index)].reshape(shape), source.storage)


def open_source(path: Path, opening: Opening) -> Source:
    image = read_image(path)
    header = describe(path, image)
    check_files(path)
    array = ChunkedArray(path / image.paths[0], image.arrays[0])
    if math.prod(array.chunks) > _LARGEST_UNCHECKED_CHUNK:
        opening.check(array.chunks)

    def scan(stored: Array, storage: Storage) -> Scan:
        return build_scan(header, stored.astype(storage.dtype, copy=False), storage, metadata=image)

    unit = tuple(array.chunks[axis] for axis in image.shown)
    return Source(header, Rearranged(array, image.shown), Storage(np.dtype(header.dtype)), scan, unit)
