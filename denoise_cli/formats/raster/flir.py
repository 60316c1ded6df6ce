"""`--radiometric`: the temperatures in a FLIR JPEG, which flyr computes from its raw counts."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np

from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.metadata.exif import ICC
from denoise_cli.formats.raster import still
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan
from denoise_cli.formats.storage import Storage

_THERMOGRAPHY = "TG"  # DICOM's code for the modality (PS3.3 C.7.3.1.1.1).
_RAW_SIZE = struct.Struct("<2xHH")  # The start of the record of raw counts: their width and height.


def probe(path: Path) -> Header:
    """A JPEG without temperatures is described as the picture that it is."""
    with still.Picture.open(path) as picture:
        return _header(picture) if picture.radiometric_maker() == still.FLIR else picture.header


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with still.Picture.open(path) as picture:
        scan = _temperatures(picture, check) if picture.radiometric_maker() == still.FLIR else None
    if scan:
        yield scan
    else:
        for plain in still.read(path, check, whole):
            yield replace(
                plain, notes=plain.notes or ("it holds no FLIR temperatures, so this is its picture",)
            )


def _header(picture: still.Picture) -> Header:
    """The sensor may have fewer pixels than the picture, so its resolution and world file are not kept."""
    from flyr.records import RecordIndex, extract_flir_app1, parse_flir_records

    data = extract_flir_app1(BytesIO(picture.content))
    records = parse_flir_records(data)
    if not {RecordIndex.RAW_DATA.value, RecordIndex.CAMERA_INFO.value} <= records.keys():
        raise FormatError("its FLIR data lack the raw counts or their calibration; leave out --radiometric")
    data.seek(records[RecordIndex.RAW_DATA.value][2])
    width, height = _RAW_SIZE.unpack(data.read(_RAW_SIZE.size))
    shape = (width, height) if picture.turn.axes[0] else (height, width)
    return Header(picture.header.path, "jpeg", shape, "float32", modality=_THERMOGRAPHY, units="°C")


def _temperatures(picture: still.Picture, check: SizeCheck) -> Scan:
    """A count outside the calibration has no temperature, and becomes NaN."""
    import flyr

    header = _header(picture)
    check(header.shape)
    check(picture.header.shape)
    picture.decode()  # It is last in the file, so this fails if the file is cut short.
    with np.errstate(all="ignore"):
        celsius = np.ascontiguousarray(
            picture.turn.apply(flyr.unpack(BytesIO(picture.content)).celsius), "f4"
        )
    if not np.isfinite(celsius).any():
        raise FormatError("its FLIR calibration gives no temperature; leave out --radiometric")
    return build_scan(header, celsius, Storage(celsius.dtype), tags=picture.tags().without(ICC))
