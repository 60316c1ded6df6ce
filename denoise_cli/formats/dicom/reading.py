"""A DICOM file as a `Header` and as a `Scan`."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from denoise_cli.engine.catalog import OTHER_QUANTITY
from denoise_cli.formats import quantity
from denoise_cli.formats.axes import Gradient
from denoise_cli.formats.dicom import pixels
from denoise_cli.formats.dicom.acquisition import acquisition, acquisition_order, contrast, time_step
from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.dictionary import PARAMETRIC_MAP
from denoise_cli.formats.dicom.diffusion import gradient
from denoise_cli.formats.dicom.file import File, read_header, read_rest
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.dicom.layout import Layout, find_layout
from denoise_cli.formats.dicom.padding import undeclared_padding
from denoise_cli.formats.metadata.provenance import find_stamp
from denoise_cli.formats.scan import Header, Scan, SeriesInfo, SizeCheck, build_scan
from denoise_cli.formats.storage import Array, Storage

_CT_CLASSES = tuple(f"1.2.840.10008.5.1.4.1.1.{number}" for number in ("2", "2.1", "2.2"))
_GE_IMAGE_TYPES = {1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_IMAGE_REGION = 1  # Region Spatial Format: a two-dimensional picture, not a trace or a graphic.


@dataclass(frozen=True)
class DicomMetadata:
    """For the writer: the header, a scan's frame numbers, those frames, and how they were compressed."""

    file: File
    layout: Layout
    numbers: list[int]
    frames: Array
    compression: float
    lossy_method: str | None


def probe(path: Path) -> Header:
    with path.open("rb", buffering=0) as stream:
        file = read_header(stream)
    frames = Frames(file.data)
    return _header(path, file, frames, find_layout(frames), pixels.rescales(frames))


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with path.open("rb") as stream:
        file = read_header(stream)
        frames = Frames(file.data)
        layout, rescales = find_layout(frames), pixels.rescales(frames)
        header = _header(path, file, frames, layout, rescales)
        shape = header.shape if header.channels == 1 else (*header.shape, header.channels)
        in_parts = not whole and header.parts > 1
        check(shape[len(header.shape) - 3 :] if in_parts and file.is_seekable else shape)
        content = pixels.PixelData(file, *read_rest(stream, file, 8 * math.prod(shape)), frames.count)
        display = frames.group("FrameVOILUTSequence")
        centre, width = display.number("WindowCenter"), display.number("WindowWidth", 0)
        for numbers in layout.numbers().reshape(header.parts, -1) if in_parts else [layout.numbers()]:
            listed = numbers.ravel().tolist()
            decoded, bits = content.decode(listed)
            stored = decoded.reshape(*numbers.shape, *decoded.shape[1:])
            if layout.tiles:
                stored = layout.from_mosaic(stored)
            storage = pixels.find_storage(file, rescales, numbers, bits)
            valid = None
            if header.modality == "CT" and header.channels == 1:
                storage, valid = _with_undeclared_padding(stored, storage, header.units in ("HU", None))
            elif header.modality == "US":
                valid = _ultrasound_regions(file.data, (*numbers.shape, *header.shape[-2:]))
            yield build_scan(
                header,
                stored,
                storage,
                valid=valid,
                window=(centre, width) if centre is not None and width > 0 and header.channels == 1 else None,
                inverted=pixels.photometric(file.data) == "MONOCHROME1",
                notes=(*content.notes, *layout.notes),
                quantity=quantity.common(_quantity(header, file, frames, number) for number in listed),
                metadata=DicomMetadata(
                    file, layout, listed, decoded, content.compression, content.lossy_method
                ),
            )


def series_identity(data: DataSet) -> str:
    """The series UID within its study; where there is none, a digest of what slices of a series share."""
    keywords = ["StudyInstanceUID", "SeriesInstanceUID"]
    if not data.text("SeriesInstanceUID"):
        keywords += ["PatientID", "PatientName", "StudyDate", "StudyTime", "FrameOfReferenceUID", "Modality"]
        keywords += ["SeriesNumber", "SeriesDescription", "SeriesTime"]
    return hashlib.sha256(b"\n".join(data.text(keyword).encode() for keyword in keywords)).hexdigest()[:32]


def _header(
    path: Path, file: File, frames: Frames, layout: Layout, rescales: list[tuple[float, float]]
) -> Header:
    data = file.data
    modality = data.text("Modality") or ("CT" if file.sop_class in _CT_CLASSES else None)
    channels = 3 if pixels.photometric(data) == "PALETTE COLOR" else pixels.samples(data)
    acquired = acquisition(frames)
    firsts = layout.first_frames() if frames.has_groups else [0]
    weighted = firsts if acquired.diffusion or "diffusion" in layout.axes else []
    return Header(
        path,
        "dicom",
        layout.shape,
        pixels.stored_type(file).name,
        channels,
        layout.spacing,
        layout.axes,
        modality,
        _ct_units(frames) if modality == "CT" and channels == 1 else None,
        find_stamp(data.raw("DerivationDescription")),
        geometry=layout.geometry,
        series=SeriesInfo(
            series_identity(data),
            file.instance,
            contrast(data, acquired),
            acquisition_order(frames),
            acquired,
            rescales[0] if len(rescales) == 1 and "ModalityLUTSequence" not in data else None,
            tuple(map(data.text, ("ContrastBolusAgent", "ConvolutionKernel", "KVP"))),
            frames.group("PixelMeasuresSequence").number("SliceThickness", 0.0),
        ),
        time_step=time_step(frames, layout.axes[0], firsts),
        gradients=tuple(gradient(frames, at) or Gradient() for at in weighted),
    )


def _ct_units(frames: Frames) -> str | None:
    """A CT image must state its Rescale Type unless that is HU (PS3.3 C.8.2.1). US means unspecified."""
    groups = frames.groups("PixelValueTransformationSequence")
    table = frames.data.item("ModalityLUTSequence").text("ModalityLUTType")
    units, *others = {(table or group.text("RescaleType") or "HU").upper() for group in groups}
    if others or units == "US":
        return None
    return "HU" if units.startswith("HOUNSFIELD") else units


def _quantity(header: Header, file: File, frames: Frames, frame: int) -> str | None:
    if header.modality == "CT":
        return None if header.units == "HU" else OTHER_QUANTITY
    if file.sop_class == PARAMETRIC_MAP:
        return OTHER_QUANTITY
    if header.modality != "MR":
        return None
    own, data = frames.group("MRImageFrameTypeSequence", frame), frames.data
    return quantity.of_image_type(
        (
            *(own.texts("FrameType") or data.texts("ImageType"))[2:],
            own.text("ComplexImageComponent") or data.text("ComplexImageComponent"),
            _GE_IMAGE_TYPES.get(int(data.number("GEImageType", 0)), ""),
        )
    )


def _with_undeclared_padding(
    stored: Array, storage: Storage, may_be_hu: bool
) -> tuple[Storage, Array | None]:
    if storage.dtype.kind == "f" or storage.table is not None:
        return storage, None
    declared = storage.padding
    if declared and declared[0] <= stored.flat[0] <= declared[1]:
        return storage, None
    slope, intercept = (float(np.ravel(factor)[0]) for factor in (storage.slope, storage.intercept))
    found = undeclared_padding(stored.reshape(-1, *stored.shape[-2:]), slope, intercept, may_be_hu)
    if found is None:
        return storage, None
    value, where = found
    if where is None and declared is None:
        return replace(storage, padding=(value, value)), None
    return replace(storage, filler=value), stored != value if where is None else ~where.reshape(stored.shape)


def _ultrasound_regions(data: DataSet, shape: tuple[int, ...]) -> Array | None:
    """A mask of the 2-D image regions, without text, scales and traces (PS3.3 C.8.5.5)."""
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
