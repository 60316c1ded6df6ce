"""The DICOM file around a data set (PS3.10): preamble, file meta, byte order and deflation."""

import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from denoise_cli.formats.dicom.elements import PIXEL_TAGS, DataSet, encode, looks_implicit, parse
from denoise_cli.formats.errors import FormatError, NotAnImage, cut_short
from denoise_cli.version import VERSION

IMPLICIT = "1.2.840.10008.1.2"
EXPLICIT = "1.2.840.10008.1.2.1"
_DEFLATED = "1.2.840.10008.1.2.1.99"
_IMPLEMENTATION = "2.25.171936452870153640725896318447203958117"
_STORAGE = "1.2.840.10008.5.1.4.1.1."
# Classes that are skipped even if they hold pixels, by UID and the UIDs below it (PS3.4 B.5).
_NOT_IMAGES = {
    "1.2.840.10008.1.3.10": "a DICOMDIR index",
    _STORAGE + "4.2": "DICOM spectroscopy",
    _STORAGE + "9": "a DICOM waveform",
    _STORAGE + "11": "a DICOM presentation state",
    **{_STORAGE + f"66.{kind}": "a DICOM segmentation" for kind in (4, 5, 7, 8)},
    _STORAGE + "88": "a DICOM report",
    _STORAGE + "104": "a document wrapped in DICOM",
    _STORAGE + "481": "a DICOM RT object",
}
_NOT_IMAGE_MODALITIES = {"SEG": "a DICOM segmentation", "RTDOSE": "a DICOM RT object"}
# Enough for most headers; a longer one is read again, eight times as far each time.
_FIRST_READ = 2**15
_LONGEST_HEADER = 2**28
_LAST_BEFORE_PIXELS = min(PIXEL_TAGS) - 1


@dataclass(frozen=True)
class File:
    """`pixels_at` is where the pixel element starts, in the inflated data if the file is deflated."""

    data: DataSet
    syntax: str
    sop_class: str
    big_endian: bool
    pixels_at: int
    is_float: bool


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
            if meta.text("TransferSyntaxUID") == _DEFLATED:
                inflater = zlib.decompressobj(-zlib.MAX_WBITS)
                buffer, start = inflater.decompress(buffer[start:], size), 0
                whole = whole and len(buffer) < size
            return _header(meta, buffer, start, whole)
        except EOFError:
            if whole:
                raise cut_short("the DICOM header") from None
        size *= 8
    raise FormatError(f"the DICOM header is damaged: it runs past {_LONGEST_HEADER >> 20} MB")


def read_rest(stream: BinaryIO, file: File, pixel_bytes: int) -> None:
    """Add the pixel data, and the private elements that some makers put after it, to `file.data`."""
    if file.syntax == _DEFLATED:
        stream.seek(0)
        buffer = stream.read()
        most = file.pixels_at + pixel_bytes + _LONGEST_HEADER
        buffer = zlib.decompressobj(-zlib.MAX_WBITS).decompress(buffer[_meta(buffer)[1] :], most)
        buffer = buffer[file.pixels_at :]
    else:
        stream.seek(file.pixels_at)
        buffer = stream.read()
    order = ">" if file.big_endian else "<"
    try:
        pixels, end = parse(buffer, 0, len(buffer), file.data.implicit, order)
    except EOFError:
        raise cut_short("the pixel data") from None
    file.data.elements.update(pixels.elements)
    with suppress(EOFError, FormatError):  # Filler after the pixels is common, and harmless.
        tail = parse(buffer, end, len(buffer), file.data.implicit, order)[0].elements
        file.data.elements.update({tag: tail[tag] for tag in tail if max(PIXEL_TAGS) < tag < 0xFFFA0000})


def write(stream: BinaryIO, data: DataSet) -> None:
    """Write uncompressed and little-endian. Implicit VR stays so, as private elements' VRs are unknown."""
    meta = DataSet(implicit=False).new_item(
        FileMetaInformationVersion=b"\0\1",
        MediaStorageSOPClassUID=data.text("SOPClassUID"),
        MediaStorageSOPInstanceUID=data.text("SOPInstanceUID"),
        TransferSyntaxUID=IMPLICIT if data.implicit else EXPLICIT,
        ImplementationClassUID=_IMPLEMENTATION,
        ImplementationVersionName=f"DENOISE_{VERSION}"[:16],
    )
    group = b"".join(encode(meta))
    length = b"\2\0\0\0UL\4\0" + len(group).to_bytes(4, "little")
    stream.write(b"".join([bytes(128), b"DICM", length, group, *encode(data)]))


def _meta(buffer: bytes) -> tuple[DataSet, int]:
    start = 132 if buffer[128:132] == b"DICM" else 4 if buffer.startswith(b"DICM") else 0
    if buffer[start : start + 2] not in (b"\2\0", b"\0\0"):
        return DataSet(implicit=False), start
    meta, end = parse(buffer, start, None, looks_implicit(buffer, start), last_tag=0x0002FFFF)
    return meta, end


def _header(meta: DataSet, buffer: bytes, start: int, whole: bool) -> File:
    # The bytes are trusted over the declared syntax. A first group is small, which gives the byte order.
    big_endian = buffer[start : start + 2] < buffer[start : start + 2][::-1]
    order = ">" if big_endian else "<"
    data, end = parse(buffer, start, len(buffer), looks_implicit(buffer, start), order, _LAST_BEFORE_PIXELS)
    if end >= len(buffer) and not whole:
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
    return File(data, syntax, sop_class, big_endian, end, is_float=tag != max(PIXEL_TAGS))


def _refuse_other_objects(sop_class: str, modality: str) -> None:
    kinds = (kind for root, kind in _NOT_IMAGES.items() if f"{sop_class}.".startswith(f"{root}."))
    if kind := next(kinds, _NOT_IMAGE_MODALITIES.get(modality)):
        raise NotAnImage(f"{kind}, not an image to denoise")


def _without_pixels(data: DataSet, sop_class: str) -> FormatError:
    from pydicom.uid import UID_dictionary

    name = UID_dictionary.get(sop_class, ("",))[0]
    if "Rows" in data or "Image Storage" in name or not sop_class:
        return FormatError("the DICOM file ends before its pixel data; copy it again")
    return NotAnImage(f"a DICOM object with no pixels ({name or 'private class'})")
