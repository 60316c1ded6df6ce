"""Write new pixels under a source's header, with every attribute that describes them made true."""

from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from denoise_cli.formats.dicom import file
from denoise_cli.formats.dicom.elements import DataSet
from denoise_cli.formats.dicom.identity import derive, edit_groups
from denoise_cli.formats.dicom.pixels import bits_allocated, photometric
from denoise_cli.formats.dicom.reading import Source
from denoise_cli.formats.dicom.tags import TAGS
from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.provenance import Provenance
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.target import Target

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
_PALETTE_TAGS = range(0x0028_1100, 0x0028_1300)
_FIRST_STORED_TAG = 0x0004_0000  # Lower groups belong to the network and to the file meta.
# Syntaxes that always lose, and those that lose unless the header says otherwise, with their method's name.
_LOSSY = {"1.2.840.10008.1.2.4.50": "ISO_10918_1", "1.2.840.10008.1.2.4.51": "ISO_10918_1"}
_MAYBE_LOSSY = {
    "1.2.840.10008.1.2.4.81": "ISO_14495_1",
    "1.2.840.10008.1.2.4.91": "ISO_15444_1",
    "1.2.840.10008.1.2.4.203": "ISO_15444_15",
}
# A residual's display window spans this many of its deviations.
_RESIDUAL_WINDOW = 6


class Sink:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._stream = streams[target.path]
        self._provenance = provenance
        self._residual = target.encoding.residual

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        source: Source = scan.metadata
        original = source.file.data
        kept = {tag: element for tag, element in original.elements.items() if tag >= _FIRST_STORED_TAG}
        data = DataSet(original.implicit, kept)
        data.remove(*_STALE)
        frames = source.layout.restore(stored, source.frames)
        if self._residual:
            _describe_residual(data, stored, storage)
        content = _store_pixels(data, frames, storage)
        _record_loss(data, source.file.syntax)
        derive(data, source.file, self._provenance, content, self._residual)
        file.write(self._stream, data)

    def finish(self) -> None:
        """The one data set is written already."""


def _store_pixels(data: DataSet, frames: Array, storage: Storage) -> bytes:
    if frames.nbytes >= 2**32 - 1:
        raise FormatError("uncompressed DICOM cannot hold over 4 GB of pixels; write NIfTI or TIFF")
    allocated = 1 if bits_allocated(data) == 1 else 8 * frames.itemsize
    colour = frames.ndim == 4
    data.set("PhotometricInterpretation", "RGB" if colour else photometric(data))
    data.set("SamplesPerPixel", 3 if colour else 1)
    data.set("BitsAllocated", allocated)
    if colour:
        data.set("PlanarConfiguration", 0)
    content = (np.packbits(frames, bitorder="little") if allocated == 1 else frames).tobytes()
    if frames.dtype.kind == "f":
        data.set("FloatPixelData" if allocated == 32 else "DoubleFloatPixelData", content)
        return content
    bits = storage.bits or allocated
    data.set("BitsStored", bits)
    data.set("HighBit", bits - 1)
    data.set("PixelRepresentation", int(frames.dtype.kind == "i"))
    data.elements[TAGS["PixelData"][0]] = b"OW" if allocated > 8 else b"OB", content
    return content


def _record_loss(data: DataSet, syntax: str) -> None:
    """Once the pixels are uncompressed, only these attributes record the loss (PS3.3 C.7.6.1)."""
    stated = data.text("LossyImageCompression")
    method = _LOSSY.get(syntax) or (None if stated else _MAYBE_LOSSY.get(syntax))
    if method and stated != "01":
        data.set("LossyImageCompression", "01")
        if not data.text("LossyImageCompressionMethod"):
            data.set("LossyImageCompressionMethod", method)


def _describe_residual(data: DataSet, stored: Array, storage: Storage) -> None:
    """Centre the window on zero. Where the file has a rescale, real values are the residual's own."""
    middle = 0 if storage.dtype.kind == "f" else (sum(storage.limits) + 1) // 2
    slopes = []

    def rescale(item: DataSet) -> None:
        if "RescaleIntercept" in item:
            slopes.append(1 if storage.dtype.kind == "f" else item.number("RescaleSlope") or 1)
            item.set(
                "RescaleSlope",
                item.text("RescaleSlope") if middle and slopes[-1] != 1 else f"{slopes[-1]:.9g}",
            )
            item.set("RescaleIntercept", f"{-middle * slopes[-1]:.9g}")

    def window(item: DataSet) -> None:
        width = _RESIDUAL_WINDOW * float(stored.std()) * abs(slopes[0] if slopes else 1)
        item.remove("VOILUTSequence", "WindowCenterWidthExplanation")
        item.set("WindowCenter", 0 if slopes else middle)
        item.set("WindowWidth", f"{max(width, 1):.6g}")

    data.remove("ModalityLUTSequence", "RealWorldValueMappingSequence")
    data.remove("PixelPaddingValue", "PixelPaddingRangeLimit")
    rescale(data)
    edit_groups(data, "PixelValueTransformationSequence", rescale)
    edit_groups(data, "FrameVOILUTSequence", window)
    if photometric(data) == "PALETTE COLOR":
        data.elements = {tag: element for tag, element in data.elements.items() if tag not in _PALETTE_TAGS}
    elif photometric(data).startswith("MONOCHROME") and "SharedFunctionalGroupsSequence" not in data:
        window(data)
