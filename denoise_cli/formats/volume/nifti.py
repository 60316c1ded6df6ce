"""NIfTI-1, NIfTI-2 and Analyze, one volume at a time. NiBabel interprets the header.

Voxels are stored with x fastest, so the bytes of (x, y, z, t) are those of a C array (t, z, y, x).
"""

import gzip
import logging
import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

import nibabel
import numpy as np
from nibabel import AnalyzeHeader, Nifti1Header, Nifti2Header, Spm2AnalyzeHeader
from nibabel.nifti1 import Nifti1Extension, Nifti1PairHeader
from nibabel.nifti2 import Nifti2PairHeader
from nibabel.spatialimages import HeaderDataError

from denoise_cli.formats.axes import PLANE, VOLUME, Axis
from denoise_cli.formats.errors import FormatError, NotAnImage, quiet, truncated
from denoise_cli.formats.geometry import affine_of
from denoise_cli.formats.metadata.provenance import Provenance, find_stamp
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.reading import check_size
from denoise_cli.formats.registry import GZIP, other_half, sidecars_of
from denoise_cli.formats.scan import (
    LABELS,
    STATISTIC,
    VECTORS,
    WARP,
    Geometry,
    Header,
    Scan,
    SizeCheck,
    build_scan,
    usable_spacing,
)
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.volume.grid import RAS_TO_LPS, geometry_of, spatial_axes, stored_sizes
from denoise_cli.formats.volume.voxels import (
    compressing,
    is_compressed,
    open_voxels,
    read_arrays,
    skip,
    skip_to_end,
    write_array,
)

# The intent codes of nifti1.h, and from 2006 on FSL's for the fields of FNIRT and TOPUP.
_CONTENT_BY_INTENT = {
    **dict.fromkeys(range(2, 25), STATISTIC),
    **dict.fromkeys((1002, 1003), LABELS),
    **dict.fromkeys((1004, 1005, 1007, 1010), VECTORS),
    **dict.fromkeys((1006, 2006, 2007, 2008, 2009, 2016, 2017, 2018), WARP),
    **dict.fromkeys((1008, 1009, 2002, 2005), "a surface, or values on one"),
}
_VECTOR_INTENTS = (1004, 1005, 1006, 1007, 2003, 2004)  # Matrices, vectors and colours, along dim[5].
_TIME_SERIES_INTENT = 2001
_SECONDS_PER_UNIT = {8: 1.0, 16: 1e-3, 24: 1e-6}  # By bits 3 to 5 of xyzt_units.
_CIFTI_INTENTS = range(3000, 3100)
_MAX_EXTENSION_BYTES = 1 << 26  # They are unpacked with the header, before any limit on voxels applies.
_SILENT = logging.Logger("nifti", logging.CRITICAL + 1)
_COLOURS = {3: [(name, "u1") for name in "RGB"], 4: [(name, "u1") for name in "RGBA"]}
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}


def probe(path: Path) -> Header:
    return _header(path, _read_fields(path))


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == GZIP and (path.suffix.lower() != ".img" or stream.read(1) == b"\x08")


def _open(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if _is_gzip(path) else path.open("rb")


@quiet("nibabel")
def _read_fields(path: Path) -> Any:
    with _open(path) as stream:
        start = stream.read(540)
        second = start[4:7] in (b"n+2", b"ni2")
        if len(start) < (540 if second else 348):
            raise truncated("the NIfTI header")
        kinds: dict[bytes, Any] = {
            b"n+1": Nifti1Header,
            b"ni1": Nifti1PairHeader,
            b"n+2": Nifti2Header,
            b"ni2": Nifti2PairHeader,
        }
        kind = kinds.get(start[4:7] if second else start[344:347], Spm2AnalyzeHeader)
        stream.seek(0)
        fields = kind(stream.read(kind.sizeof_hdr), check=False)
        if _intent(fields) in _CIFTI_INTENTS:
            raise NotAnImage("CIFTI data on surfaces and parcels, not an image")
        if isinstance(fields, Nifti1Header) and any(stream.read(4)[:1]):
            fields.extensions.extend(_extensions(stream, fields))
        if not getattr(fields, "is_single", False) and is_compressed(stream):  # Its own checksum.
            skip_to_end(stream, lambda shape: check_size(shape, _MAX_EXTENSION_BYTES), 1)
    fields.copy().check_fix(_SILENT)  # Raises for what cannot be read; the repairs stay out of the output.
    return fields


def _extensions(stream: IO[bytes], fields: Any) -> Iterator[Any]:
    """Each as opaque bytes (nifti1.h). NiBabel's own reader strips trailing zeros, and parses some kinds."""
    end = fields.get_data_offset() if fields.is_single else math.inf
    while (start := stream.tell()) + 8 <= end and len(head := stream.read(8)) == 8:
        size, code = struct.unpack(fields.endianness + "ii", head)
        if size < 8 or start + size > end:  # Padding before the voxels.
            return
        if start + size > _MAX_EXTENSION_BYTES and is_compressed(stream):
            raise FormatError(
                f"its extensions unpack to over {_MAX_EXTENSION_BYTES >> 20} MB; gunzip the file"
            )
        if len(content := stream.read(size - 8)) < size - 8:
            raise truncated("a NIfTI extension")
        yield Nifti1Extension(code, content)


def _intent(fields: Any) -> int:
    return int(fields["intent_code"]) if isinstance(fields, Nifti1Header) else 0


@quiet("nibabel")
def _header(path: Path, fields: Any) -> Header:
    dtype = fields.get_data_dtype()
    if (dtype.kind == "V" and not dtype.names) or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise FormatError(f"NIfTI data of type {fields.get_value_label('datatype')} are not read")
    sizes = [*map(int, fields.get_data_shape()), 1][: max(len(fields.get_data_shape()), 2)]
    spatial = spatial_axes(sizes)
    others = [axis for axis in range(3, len(sizes)) if sizes[axis] != 1]
    unit = _MM_PER_UNIT.get(int(fields["xyzt_units"]) & 7, 1.0) if isinstance(fields, Nifti1Header) else 1.0
    data, sidecars = None, _sidecars(path, fields)
    if not getattr(fields, "is_single", False) and (data := other_half(path)) is None:
        raise FormatError("the .img file that holds this header's voxels is missing")
    roles = [_role(axis, fields, sidecars) for axis in reversed(others)]
    return Header(
        path,
        "nifti",
        tuple(sizes[axis] for axis in reversed(spatial + others)),
        "uint8" if dtype.names else dtype.name,
        channels=3 if dtype.names else 2 if dtype.kind == "c" else 1,
        spacing=usable_spacing(abs(fields["pixdim"][axis + 1]) * unit for axis in reversed(spatial)),
        axes=(*roles, *(VOLUME if len(spatial) == 3 else PLANE)),
        content=_CONTENT_BY_INTENT.get(_intent(fields)),
        geometry=_geometry(path, fields, spatial, unit, sidecars),
        time_step=_time_step(fields) if 3 in others else None,
        stamp=find_stamp(fields["descrip"].item()),
        data_file=data,
        sidecars=sidecars,
        streamed=True,
        unpacked_bytes=math.prod(sizes) * dtype.itemsize * _is_gzip(data or path),
    )


def _geometry(
    path: Path, fields: Any, spatial: list[int], unit: float, sidecars: tuple[Path, ...]
) -> Geometry | None:
    """From the sform, else the qform, else SPM's .mat file."""
    with (
        suppress(ValueError, HeaderDataError),
        np.errstate(all="ignore"),
    ):  # A quaternion that is no rotation.
        if isinstance(fields, Nifti1Header) and max(fields["sform_code"], fields["qform_code"]) > 0:
            repaired = fields.copy()
            repaired.check_fix(_SILENT)
            return geometry_of(RAS_TO_LPS @ repaired.get_best_affine() * unit, spatial)
    if any(sidecar.suffix.lower() == ".mat" for sidecar in sidecars):
        with suppress(Exception):  # Other programs keep other things in a file of that name.
            return geometry_of(RAS_TO_LPS @ cast(Any, nibabel.load(path)).affine, spatial)
    return None


def _time_step(fields: Any) -> float | None:
    unit = _SECONDS_PER_UNIT.get(int(fields["xyzt_units"]) & 0o70) if isinstance(fields, Nifti1Header) else 0
    return step if 0 < (step := (unit or 0) * float(fields["pixdim"][4])) < math.inf else None


def _sidecars(path: Path, fields: Any) -> tuple[Path, ...]:
    # SPM keeps an Analyze image's geometry in a .mat file; beside a NIfTI image, that is something else.
    is_analyze = not isinstance(fields, Nifti1Header)
    return tuple(
        found for found in sidecars_of(path, "nifti") if is_analyze or found.suffix.lower() != ".mat"
    )


def _role(axis: int, fields: Any, sidecars: tuple[Path, ...]) -> Axis:
    """The role of an axis after x, y and z. Converters give a diffusion axis the unit of time too."""
    if axis > 3:
        return "channel" if axis == 4 and _intent(fields) in _VECTOR_INTENTS else "stack"
    if any(sidecar.suffix.lower() == ".bval" for sidecar in sidecars):
        return "diffusion"
    timed = isinstance(fields, Nifti1Header) and int(fields["xyzt_units"]) & 0o70 in _SECONDS_PER_UNIT
    return "time" if timed or _intent(fields) == _TIME_SERIES_INTENT else "stack"


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    fields = _read_fields(path)
    header = _header(path, fields)
    parts = 1 if whole else header.parts
    shape = header.shape if parts == 1 else header.shape[-3:]
    check(shape if min(header.shape) > 0 else header.shape)
    storage = _storage(header, fields)
    with _open(header.data_file or path) as stream:
        _skip_to_voxels(stream, fields, check)
        for stored in read_arrays(stream, fields.get_data_dtype(), shape, parts, check):
            yield _scan(header, fields, stored, storage)


def open_source(path: Path, opening: Opening) -> Source:
    fields = _read_fields(path)
    header = _header(path, fields)
    stream = opening.files.enter_context(_open(header.data_file or path))
    _skip_to_voxels(stream, fields, opening.check)
    voxels = open_voxels(stream, fields.get_data_dtype(), header.shape, opening)
    return Source(header, voxels, _storage(header, fields), partial(_scan, header, fields))


def _skip_to_voxels(stream: IO[bytes], fields: Any, check: SizeCheck) -> None:
    least = fields.single_vox_offset if getattr(fields, "is_single", False) else 0
    skip(stream, max(fields.get_data_offset(), least), check, fields.get_data_dtype().itemsize)


def _storage(header: Header, fields: Any) -> Storage:
    """The slope and the intercept apply to both parts of a complex number, and not to colour (nifti1.h)."""
    slope, intercept = (None, None) if fields.get_data_dtype().names else fields.get_slope_inter()
    return Storage(np.empty(0, header.dtype).real.dtype, slope=slope or 1.0, intercept=intercept or 0.0)


def _scan(header: Header, fields: Any, stored: Array, storage: Storage) -> Scan:
    alpha = None
    if header.channels > 1:
        samples = stored[..., np.newaxis].view(storage.dtype)
        stored, alpha = samples[..., :3], samples[..., 3] if samples.shape[-1] == 4 else None
    return build_scan(header, stored, storage, alpha=alpha, metadata=fields)


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._target = target
        self._stamp = provenance.stamp
        self._streams: dict[Path, Any] = {
            path: compressing(streams[path]) if _zipped(path) else streams[path]
            for path in {target.path, target.data or target.path}
        }
        self._dtype: np.dtype[Any] | None = None

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        if scan.header.is_complex:
            stored = np.ascontiguousarray(stored).view(f"c{2 * stored.itemsize}")
        elif scan.header.channels > 1:
            if stored.dtype == np.uint8 and stored.shape[-1] == 3:
                samples = (
                    stored if scan.alpha is None else np.concatenate([stored, scan.alpha[..., None]], -1)
                )
                stored = np.ascontiguousarray(samples).view(_COLOURS[samples.shape[-1]])
            else:
                raise FormatError("NIfTI holds colour only as 8-bit RGB; write TIFF")
        if self._dtype is None:
            fields = self._fields(scan, stored.dtype, storage)
            stream = self._streams[self._target.path]
            with quiet("nibabel"):
                fields.write_to(stream)
            if self._target.data is None:
                stream.write(bytes(fields.get_data_offset() - stream.tell()))
            self._dtype = fields.get_data_dtype()
        write_array(self._streams[self._target.data or self._target.path], stored, self._dtype)

    def finish(self) -> None:
        for path, stream in self._streams.items():
            if _zipped(path):
                stream.close()

    @quiet("nibabel")
    def _fields(self, scan: Scan, dtype: np.dtype[Any], storage: Storage) -> Any:
        pair = self._target.data is not None
        source = (
            scan.metadata if isinstance(scan.metadata, AnalyzeHeader) else _new_fields(self._target.header)
        )
        if isinstance(source, Nifti1Header):
            kinds = (
                (Nifti2Header, Nifti2PairHeader)
                if isinstance(source, Nifti2Header)
                else (Nifti1Header, Nifti1PairHeader)
            )
            fields: Any = kinds[pair](source.binaryblock, source.endianness, False, source.extensions)
            fields["magic"] = fields.pair_magic if pair else fields.single_magic
        elif pair:
            fields = source.copy()
        else:
            fields = Nifti1Header.from_header(source)
            fields.set_sform(cast(Any, nibabel.load(scan.header.path)).affine, "aligned")
        if (
            storage is not scan.storage
            or fields.get_data_dtype().newbyteorder("=") != dtype
            or scan.header.format != "nifti"
        ):
            fields.set_data_dtype(dtype.newbyteorder(fields.endianness))
            fields["scl_slope"], fields["scl_inter"] = storage.slope, storage.intercept
        elif type(source) is Spm2AnalyzeHeader and not pair:
            fields["scl_slope"], fields["scl_inter"] = storage.slope, storage.intercept
        if self._target.encoding.rank_map and len(self._target.header.shape) <= 3:
            _drop_series(fields, self._target.header)
        if "glmax" in fields:  # Analyze's largest and smallest values.
            fields["glmax"] = fields["glmin"] = 0
        if self._target.encoding.residual:
            fields["cal_min"] = fields["cal_max"] = 0
        fields["vox_offset"] = 0 if pair else fields.single_vox_offset + fields.extensions.get_sizeondisk()
        # The description has 79 bytes. The source's text comes first: some programs read TE from it.
        earlier = fields["descrip"].item().split(b"\0")[0]
        earlier = earlier.replace((find_stamp(earlier) or "").encode(), b"").rstrip(b"; ")
        fields["descrip"] = (
            earlier[: 77 - len(self._stamp)] + b"; " if earlier else b""
        ) + self._stamp.encode()
        return fields


def _drop_series(fields: Any, header: Header) -> None:
    """Make the header of a series describe one of its volumes."""
    if math.prod(map(int, fields.get_data_shape())) > math.prod(header.shape):
        fields["dim"][0], fields["dim"][4:] = 3, 1
        if _intent(fields):
            fields["intent_code"] = 0


def _zipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _new_fields(header: Header) -> Nifti1Header:
    """A header for pixels from another format, placed in the scanner's space if that is known."""
    sizes, others = stored_sizes(header), header.axes[: -header.spatial_ndim]
    fields = Nifti1Header() if max(sizes) < 2**15 else Nifti2Header()
    fields.set_data_shape(sizes)
    fields["pixdim"][1 : 1 + len(header.spacing or ())] = (header.spacing or ())[::-1]
    if header.geometry:
        affine = RAS_TO_LPS @ affine_of(header.geometry)
        # A qform cannot hold the shear of a tilted gantry, so then it is marked as unknown.
        directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        square = np.allclose(directions.T @ directions, np.eye(3), atol=1e-3)
        fields.set_qform(affine, "scanner" if square else "unknown")
        fields.set_sform(affine, "scanner")
    interval = header.time_step if others and (header.series or others[-1] in ("time", "diffusion")) else None
    fields["pixdim"][4] = interval or 1
    fields.set_xyzt_units("mm" if header.spacing else None, "sec" if interval else None)
    return fields
