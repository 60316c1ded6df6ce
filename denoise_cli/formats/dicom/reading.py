"""A DICOM file as a `Header` and as a `Scan`."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from denoise_cli.formats.dicom import pixels
from denoise_cli.formats.dicom.elements import DataSet
from denoise_cli.formats.dicom.file import File, read_header, read_rest
from denoise_cli.formats.dicom.frames import Frames, Layout, find_layout
from denoise_cli.formats.dicom.padding import undeclared_padding
from denoise_cli.formats.provenance import find_stamp
from denoise_cli.formats.scan import Header, Membership, Scan, build_scan
from denoise_cli.formats.storage import Array, Storage

_CT_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.{number}" for number in ("2", "2.1", "2.2"))
_IMAGE_REGION = 1  # Region Spatial Format: a two-dimensional picture, not a trace or a graphic.


@dataclass(frozen=True)
class Source:
    """What the writer needs: the header, and the frames as decoded."""

    file: File
    layout: Layout
    frames: Array


def probe(path: Path) -> Header:
    with path.open("rb", buffering=0) as stream:
        file = read_header(stream)
    return _header(path, file, find_layout(Frames(file.data)))


def read(path: Path, check: Callable[[tuple[int, ...]], None]) -> Scan:
    with path.open("rb", buffering=0) as stream:
        file = read_header(stream)
        frames = Frames(file.data)
        layout = find_layout(frames)
        header = _header(path, file, layout)
        shape = header.shape if header.channels == 1 else (*header.shape, header.channels)
        check(shape)
        read_rest(stream, file, 8 * math.prod(shape))
    decoded, bits = pixels.decode(file, frames.count)
    stored = layout.arrange(decoded)
    storage = pixels.find_storage(file, frames, layout, bits)
    valid = None
    if header.units == "HU":
        storage, valid = _with_undeclared_padding(stored, storage)
    elif header.modality == "US":
        valid = _ultrasound_regions(file.data, header.shape)
    display = frames.group("FrameVOILUTSequence")
    centre, width = display.number("WindowCenter"), display.number("WindowWidth", 0)
    return build_scan(
        header,
        stored,
        storage,
        valid=valid,
        window=(centre, width) if centre is not None and width > 0 and header.channels == 1 else None,
        inverted=pixels.photometric(file.data) == "MONOCHROME1",
        metadata=Source(file, layout, decoded),
    )


def series_identity(data: DataSet) -> str:
    """The series UID within its study; where there is none, a digest of what slices of a series share."""
    keywords = ["StudyInstanceUID", "SeriesInstanceUID"]
    if not data.text("SeriesInstanceUID"):
        keywords += ["PatientID", "PatientName", "StudyDate", "StudyTime", "FrameOfReferenceUID", "Modality"]
        keywords += ["SeriesNumber", "SeriesDescription", "SeriesTime"]
    return hashlib.sha256(b"\n".join(data.text(keyword).encode() for keyword in keywords)).hexdigest()[:32]


def _header(path: Path, file: File, layout: Layout) -> Header:
    data = file.data
    modality = data.text("Modality") or ("CT" if file.sop_class in _CT_CLASSES else None)
    channels = 3 if pixels.photometric(data) == "PALETTE COLOR" else pixels.samples(data)
    contrast = ("EchoNumbers", "EchoTime", "TemporalPositionIdentifier", "DiffusionBValue")
    order = ("AcquisitionNumber", "TriggerTime", "InstanceNumber", "AcquisitionTime")
    return Header(
        path,
        "dicom",
        layout.shape,
        pixels.stored_type(file).name,
        channels,
        layout.spacing,
        layout.is_volume,
        modality,
        "HU" if modality == "CT" and channels == 1 else None,
        find_stamp(data.raw("DerivationDescription")),
        placement=layout.placement,
        membership=Membership(
            series_identity(data),
            data.text("SOPInstanceUID"),
            (data.text("ImageType"), *(data.number(keyword, 0.0) for keyword in contrast)),
            tuple(data.number(keyword, 0.0) for keyword in order),
            data.number("RepetitionTime", 0) / 1000 or None,
        ),
    )


def _with_undeclared_padding(stored: Array, storage: Storage) -> tuple[Storage, Array | None]:
    if storage.dtype.kind == "f" or storage.table is not None:
        return storage, None
    declared = storage.padding
    if declared and declared[0] <= stored.flat[0] <= declared[1]:
        return storage, None
    slope, intercept = (float(np.ravel(factor)[0]) for factor in (storage.slope, storage.intercept))
    found = undeclared_padding(stored.reshape(-1, *stored.shape[-2:]), slope, intercept)
    if found is None:
        return storage, None
    value, where = found
    if where is None and declared is None:
        return replace(storage, padding=(value, value)), None
    return replace(storage, filler=value), stored != value if where is None else ~where.reshape(stored.shape)


def _ultrasound_regions(data: DataSet, shape: tuple[int, ...]) -> Array | None:
    """Where the file says that its picture is, as against text, scales and traces (PS3.3 C.8.5.5)."""
    inside = np.zeros(shape[-2:], bool)
    for region in data.items("SequenceOfUltrasoundRegions"):
        ends = [
            int(region.number(f"RegionLocation{end}", -1)) for end in ("MinY0", "MaxY1", "MinX0", "MaxX1")
        ]
        top, bottom, left, right = ends
        if min(ends) < 0 or bottom > shape[-2] or right > shape[-1]:
            return None  # The picture was resized or cropped after the regions were recorded.
        if region.number("RegionSpatialFormat") == _IMAGE_REGION:
            inside[top : bottom + 1, left : right + 1] = True
    return np.broadcast_to(inside, shape) if inside.any() else None
