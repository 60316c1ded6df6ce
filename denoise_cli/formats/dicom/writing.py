"""Write new pixels under a source's header, updating every attribute that describes them."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from denoise_cli.formats.dicom import file
from denoise_cli.formats.dicom.dataset import DataSet, default_vr, without_nested_fragments
from denoise_cli.formats.dicom.derivation import derive, with_instance_uid
from denoise_cli.formats.dicom.dictionary import EXPLICIT, IMPLICIT, TAGS
from denoise_cli.formats.dicom.pixels import bits_allocated, photometric, samples
from denoise_cli.formats.dicom.reading import DicomMetadata
from denoise_cli.formats.dicom.residual import describe_residual, set_slope, takes_any_slope
from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.metadata.provenance import Provenance
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage

_STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "SmallestImagePixelValueInPlane",
    "LargestImagePixelValueInPlane",
    "HistogramSequence",
    "IconImageSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
    "MACParametersSequence",
    "LengthToEnd",
)
_ANY_OVERLAY, _OVERLAY_STATISTICS = 0xFFE1_FFFF, (0x6000_1302, 0x6000_1303)  # ROI Mean and deviation.
_FIRST_STORED_TAG = 0x0004_0000  # Lower groups are the command set and the file meta information.


class FileWriter:
    """Frames are written at their offsets. The header is written last, as its UID depends on them."""

    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._stream = streams[target.path]
        self._provenance = provenance
        self._encoding = target.encoding
        self._digest = hashlib.sha256()
        self._head = self._tail = b""

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        source: DicomMetadata = scan.metadata
        if source.layout.tiles:
            stored = source.layout.to_mosaic(stored, source.frames)
        frames = np.ascontiguousarray(stored).reshape(len(source.numbers), -1)
        if not self._head:
            self._data = self._describe(scan, stored, storage)
        if not self._head or (storage.bits or 0) > self._data.number("BitsStored", math.inf):
            self._encode(storage, frames[0].size * source.layout.numbers().size)
        if bits_allocated(self._data) == 1:
            if len(frames) < source.layout.numbers().size:
                raise FormatError("a series of volumes with one bit to a pixel is not written as DICOM")
            self._put(0, np.packbits(frames[np.argsort(source.numbers)], bitorder="little"))
        else:
            for number, frame in zip(source.numbers, frames, strict=True):
                self._put(number * frame.nbytes, frame)

    def finish(self) -> None:
        self._stream.seek(len(self._head) + self._length)
        self._stream.write(self._tail)
        self._stream.seek(0)
        self._stream.write(with_instance_uid(self._head, self._data, self._digest.hexdigest()))

    def _describe(self, scan: Scan, stored: Array, storage: Storage) -> DataSet:
        source: DicomMetadata = scan.metadata
        original = source.file.data
        kept = {tag: element for tag, element in original.elements.items() if _is_kept(tag)}
        data = DataSet(original.implicit, kept)
        if source.file.syntax not in (IMPLICIT, EXPLICIT):
            data = without_nested_fragments(data)
        data.remove(*_STALE)
        if self._encoding.noise_map and takes_any_slope(scan):
            set_slope(data, float(storage.slope))
        if self._encoding.residual:
            describe_residual(data, stored, storage, self._encoding.noise_map)
        colour = samples(data) > 1 or (photometric(data) == "PALETTE COLOR" and storage.table is None)
        data.set("PhotometricInterpretation", "RGB" if colour else photometric(data))
        data.set("SamplesPerPixel", 3 if colour else 1)
        data.set("BitsAllocated", 1 if bits_allocated(data) == 1 else 8 * stored.itemsize)
        if colour:
            data.set("PlanarConfiguration", 0)
        _record_loss(data, source)
        derive(data, source.file, self._provenance, self._encoding)
        return data

    def _encode(self, storage: Storage, count: int) -> None:
        data, allocated = self._data, bits_allocated(self._data)
        self._length = -(-count * allocated // 8)
        if self._length >= 2**32 - 2:
            raise FormatError("uncompressed DICOM cannot hold over 4 GB of pixels; write NIfTI or TIFF")
        if storage.dtype.kind == "f":
            keyword = "FloatPixelData" if allocated == 32 else "DoubleFloatPixelData"
            tag, vr = TAGS[keyword], default_vr(keyword)
        else:
            tag, vr = TAGS["PixelData"], "OW" if allocated > 8 else "OB"
            data.set("BitsStored", storage.bits or allocated)
            data.set("HighBit", (storage.bits or allocated) - 1)
            data.set("PixelRepresentation", int(storage.dtype.kind == "i"))
        self._head, self._tail = file.around_pixels(data, tag, vr, self._length)

    def _put(self, offset: int, content: Array) -> None:
        self._digest.update(content.data)
        self._stream.seek(len(self._head) + offset)
        self._stream.write(content.data)


def _is_kept(tag: int) -> bool:
    return tag >= _FIRST_STORED_TAG and tag & _ANY_OVERLAY not in _OVERLAY_STATISTICS


def _record_loss(data: DataSet, source: DicomMetadata) -> None:
    """Once the pixels are uncompressed, only these attributes record the loss (PS3.3 C.7.6.1)."""
    if source.lossy_method and data.text("LossyImageCompression") != "01":
        data.set("LossyImageCompression", "01")
        if not data.text("LossyImageCompressionMethod"):
            data.set("LossyImageCompressionMethod", source.lossy_method)
        if not data.text("LossyImageCompressionRatio"):
            data.set("LossyImageCompressionRatio", f"{source.compression:.4g}")
