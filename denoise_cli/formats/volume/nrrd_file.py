"""NRRD, with its header attached (`.nrrd`) or detached (`.nhdr`).

pynrrd would decompress a whole file whatever size its header states, and would write the time into it,
so the voxels are streamed here.
"""

import bz2
import gzip
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO, Any, BinaryIO

import nrrd
import numpy as np

from denoise_cli.formats.boxes import Boxes, Rearranged, slabs
from denoise_cli.formats.errors import FormatError, quiet, truncated
from denoise_cli.formats.geometry import affine_of
from denoise_cli.formats.metadata.provenance import PRODUCT, Provenance
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.volume.grid import stored_sizes
from denoise_cli.formats.volume.nrrd_header import (
    COMPRESSED,
    NrrdMetadata,
    describe,
    field_name,
    read_metadata,
)
from denoise_cli.formats.volume.voxels import (
    compressing,
    open_voxels,
    read_arrays,
    skip,
    skip_to_end,
    write_array,
)

_TEXT = ("ascii", "text", "txt")
_DECOMPRESSORS: dict[str, Any] = {
    name: gzip.open if name.startswith("gz") else bz2.open for name in COMPRESSED
}
# Fields that say how the old voxels were stored, or give their extremes.
_NOT_CARRIED = {"type", "endian", "encoding", "datafile", "lineskip", "byteskip", "min", "max"}
_VALUE_MAPPING = {"oldmin", "oldmax"}
_TYPE_NAMES = {"float32": "float", "float64": "double"}


@quiet("nrrd")
def probe(path: Path) -> Header:
    with path.open("rb") as stream:
        return describe(path, read_metadata(stream))


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with ExitStack() as files:
        stream = files.enter_context(path.open("rb"))
        metadata = read_metadata(stream)
        header, order = describe(path, metadata), _order(metadata)
        parts = 1 if whole else header.parts
        samples = [metadata.sizes[axis] for axis in metadata.colour]
        shape = (*(header.shape if parts == 1 else header.shape[-3:]), *samples)
        streamed = _is_in_order(metadata) and metadata.fields["encoding"] not in (*_TEXT, "hex")
        check(shape if streamed and min(metadata.sizes) > 0 else tuple(metadata.sizes[::-1]))
        if header.data_file:
            stream = files.enter_context(header.data_file.open("rb"))
        if streamed:
            arrays = read_arrays(_voxel_stream(stream, metadata, check), metadata.dtype, shape, parts, check)
        else:
            arrays = iter(_read_whole(stream, metadata, check).transpose(order).reshape(parts, *shape))
        storage = Storage(np.dtype(header.dtype))
        for stored in arrays:
            yield _scan(header, metadata, stored, storage)


def open_source(path: Path, opening: Opening) -> Source:
    stream = opening.files.enter_context(path.open("rb"))
    metadata = read_metadata(stream)
    header = describe(path, metadata)
    if header.data_file:
        stream = opening.files.enter_context(header.data_file.open("rb"))
    # The voxels are unpacked to a spool, so only what surrounds them is held to the limit.
    voxels = _voxel_stream(stream, metadata, opening.check)
    array = open_voxels(voxels, metadata.dtype, tuple(metadata.sizes[::-1]), opening)
    samples = Rearranged(array, [len(metadata.sizes) - 1 - axis for axis in metadata.shown + metadata.colour])
    return Source(header, samples, Storage(np.dtype(header.dtype)), partial(_scan, header, metadata))


def _scan(header: Header, metadata: NrrdMetadata, stored: Array, storage: Storage) -> Scan:
    alpha = stored[..., 3] if metadata.colour and stored.shape[-1] == 4 else None
    return build_scan(
        header, stored[..., :3] if metadata.colour else stored, storage, alpha=alpha, metadata=metadata
    )


def _order(metadata: NrrdMetadata) -> list[int]:
    """The transposition from the file's C array to (others..., z, y, x, colour)."""
    fastest_first = metadata.colour + metadata.space + metadata.others
    return [len(fastest_first) - 1 - axis for axis in reversed(fastest_first)]


def _is_in_order(metadata: NrrdMetadata) -> bool:
    """False where volumes are interleaved, as 3D Slicer stores diffusion images and sequences."""
    long = [axis for axis in _order(metadata) if metadata.sizes[::-1][axis] != 1]
    return long == sorted(long)


def _read_whole(stream: IO[bytes], metadata: NrrdMetadata, check: SizeCheck) -> Array:
    stream, shape = _voxel_stream(stream, metadata, check), tuple(metadata.sizes[::-1])
    if metadata.fields["encoding"] in _TEXT:
        return _from_text(stream.read(), metadata.dtype, shape)
    if metadata.fields["encoding"] == "hex":
        stream = BytesIO(bytes.fromhex(re.sub(rb"\s", b"", stream.read()).decode("ascii")))
    (voxels,) = read_arrays(stream, metadata.dtype, shape, 1, check)
    return voxels


def _from_text(text: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    """teem also takes commas between the numbers, and ignores what follows the last."""
    count = math.prod(shape)
    if len(words := text.replace(b",", b" ").split(maxsplit=count)[:count]) < count:
        raise truncated("the voxel data")
    return np.fromiter(map(float if dtype.kind == "f" else int, words), dtype.name, count).reshape(shape)


def _voxel_stream(stream: IO[bytes], metadata: NrrdMetadata, check: SizeCheck) -> IO[bytes]:
    """Lines are skipped before decompression and bytes after it. A skip of -1 counts from the end."""
    fields, voxel_bytes = metadata.fields, metadata.dtype.itemsize
    lines, offset, encoding = fields.get("line skip", 0), fields.get("byte skip", 0), fields["encoding"]
    if voxel_bytes > 1 and "endian" not in fields and encoding not in _TEXT:
        raise FormatError("the NRRD header has no 'endian' field")
    if encoding not in ("raw", "hex", *_TEXT, *_DECOMPRESSORS):
        raise FormatError("only NRRD's raw, gzip, bzip2, hex and text encodings are read")
    while lines > 0 and stream.readline():
        lines -= 1
    unpack, start = _DECOMPRESSORS.get(encoding), stream.tell()
    if offset < 0:
        length = math.prod(metadata.sizes) * voxel_bytes
        if unpack:
            available = skip_to_end(unpack(stream), check, voxel_bytes, length)
        else:
            available = stream.seek(0, os.SEEK_END) - start
        stream.seek(start)
        offset = max(available - length - (-1 - offset), 0)  # In teem, each step below -1 spares a last byte.
    stream = unpack(stream) if unpack else stream
    skip(stream, offset, check, voxel_bytes)
    return stream


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._target, self._stamp, self._streams = target, provenance.stamp, streams
        self._voxels: IO[bytes] = streams[target.data or target.path]
        self._metadata: NrrdMetadata | None = None
        self._interleaved: list[Array] = []

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        if scan.alpha is not None and scan.header.channels == 3:
            stored = np.concatenate([stored, scan.alpha[..., np.newaxis].astype(stored.dtype)], axis=-1)
        if self._metadata is None:
            own, samples = scan.metadata, stored.shape[-1] if scan.header.channels > 1 else 1
            is_own = isinstance(own, NrrdMetadata)
            self._metadata = own if is_own else _new_metadata(self._target.header, samples)
            self._start(self._metadata, stored.dtype)
        if _is_in_order(self._metadata):
            write_array(self._voxels, stored, stored.dtype.newbyteorder("<"))
        else:
            self._interleaved.append(stored)

    def add_whole(self, scan: Scan, samples: Boxes, storage: Storage) -> None:
        own, count = scan.metadata, samples.shape[-1] if scan.header.channels > 1 else 1
        metadata = own if isinstance(own, NrrdMetadata) else _new_metadata(self._target.header, count)
        self._start(metadata, samples.dtype)
        if not _is_in_order(metadata):
            samples = Rearranged(samples, np.argsort(metadata.shown + metadata.colour)[::-1].tolist())
        for at in slabs(samples.shape):
            slab = samples[at]
            if samples.shape[-1] > count and metadata is not own:  # NRRD has no grey with alpha.
                slab = slab[..., :count]
            write_array(self._voxels, slab, slab.dtype.newbyteorder("<"))

    def finish(self) -> None:
        if self._metadata and self._interleaved:
            order, sizes = _order(self._metadata), self._metadata.sizes[::-1]
            voxels = np.stack(self._interleaved).reshape([sizes[axis] for axis in order])
            self._interleaved.clear()
            for slab in voxels.transpose(np.argsort(order)):
                write_array(self._voxels, slab, voxels.dtype.newbyteorder("<"))
        if isinstance(self._voxels, gzip.GzipFile):
            self._voxels.close()

    def _start(self, metadata: NrrdMetadata, dtype: np.dtype[Any]) -> None:
        data = self._target.data
        zipped = data.suffix == ".gz" if data else metadata.fields["encoding"] != "raw"
        dropped = _NOT_CARRIED | (_VALUE_MAPPING if self._target.encoding.residual else set())
        magic, *lines = (line for line in metadata.lines if not line.startswith(f"{PRODUCT}:=".encode()))
        lines = [
            max(magic, b"NRRD0004"),  # The first version with all that is added here.
            f"type: {_TYPE_NAMES.get(dtype.name, dtype.name)}".encode(),
            b"endian: little",
            b"encoding: gzip" if zipped else b"encoding: raw",
            *(line for line in lines if field_name(line) not in dropped),
            f"{PRODUCT}:={self._stamp}".encode(),
        ]
        if data and not data.name.isprintable():
            raise FormatError("a NRRD header cannot hold this file's name; rename it, or write .nrrd")
        last = b"data file: ./" + os.fsencode(data.name) if data else b""
        self._streams[self._target.path].write(b"\n".join([*lines, last, b""]))
        if zipped:
            self._voxels = compressing(self._voxels)


def _new_metadata(header: Header, samples: int) -> NrrdMetadata:
    if samples > 1 and header.channels != 3:
        raise FormatError("NRRD is written with colour only as RGB; write TIFF")
    sizes = stored_sizes(header)
    colour = {1: [], 3: ["RGB-color"], 4: ["RGBA-color"]}[samples]
    # ITK takes every axis of the kind "time" to be in space, so a series is a list with a unit of time.
    kinds = [*colour, *["domain"] * len(sizes[:3]), *["list"] * len(sizes[3:])]
    spacings, units, first = np.full(len(kinds), np.nan), [""] * len(kinds), len(colour)
    fields = {
        "dimension": str(len(kinds)),
        "sizes": nrrd.format_number_list(np.array([samples] * first + sizes)),
        "kinds": " ".join(kinds),
        "encoding": "gzip",
        "type": "float",  # The writer replaces it.
    }
    if header.geometry:
        affine, directions = affine_of(header.geometry), np.full((len(kinds), 3), np.nan)
        directions[first : first + 3] = affine[:3, :3].T
        fields["space"] = "left-posterior-superior"
        fields["space directions"] = nrrd.format_optional_matrix(directions)
        fields["space origin"] = nrrd.format_vector(affine[:3, 3])
    else:
        for axis, step in enumerate(reversed(header.spacing or ()), first):
            spacings[axis], units[axis] = step, "mm"
    if header.time_step and len(sizes) > 3:
        spacings[first + 3], units[first + 3] = header.time_step, "s"
    if any(units):
        fields["spacings"] = nrrd.format_number_list(spacings)
        fields["units"] = " ".join(f'"{unit}"' for unit in units)
    lines = (f"{name}: {value}".encode() for name, value in fields.items())
    return NrrdMetadata((b"NRRD0004", *lines))
