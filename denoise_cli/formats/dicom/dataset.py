"""A data set whose values stay as the file has them: as bytes (PS3.5 section 7).

Three things are done here that pydicom's `Dataset` cannot do:

- Values are read without being converted in place, so that all that are not set are written back byte
  for byte, whatever their character set and however invalid.
- Sequences are walked item by item. `read_sequence` accepts any tag as an item, relabels UN as SQ, and
  keeps a `Dataset` for every nested item, of which an enhanced image can have a million.
- Elements are written by joining their bytes. `dcmwrite` takes several times as long, and converts every
  value of a big-endian source.
"""

import math
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from io import BytesIO
from typing import Any

import numpy as np

from denoise_cli.formats.dicom.dictionary import (
    ITEM,
    ITEM_END,
    LONG_FORM,
    SEQUENCE_END,
    SHORT_FORM,
    TAGS,
    standard_vr,
)
from denoise_cli.formats.errors import FormatError

# Each private element's creator, its tag in the first block of its group, and its VR.
_PRIVATE = {
    "SiemensImagesInMosaic": ("SIEMENS MR HEADER", 0x0019_100A, "US"),
    "SiemensBValue": ("SIEMENS MR HEADER", 0x0019_100C, "IS"),
    "SiemensGradient": ("SIEMENS MR HEADER", 0x0019_100E, "FD"),
    "SiemensImageHeader": ("SIEMENS CSA HEADER", 0x0029_1010, "OB"),
    "PhilipsBValue": ("PHILIPS IMAGING DD 001", 0x2001_1003, "FL"),
    "PhilipsGradientRL": ("PHILIPS MR IMAGING DD 001", 0x2005_10B0, "FL"),
    "PhilipsGradientAP": ("PHILIPS MR IMAGING DD 001", 0x2005_10B1, "FL"),
    "PhilipsGradientFH": ("PHILIPS MR IMAGING DD 001", 0x2005_10B2, "FL"),
    "PhilipsAcquisitionOrder": ("PHILIPS MR IMAGING DD 006", 0x2005_1096, "IS"),
    "PhilipsScaleSlope": ("PHILIPS MR IMAGING DD 001", 0x2005_100E, "FL"),
    "PhilipsFrameSequence": ("PHILIPS MR IMAGING DD 005", 0x2005_140F, "SQ"),
    "UIHBValue": ("IMAGE PRIVATE HEADER", 0x0065_1009, "FD"),
    "UIHGradient": ("IMAGE PRIVATE HEADER", 0x0065_1037, "FD"),
    "UIHSlicesInGrid": ("IMAGE PRIVATE HEADER", 0x0065_1050, "DS"),
    "UIHSliceSequence": ("IMAGE PRIVATE HEADER", 0x0065_1051, "SQ"),
    "GEDirectionCount": ("GEMS_ACQU_01", 0x0019_10E0, "DS"),
    "GESeriesDiffusionKind": ("GEMS_RELA_01", 0x0021_105A, "SL"),
    "GEImageDiffusionKind": ("GEMS_PARM_01", 0x0043_1030, "SS"),
    "GEGradientX": ("GEMS_ACQU_01", 0x0019_10BB, "DS"),
    "GEGradientY": ("GEMS_ACQU_01", 0x0019_10BC, "DS"),
    "GEGradientZ": ("GEMS_ACQU_01", 0x0019_10BD, "DS"),
    "GEImageType": ("GEMS_PARM_01", 0x0043_102F, "SS"),
    "GEBValue": ("GEMS_PARM_01", 0x0043_1039, "IS"),
}
PIXEL_TAGS = frozenset(TAGS[name] for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData"))
_PIXEL_DATA_TAG = b"\xe0\x7f\x10\0"
_UNDEFINED = 0xFFFFFFFF
_VR_NAMES = {vr.encode(): vr for vr in SHORT_FORM | LONG_FORM}
_BINARY = {"US": "<u2", "SS": "<i2", "UL": "<u4", "SL": "<i4", "FL": "<f4", "FD": "<f8"}
_WORD_SIZES = {
    vr: size
    for size, names in ((2, "AT OW SS US"), (4, "FL OF OL SL UL"), (8, "FD OD OV SV UV"))
    for vr in names.split()
}
_IMPLICIT_HEAD, _SHORT_HEAD, _LONG_HEAD = map(struct.Struct, ("<HHI", "<HH2sH", "<HH2s2xI"))


@cache
def default_vr(keyword: str) -> str:
    """The VR of PS3.6; the first, where it allows several."""
    return _PRIVATE[keyword][2] if keyword in _PRIVATE else standard_vr(keyword)


class Delimited(bytes):
    """A value of undefined length, without its closing delimiter: fragments of pixel data, or items."""


@dataclass
class DataSet:
    """Elements by tag, each a VR and a little-endian value, or a list of items. Lookup is by keyword."""

    implicit: bool
    elements: dict[int, tuple[str, Any]] = field(default_factory=dict)

    def __contains__(self, keyword: str) -> bool:
        return self._tag(keyword) in self.elements

    def _tag(self, keyword: str) -> int:
        """A private element is in the block that its creator reserved (PS3.5 7.8.1); -1 if there is none."""
        if keyword not in _PRIVATE:
            return TAGS[keyword]
        creator, tag, _ = _PRIVATE[keyword]
        if block := self._blocks.get((tag >> 16, creator)):
            return tag & 0xFFFF_00FF | block << 8
        # Some anonymisers drop the creator and leave its elements.
        unreserved = tag in self.elements and tag & 0xFFFF_0000 | 0x10 not in self.elements
        return tag if unreserved and keyword.upper().startswith(self.text("Manufacturer").upper()[:2]) else -1

    @cached_property
    def _blocks(self) -> dict[tuple[int, str], int]:
        return {
            (tag >> 16, value.decode("latin-1").strip(" \0").upper()): tag & 0xFF
            for tag, (_, value) in self.elements.items()
            if tag & 0x1_FF00 == 0x1_0000 and tag & 0xF0 and isinstance(value, bytes)
        }

    def raw(self, keyword: str) -> Any:
        element = self.elements.get(self._tag(keyword))
        return element[1] if element else b""

    def text(self, keyword: str) -> str:
        """Latin-1 maps bytes to characters one to one, so text of any character set survives `set`."""
        return self.raw(keyword).decode("latin-1").strip(" \0")

    def texts(self, keyword: str) -> list[str]:
        text = self.text(keyword)
        return [value.strip(" ") for value in text.split("\\")] if text else []

    def numbers(self, keyword: str) -> tuple[float, ...]:
        """The values, or none if the element is absent, empty or not made of finite numbers."""
        vr, value = self.elements.get(self._tag(keyword), ("UN", b""))
        if not value or isinstance(value, list):
            return ()
        try:
            if binary := _BINARY.get(default_vr(keyword) if vr == "UN" else vr):
                numbers = np.frombuffer(value, binary).tolist()
            else:
                numbers = [float(part) for part in value.rstrip(b"\0").replace(b",", b".").split(b"\\")]
        except ValueError:
            return ()
        return tuple(numbers) if all(map(math.isfinite, numbers)) else ()

    def number(self, keyword: str, default: Any = None) -> Any:
        return next(iter(self.numbers(keyword)), default)

    def items(self, keyword: str) -> list["DataSet"]:
        return _as_items(self.raw(keyword), self.implicit)

    def item(self, keyword: str) -> "DataSet":
        """A sequence's first item; an empty data set if it has none."""
        return next(iter(self.items(keyword)), None) or DataSet(self.implicit)

    def copy(self) -> "DataSet":
        return DataSet(self.implicit, dict(self.elements))

    def set(self, keyword: str, value: str | int | bytes | list["DataSet"]) -> None:
        """A private element can be set only where it is present."""
        tag, vr = self._tag(keyword), default_vr(keyword)
        if isinstance(value, int):
            value = np.array(value, _BINARY[vr]).tobytes() if vr in _BINARY else str(value)
        if isinstance(value, list) and any(item.implicit for item in value):
            vr = "UN"  # PS3.5 6.2.2: the only way to hold implicit items in an explicit data set.
        self.elements[tag] = vr, value.encode("latin-1") if isinstance(value, str) else value

    def remove(self, *keywords: str) -> None:
        for keyword in keywords:
            self.elements.pop(TAGS[keyword], None)

    def new_item(self, **values: Any) -> "DataSet":
        item = DataSet(self.implicit)
        for keyword, value in values.items():
            item.set(keyword, value)
        return item


def without_nested_fragments(data: DataSet) -> DataSet:
    """A copy without the sequences that hold compressed thumbnails.

    Pixel data at any depth may be encapsulated only under an encapsulated transfer syntax (PS3.5 8.2, A.4).
    """
    kept = data.copy()
    for tag, (vr, value) in data.elements.items():
        unparsed = tag not in PIXEL_TAGS and (vr == "SQ" or isinstance(value, Delimited)) and vr[0] != "O"
        if isinstance(value, list) or (unparsed and _PIXEL_DATA_TAG in value):
            items = _as_items(value, data.implicit)
            if any(isinstance(item.raw("PixelData"), Delimited) for item in items):
                del kept.elements[tag]
            elif (cleaned := list(map(without_nested_fragments, items))) != items:
                kept.elements[tag] = vr, cleaned
    return kept


def _as_items(value: Any, implicit: bool) -> list[DataSet]:
    if isinstance(value, list):
        return value
    return _read_items(BytesIO(value), len(value), implicit, "<") if value else []


def read_elements(
    stream: BytesIO,
    end: float,
    implicit: bool,
    order: str = "<",
    last_tag: int = _UNDEFINED,
    nested: bool = False,
) -> DataSet:
    """Read the elements that start before `end`, stopping at an item delimiter or a tag above `last_tag`.

    Raises EOFError if the stream ends first, except in uncompressed pixel data, which come back short.
    """
    data = DataSet(implicit)
    elements, buffer, start = data.elements, stream.getvalue(), stream.tell()
    head, size = struct.Struct(order + "HH2sH").unpack_from, len(buffer)
    value: Any
    while start < end:
        if (at := start + 8) > size:
            raise EOFError
        group, number, name, length = head(buffer, start)
        tag, vr = group << 16 | number, None if implicit else _VR_NAMES.get(name)
        if vr not in SHORT_FORM:  # An element without a known VR is taken for an implicit one.
            if (at := at + 4 * (vr is not None)) > size:
                raise EOFError
            length = int.from_bytes(buffer[at - 4 : at], "little" if order == "<" else "big")
        if tag == ITEM_END:
            start = at
            break
        if tag > last_tag or (tag == length == 0 and elements):  # Zeros after a data set are padding.
            break
        if length == _UNDEFINED or (vr == "SQ" and order == ">"):
            stream.seek(at)
            if tag in PIXEL_TAGS or vr in ("OB", "OW"):
                value = _read_fragments(stream)
            else:
                value = _read_sequence(stream, length, implicit, order if vr == "SQ" else "<", nested)
            start = stream.tell()
        else:
            if (start := at + length) > size:
                if tag not in PIXEL_TAGS:
                    raise EOFError
                start = size
            value = buffer[at:start]
            if order == ">" and (word := _WORD_SIZES.get(vr or "")):
                value = np.frombuffer(value, f"u{word}", len(value) // word).byteswap().tobytes()
        elements[tag] = vr or "UN", value
    stream.seek(start)
    return data


def looks_implicit(stream: BytesIO) -> bool:
    """Whether the next element lacks a VR. Files do not always follow the transfer syntax they declare."""
    start = stream.tell()
    return stream.getvalue()[start + 4 : start + 6] not in _VR_NAMES


def _read_sequence(stream: BytesIO, length: int, implicit: bool, order: str, nested: bool) -> Any:
    start = stream.tell()
    items = _read_items(stream, math.inf if length == _UNDEFINED else start + length, implicit, order)
    # As bytes, the functional groups of 50,000 frames take far less memory.
    return Delimited(stream.getvalue()[start : stream.tell() - 8]) if nested and order == "<" else items


def _read_items(stream: BytesIO, end: float, implicit: bool, order: str) -> list[DataSet]:
    items = []
    while stream.tell() < end:
        if len(head := stream.read(8)) < 8:
            raise EOFError
        group, number, length = struct.unpack(order + "HHI", head)
        if (tag := group << 16 | number) == SEQUENCE_END:
            break
        if tag != ITEM:
            raise FormatError("a DICOM sequence is damaged; export the file again")
        start = stream.tell()
        empty = length == 0 or stream.getvalue()[start : start + 2] in (b"\xfe\xff", b"\xff\xfe")
        switched = not empty and looks_implicit(stream)
        stop = math.inf if length == _UNDEFINED else start + length
        items.append(read_elements(stream, stop, implicit or switched, order, nested=True))
        if length != _UNDEFINED:
            stream.seek(start + length)
    return items


def _read_fragments(stream: BytesIO) -> Delimited:
    """Encapsulated pixel data (PS3.5 A.4). The delimiter may be missing if the last fragment is whole."""
    from pydicom.encaps import parse_fragments

    start, buffer = stream.tell(), stream.getvalue()
    position = start
    with suppress(ValueError, IndexError):  # Not valid fragments: search all of it for the delimiter.
        last = parse_fragments(stream)[1][-1]
        position = last + 8 + int.from_bytes(buffer[last + 4 : last + 8], "little")
    if (end := buffer.find(_marker(SEQUENCE_END)[:4], position)) < 0:
        if position != len(buffer):
            raise EOFError
        end = position
    stream.seek(end + 8)
    return Delimited(buffer[start:end])


def encode(data: DataSet) -> list[bytes]:
    """The data set in little-endian order, as pieces to be joined, without retired group lengths."""
    pieces: list[bytes] = []
    elements, implicit, short_head = data.elements, data.implicit, _SHORT_HEAD.pack
    for tag in sorted(elements):
        vr, value = elements[tag]
        if tag & 0xFFFF == 0:
            continue
        if not implicit and vr in SHORT_FORM and not (length := len(value)) % 2:  # The usual case.
            pieces += short_head(tag >> 16, tag & 0xFFFF, vr.encode(), length), value
            continue
        if type(value) is not bytes:
            length = _UNDEFINED
            body = [
                *(_encode_items(value) if isinstance(value, list) else [value]),
                _marker(SEQUENCE_END),
            ]
        elif (length := len(value)) % 2:
            length += 1
            body = [
                value,
                b" " if (vr in SHORT_FORM and vr != "UI") or vr in ("UC", "UR", "UT") else b"\0",
            ]
        else:
            body = [value]
        pieces += encode_head(tag, vr, length, implicit), *body
    return pieces


def encode_head(tag: int, vr: str, length: int, implicit: bool) -> bytes:
    if implicit:
        return _IMPLICIT_HEAD.pack(tag >> 16, tag & 0xFFFF, length)
    return (_LONG_HEAD if vr in LONG_FORM else _SHORT_HEAD).pack(tag >> 16, tag & 0xFFFF, vr.encode(), length)


def _encode_items(items: Sequence[DataSet]) -> list[bytes]:
    return [
        piece for item in items for piece in (_marker(ITEM, _UNDEFINED), *encode(item), _marker(ITEM_END))
    ]


def _marker(tag: int, length: int = 0) -> bytes:
    return _IMPLICIT_HEAD.pack(tag >> 16, tag & 0xFFFF, length)
