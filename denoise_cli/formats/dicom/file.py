"""The DICOM file around a data set (PS3.10): preamble, file meta, byte order and deflation.

`pydicom.dcmread` is not used for this. It inflates a deflated file without limit, allocates whatever length
an element claims, and returns a truncated header as if it were whole.
"""

import math
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import BinaryIO

from denoise_cli.formats.dicom.dataset import (
    PIXEL_TAGS,
    DataSet,
    encode,
    encode_head,
    looks_implicit,
    read_elements,
)
from denoise_cli.formats.dicom.dictionary import DEFLATED, DIRECTORY, EXPLICIT, IMPLICIT
from denoise_cli.formats.errors import FormatError, NotAnImage, failed_checksum, truncated
from denoise_cli.version import VERSION

_IMPLEMENTATION = "2.25.171936452870153640725896318447203958117"
_STORAGE = "1.2.840.10008.5.1.4.1.1."
# Classes that are skipped even if they hold pixels, by UID and the UIDs below it (PS3.4 B.5).
_NOT_IMAGES = {
    DIRECTORY: "a DICOMDIR index",
    _STORAGE + "4.2": "DICOM spectroscopy",
    _STORAGE + "9": "a DICOM waveform",
    _STORAGE + "11": "a DICOM presentation state",
    **{_STORAGE + f"66.{kind}": "a DICOM segmentation" for kind in (4, 5, 7, 8)},
    _STORAGE + "88": "a DICOM report",
    _STORAGE + "104": "a document wrapped in DICOM",
    _STORAGE + "481": "a DICOM RT object",
}
_RT_IMAGES = tuple(_STORAGE + f"481.{kind}" for kind in (1, 23, 24))  # Classic, enhanced and continuous.
# These may state an image's size, but hold no pixels. The private UIDs are from conformance statements.
_WITHOUT_PIXELS = {
    _STORAGE + "66": "Raw Data Storage",
    "1.3.46.670589.11.0.0.12.1": "Philips MR spectrum",
    "1.3.46.670589.11.0.0.12.2": "Philips MR series data",
    "1.3.46.670589.11.0.0.12.4": "Philips MR exam card",
    "1.3.12.2.1107.5.9.1": "Siemens CSA non-image",
}
_NOT_IMAGE_MODALITIES = {"SEG": "a DICOM segmentation", "RTDOSE": "a DICOM RT object"}
# Enough for most headers; a longer one is read again, four times as far each time.
_FIRST_READ = 2**15
_LONGEST_HEADER = 2**29
_GZIP_TRAILER = struct.Struct("<II")  # The CRC-32 and the length.
_PIXEL_VRS = ("OB", "OW", "OF", "OD", "UN")
_SIGNATURES = (
    0xFFFA_0000  # From here on: digital signatures, which denoising invalidates, and trailing padding.
)
_LAST_BEFORE_PIXELS = min(PIXEL_TAGS) - 1


@dataclass(frozen=True)
class File:
    """`pixels_at` is where the pixel element starts, in the inflated data if the file is deflated."""

    data: DataSet
    syntax: str
    sop_class: str
    instance: str
    big_endian: bool
    pixels_at: int
    is_float: bool

    @property
    def is_seekable(self) -> bool:
        """Whether frames can be read without inflating all of them."""
        return self.syntax != DEFLATED


@dataclass(frozen=True)
class OnDisk:
    """Bytes of an open file, which are read when they are sliced."""

    stream: BinaryIO
    start: int
    length: int

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice) -> bytes:
        self.stream.seek(self.start + span.start)
        return self.stream.read(span.stop - span.start)


def read_header(stream: BinaryIO) -> File:
    """Everything before the pixel data. Raises `NotAnImage` for objects that are not to be denoised."""
    size = _FIRST_READ
    while size <= _LONGEST_HEADER:
        stream.seek(0)
        buffer = stream.read(size)
        whole = len(buffer) < size
        try:
            meta, start = _meta(buffer)
            _refuse_other_objects(meta.text("MediaStorageSOPClassUID"), "")
            if meta.text("TransferSyntaxUID") == DEFLATED:
                inflater = zlib.decompressobj(-zlib.MAX_WBITS)
                buffer, start = inflater.decompress(buffer[start:], size), 0
                whole = whole and len(buffer) < size
            return _header(meta, buffer, start, whole)
        except EOFError:
            if whole:
                raise truncated("the DICOM header") from None
        size *= 4
    raise FormatError(f"the DICOM header is damaged: it runs past {_LONGEST_HEADER >> 20} MB")


def read_rest(stream: BinaryIO, file: File, pixel_bytes: int) -> tuple[str, bytes | OnDisk]:
    """The pixel data's VR and value. Elements that some vendors put after it are added to `file.data`."""
    implicit, order = file.data.implicit, ">" if file.big_endian else "<"
    value: bytes | OnDisk | None = None
    if file.syntax == DEFLATED:
        stream.seek(0)
        buffer = stream.read()
        most = file.pixels_at + pixel_bytes + _LONGEST_HEADER
        buffer = _inflated(buffer[_meta(buffer)[1] :], most)[file.pixels_at :]
    else:
        size = stream.seek(0, 2)
        stream.seek(file.pixels_at)
        head = stream.read(8 if implicit else 12)
        vr, length = "UN" if implicit else head[4:6].decode("latin-1"), int.from_bytes(head[-4:], "little")
        if file.syntax in (IMPLICIT, EXPLICIT) and not file.big_endian and vr in _PIXEL_VRS and length < size:
            value = OnDisk(stream, stream.tell(), min(length, size - stream.tell()))
        stream.seek(file.pixels_at if value is None else stream.tell() + length)
        buffer = stream.read()
    rest = BytesIO(buffer)
    if value is None:
        try:
            ((vr, value),) = read_elements(rest, 1, implicit, order).elements.values()
        except EOFError:
            raise truncated("the pixel data") from None
    with suppress(EOFError, FormatError):  # Padding after the pixels is common, and harmless.
        tail = read_elements(rest, len(buffer), implicit, order).elements
        file.data.elements.update({tag: tail[tag] for tag in tail if max(PIXEL_TAGS) < tag < _SIGNATURES})
    return vr, value


def _inflated(deflated: bytes, most: int) -> bytes:
    """PS3.5 A.5 has no checksum, but some writers add gzip's after the stream (RFC 1952 2.3.1)."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    content = inflater.decompress(deflated, most)
    if not inflater.eof:
        raise truncated("the deflated data")
    trailer = inflater.unused_data
    has_checksum = len(trailer) - _GZIP_TRAILER.size in (0, 1) and any(trailer)  # A byte may pad it.
    if has_checksum and _GZIP_TRAILER.unpack_from(trailer) != (zlib.crc32(content), len(content) % 2**32):
        raise failed_checksum("the deflated data")
    return content


def around_pixels(data: DataSet, tag: int, vr: str, length: int) -> tuple[bytes, bytes]:
    """The file before and after `length` bytes of uncompressed, little-endian pixels.

    Implicit VR stays so, as the VRs of private elements are unknown.
    """
    meta = DataSet(implicit=False).new_item(
        FileMetaInformationVersion=b"\0\1",
        MediaStorageSOPClassUID=data.text("SOPClassUID"),
        MediaStorageSOPInstanceUID=data.text("SOPInstanceUID"),
        TransferSyntaxUID=IMPLICIT if data.implicit else EXPLICIT,
        ImplementationClassUID=_IMPLEMENTATION,
        ImplementationVersionName=f"DENOISE_{VERSION}"[:16],
    )
    group = b"".join(encode(meta))
    group_length = b"\2\0\0\0UL\4\0" + len(group).to_bytes(4, "little")
    before = data.copy()
    after = DataSet(data.implicit)
    while (last := max(before.elements)) > tag:
        after.elements[last] = before.elements.pop(last)
    opening = encode_head(tag, vr, length + length % 2, data.implicit)
    head = b"".join([bytes(128), b"DICM", group_length, group, *encode(before), opening])
    return head, b"".join([bytes(length % 2), *encode(after)])


def _meta(buffer: bytes) -> tuple[DataSet, int]:
    start = 132 if buffer[128:132] == b"DICM" else 4 if buffer.startswith(b"DICM") else 0
    if buffer[start : start + 2] not in (b"\2\0", b"\0\0"):
        return DataSet(implicit=False), start
    stream = BytesIO(buffer)
    stream.seek(start)
    return read_elements(stream, math.inf, looks_implicit(stream), last_tag=0x0002_FFFF), stream.tell()


def _header(meta: DataSet, buffer: bytes, start: int, whole: bool) -> File:
    # The declared syntax may be wrong. The first group number is below 256, which tells the byte order.
    big_endian = buffer[start : start + 1] == b"\0" != buffer[start + 1 : start + 2]
    order = ">" if big_endian else "<"
    stream = BytesIO(buffer)
    stream.seek(start)
    data = read_elements(stream, len(buffer), looks_implicit(stream), order, _LAST_BEFORE_PIXELS)
    if (end := stream.tell()) >= len(buffer) and not whole:
        raise EOFError
    sop_class = data.text("SOPClassUID") or meta.text("MediaStorageSOPClassUID")
    _refuse_other_objects(sop_class, data.text("Modality"))
    group, number = (
        int.from_bytes(buffer[at : at + 2], "big" if big_endian else "little") for at in (end, end + 2)
    )
    tag = group << 16 | number
    if tag not in PIXEL_TAGS:
        raise _without_pixels(data, sop_class)
    syntax = meta.text("TransferSyntaxUID") or IMPLICIT
    instance = data.text("SOPInstanceUID") or meta.text("MediaStorageSOPInstanceUID")
    return File(data, syntax, sop_class, instance, big_endian, end, is_float=tag != max(PIXEL_TAGS))


def _refuse_other_objects(sop_class: str, modality: str) -> None:
    if sop_class in _RT_IMAGES:
        return
    kinds = (kind for root, kind in _NOT_IMAGES.items() if f"{sop_class}.".startswith(f"{root}."))
    if kind := next(kinds, _NOT_IMAGE_MODALITIES.get(modality)):
        raise NotAnImage(f"{kind}, not an image to denoise")


def _without_pixels(data: DataSet, sop_class: str) -> FormatError:
    from pydicom.uid import UID_dictionary

    name = UID_dictionary.get(sop_class, ("",))[0]
    if sop_class in _WITHOUT_PIXELS:
        name = _WITHOUT_PIXELS[sop_class]
    # Of a private class, only the bits of a pixel show that pixels were to follow.
    elif ("Rows" if name else "BitsAllocated") in data or "Image Storage" in name or not sop_class:
        if "PixelDataProviderURL" in data:
            return FormatError("its pixels are on a JPIP server; export the file with its pixels")
        return FormatError("the DICOM file ends before its pixel data; copy it again")
    return NotAnImage(f"a DICOM object with no pixels ({name or 'private class'})")
