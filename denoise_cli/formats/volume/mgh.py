"""FreeSurfer's MGH, and MGZ, which is the same compressed. NiBabel interprets the header.

The voxels are followed by five scan parameters and then by tags, which NiBabel would drop.
"""

import gzip
import math
import os
import struct
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple, cast

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, footer_dtype, header_dtype
from nibabel.volumeutils import shape_zoom_affine

from denoise_cli.formats.axes import PLANE, VOLUME, Axis
from denoise_cli.formats.errors import FormatError, NotAnImage, truncated
from denoise_cli.formats.geometry import affine_of
from denoise_cli.formats.metadata.provenance import Provenance, find_stamp
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.registry import GZIP, sidecars_of
from denoise_cli.formats.scan import LABELS, WARP, Header, Scan, SizeCheck, build_scan, usable_spacing
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.volume.grid import RAS_TO_LPS, geometry_of, spatial_axes, stored_sizes
from denoise_cli.formats.volume.voxels import (
    compressing,
    is_compressed,
    open_voxels,
    read_arrays,
    remainder,
    write_array,
)

# The codes of FreeSurfer's mri.h and tags.h. The intent is in bits 8 to 23 of the version.
_CONTENT_BY_INTENT = {1: LABELS, 3: WARP, 4: WARP}
_SURFACE_INTENT = 2
_COLOUR_TABLE, _COMMAND_LINE = 1, 3
_IRREGULAR_TAGS = (0, _COLOUR_TABLE, 2, 10, 11, 12, 20, 30)  # These have no 64-bit length.
_TAG = struct.Struct(">iq")
_MAX_TAG_BYTES = 1 << 26  # FreeSurfer's own take about 1 kB for each frame.


class MghMetadata(NamedTuple):
    start: bytes  # All that precedes the voxels.
    parameters: bytes
    tags: tuple[tuple[int, bytes], ...] = ()
    rest: bytes = b""  # From the first tag whose length is unknown.

    @property
    def fields(self) -> Any:
        return MGHHeader(self.start[: header_dtype.itemsize] + self.parameters, check=False)

    @property
    def is_placed(self) -> bool:
        """NiBabel sets this flag, and makes up an affine, where the file has none."""
        return bool(np.frombuffer(self.start, header_dtype, 1)["goodRASFlag"][0] > 0)


def probe(path: Path) -> Header:
    """Without what the tags say, since reaching them means unpacking all the voxels of an MGZ."""
    with _open(path) as stream:
        return _header(path, _read_start(stream))


def probe_trailer(path: Path) -> Header:
    with _open(path) as stream:
        return _header(path, _with_trailer(stream, _read_start(stream)))


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with _open(path) as stream:
        metadata = _read_start(stream)
        header = _header(path, metadata)
        parts = 1 if whole else header.parts
        shape = header.shape if parts == 1 else header.shape[-3:]
        check(shape if min(header.shape) > 0 else header.shape)
        metadata = _with_trailer(stream, metadata)
        header = _header(path, metadata)
        stream.seek(DATA_OFFSET)
        storage = Storage(np.dtype(header.dtype))
        for stored in read_arrays(stream, metadata.fields.get_data_dtype(), shape, parts, check):
            yield build_scan(header, stored, storage, metadata=metadata)


def open_source(path: Path, opening: Opening) -> Source:
    stream = opening.files.enter_context(_open(path))
    metadata = _with_trailer(stream, _read_start(stream))
    header = _header(path, metadata)
    stream.seek(DATA_OFFSET)
    voxels = open_voxels(stream, metadata.fields.get_data_dtype(), header.shape, opening)
    return Source(
        header, voxels, Storage(np.dtype(header.dtype)), partial(build_scan, header, metadata=metadata)
    )


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == GZIP


def _open(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if _is_gzip(path) else path.open("rb")


def _read_start(stream: IO[bytes]) -> MghMetadata:
    if len(start := stream.read(DATA_OFFSET)) < DATA_OFFSET:
        raise truncated("the MGH header")
    metadata = MghMetadata(start, b"")
    try:
        metadata.fields.get_data_dtype()
    except KeyError:
        raise FormatError(f"MGH data of type {metadata.fields['type']} are not read") from None
    return metadata


def _with_trailer(stream: IO[bytes], metadata: MghMetadata) -> MghMetadata:
    """Add the parameters and the tags. This reads to the end, and so verifies the checksum of an MGZ."""
    fields, trailer = metadata.fields, bytearray()
    end = DATA_OFFSET + math.prod(map(int, fields["dims"])) * fields.get_data_dtype().itemsize
    stream.seek(end if is_compressed(stream) else min(end, stream.seek(0, os.SEEK_END)))
    for piece in remainder(stream):
        trailer += piece
        if len(trailer) > _MAX_TAG_BYTES:
            raise FormatError(
                "far more follows the voxels than MGH's tags can fill; the header may be damaged"
            )
    parameters = bytes(trailer[: footer_dtype.itemsize]).ljust(footer_dtype.itemsize, b"\0")
    content, at, tags = bytes(trailer[footer_dtype.itemsize :]), 0, []
    while at + _TAG.size <= len(content):
        code, size = _TAG.unpack_from(content, at)
        if code in _IRREGULAR_TAGS or not 0 <= size <= len(content) - at - _TAG.size:
            break
        at += _TAG.size + size
        tags.append((code, content[at - size : at]))
    return MghMetadata(metadata.start, parameters, tuple(tags), content[at:])


def _header(path: Path, metadata: MghMetadata) -> Header:
    fields, sidecars = metadata.fields, sidecars_of(path, "mgh")
    *sizes, frames = map(int, fields["dims"])
    intent = int(fields["version"]) >> 8 & 0xFFFF
    if intent == _SURFACE_INTENT or sizes[1:] == [1, 1]:
        raise NotAnImage("FreeSurfer values on a surface, not an image")
    spatial, others = spatial_axes(sizes), [frames] * (frames > 1)
    interval = float(fields["tr"]) / 1000 if others and 0 < fields["tr"] < math.inf else None
    role: Axis = "time" if interval else "stack"
    if any(sidecar.suffix.lower() == ".bval" for sidecar in sidecars):
        role = "diffusion"
    with np.errstate(all="ignore"):
        geometry = geometry_of(RAS_TO_LPS @ fields.get_affine(), spatial) if metadata.is_placed else None
    return Header(
        path,
        "mgh",
        (*others, *(sizes[axis] for axis in reversed(spatial))),
        fields.get_data_dtype().name,
        spacing=usable_spacing(fields["delta"][spatial[::-1]]) if metadata.is_placed else None,
        axes=(*[role] * len(others), *(VOLUME if len(spatial) == 3 else PLANE)),
        stamp=find_stamp(b" ".join(body for code, body in metadata.tags if code == _COMMAND_LINE)),
        sidecars=sidecars,
        geometry=geometry,
        time_step=interval,
        streamed=True,
        unpacked_bytes=math.prod(sizes) * frames * fields.get_data_dtype().itemsize * _is_gzip(path),
        content=LABELS if metadata.rest[:4] == _COLOUR_TABLE.to_bytes(4) else _CONTENT_BY_INTENT.get(intent),
    )


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._header, self._stamp = target.header, provenance.stamp
        self._zipped = target.path.suffix.lower() != ".mgh"
        self._stream = compressing(streams[target.path]) if self._zipped else streams[target.path]
        self._metadata: MghMetadata | None = None

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        if scan.header.channels > 1:
            raise FormatError("MGH holds no colour; write NIfTI or TIFF")
        if self._metadata is None:
            own = scan.metadata
            self._metadata = own if isinstance(own, MghMetadata) else _new_metadata(self._header)
            fields, start = self._metadata.fields, bytearray(self._metadata.start)
            fields.set_data_dtype(stored.dtype)
            np.frombuffer(start, header_dtype, 1)["type"] = fields["type"]
            self._stream.write(start)
        write_array(self._stream, stored, stored.dtype.newbyteorder(">"))

    def finish(self) -> None:
        """The stamp joins the command lines that made the file, which `mri_info --cmds` lists."""
        assert self._metadata
        _, parameters, tags, rest = self._metadata
        kept = [(code, body) for code, body in tags if code != _COMMAND_LINE or not find_stamp(body)]
        self._stream.write(parameters)
        for code, body in [*kept, (_COMMAND_LINE, self._stamp.encode() + b"\0")]:
            self._stream.write(_TAG.pack(code, len(body)) + body)
        self._stream.write(rest)
        if self._zipped:
            self._stream.close()


def _new_metadata(header: Header) -> MghMetadata:
    if len(sizes := stored_sizes(header)) > 4:
        raise FormatError(f"MGH holds four axes, not {len(sizes)}; write NIfTI or NRRD")
    fields: Any = MGHHeader()
    fields.set_data_shape(sizes)
    fields["tr"] = 1000 * (header.time_step or 0)
    if header.geometry:
        affine = RAS_TO_LPS @ affine_of(header.geometry)
    else:  # MGH cannot state a spacing without a position, so this is the one that Analyze implies.
        affine = shape_zoom_affine(fields["dims"][:3], [*(header.spacing or (1, 1))[::-1], 1][:3])
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    fields["delta"], fields["Mdc"] = steps, (affine[:3, :3] / steps).T
    fields["Pxyz_c"] = affine[:3] @ [*fields["dims"][:3] / 2, 1]
    fields["goodRASFlag"] = bool(header.geometry or header.spacing)
    block, split = fields.binaryblock, header_dtype.itemsize
    return MghMetadata(block[:split].ljust(DATA_OFFSET, b"\0"), block[split:])
