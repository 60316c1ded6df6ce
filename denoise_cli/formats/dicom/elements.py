"""Split a DICOM data set into elements and join them again (PS3.5 section 7), leaving values as bytes.

pydicom's general reader and writer cost more than denoising a slice does. Here only the values that are
asked for are interpreted, so all others, in any character set, are written back byte for byte. The tests
hold this module to pydicom's reading.
"""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from denoise_cli.formats.dicom.tags import TAGS
from denoise_cli.formats.errors import FormatError

PIXEL_TAGS = frozenset(TAGS[name][0] for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData"))
_FIRST_PIXEL_TAG = min(PIXEL_TAGS)
_UNDEFINED = 0xFFFFFFFF
_ITEM, _ITEM_END, _SEQUENCE_END = 0xFFFEE000, 0xFFFEE00D, 0xFFFEE0DD
_LONG_FORM = frozenset(b"OB OD OF OL OV OW SQ SV UC UN UR UT UV".split())
_SHORT_FORM = frozenset(b"AE AS AT CS DA DS DT FD FL IS LO LT PN SH SL SS ST TM UI UL US".split())
_BINARY = {b"US": "<u2", b"SS": "<i2", b"UL": "<u4", b"SL": "<i4", b"FL": "<f4", b"FD": "<f8"}
_WORD_SIZES = {
    vr: size
    for size, names in ((2, b"AT OW SS US"), (4, b"FL OF OL SL UL"), (8, b"FD OD OV SV UV"))
    for vr in names.split()
}
_IMPLICIT_HEAD, _SHORT_HEAD, _LONG_HEAD = map(struct.Struct, ("<HHI", "<HH2sH", "<HH2s2xI"))


class Delimited(bytes):
    """A value of undefined length, without its closing delimiter: fragments of pixel data, or items."""


@dataclass
class DataSet:
    """Elements by tag, each a VR and a little-endian value, or a list of items. Lookup is by keyword."""

    implicit: bool
    elements: dict[int, tuple[bytes, Any]] = field(default_factory=dict)

    def __contains__(self, keyword: str) -> bool:
        return TAGS[keyword][0] in self.elements

    def raw(self, keyword: str) -> Any:
        element = self.elements.get(TAGS[keyword][0])
        return element[1] if element else b""

    def text(self, keyword: str) -> str:
        """Latin-1 maps bytes to characters one to one, so text of any character set survives `set`."""
        return self.raw(keyword).decode("latin-1").strip(" \0")

    def texts(self, keyword: str) -> list[str]:
        text = self.text(keyword)
        return [value.strip() for value in text.split("\\")] if text else []

    def numbers(self, keyword: str) -> tuple[float, ...]:
        """The values, or none if the element is absent, empty or not made of finite numbers."""
        tag, usual = TAGS[keyword]
        vr, value = self.elements.get(tag, (usual, b""))
        if not value:
            return ()
        try:
            if binary := _BINARY.get(usual if vr == b"UN" else vr):
                numbers = np.frombuffer(value, binary).tolist()
            else:
                numbers = [float(part) for part in value.rstrip(b"\0").replace(b",", b".").split(b"\\")]
        except ValueError:
            return ()
        return tuple(numbers) if all(map(math.isfinite, numbers)) else ()

    def number(self, keyword: str, default: Any = None) -> Any:
        return next(iter(self.numbers(keyword)), default)

    def items(self, keyword: str) -> list["DataSet"]:
        value = self.raw(keyword)
        if isinstance(value, list):
            return value
        return _parse_items(value, 0, len(value), self.implicit, "<")[0]

    def item(self, keyword: str) -> "DataSet":
        """A sequence's first item; an empty data set if it has none."""
        return next(iter(self.items(keyword)), None) or DataSet(self.implicit)

    def copy(self) -> "DataSet":
        return DataSet(self.implicit, dict(self.elements))

    def set(self, keyword: str, value: str | int | bytes | list["DataSet"]) -> None:
        tag, vr = TAGS[keyword]
        if isinstance(value, int):
            value = np.array(value, _BINARY[vr]).tobytes() if vr in _BINARY else str(value)
        if isinstance(value, list) and any(item.implicit for item in value):
            vr = b"UN"  # PS3.5 6.2.2: the only way to hold implicit items in an explicit data set.
        self.elements[tag] = vr, value.encode("latin-1") if isinstance(value, str) else value

    def remove(self, *keywords: str) -> None:
        for keyword in keywords:
            self.elements.pop(TAGS[keyword][0], None)

    def new_item(self, **values: Any) -> "DataSet":
        item = DataSet(self.implicit)
        for keyword, value in values.items():
            item.set(keyword, value)
        return item


def parse(
    buffer: bytes,
    start: int,
    end: int | None,
    implicit: bool,
    order: str = "<",
    last_tag: int = _UNDEFINED,
    nested: bool = False,
) -> tuple[DataSet, int]:
    """Read elements up to `end`, an item's delimiter, or a tag above `last_tag`, and say where that is.

    Raises EOFError if the buffer ends first, except inside pixel data, of which the rest is returned.
    """
    data = DataSet(implicit)
    elements = data.elements
    head = struct.Struct(order + "HH2sH").unpack_from
    long_length = struct.Struct(order + "I").unpack_from
    position, size = start, len(buffer)
    common = not implicit and order == "<"  # Most elements of such a data set need none of the checks below.
    while end is None or position < end:
        if position + 8 > size:
            raise EOFError
        group, number, vr, length = head(buffer, position)
        tag = group << 16 | number
        if tag > last_tag or (tag == length == 0 and elements):  # Zeros are filler, not elements.
            break
        position += 8
        if common and vr in _SHORT_FORM and tag < _FIRST_PIXEL_TAG and position + length <= size:
            elements[tag] = vr, buffer[position : (position := position + length)]
            continue
        if tag == _ITEM_END:
            break
        if implicit or vr not in _SHORT_FORM:
            if implicit or vr not in _LONG_FORM:  # Some writers slip into implicit VR for a few elements.
                vr = b"UN"
            elif (position := position + 4) > size:
                raise EOFError
            (length,) = long_length(buffer, position - 4)
        value: Any
        if length == _UNDEFINED and (tag in PIXEL_TAGS or vr in (b"OB", b"OW")):
            value, position = _parse_fragments(buffer, position)
        elif length == _UNDEFINED or (order == ">" and vr == b"SQ"):
            stop = None if length == _UNDEFINED else position + length
            value, after = _parse_items(buffer, position, stop, implicit, "<" if vr == b"UN" else order)
            if nested and order == "<":  # As bytes, the groups of 50,000 frames take far less memory.
                value = Delimited(buffer[position : after - 8])
            position = after
        else:
            value = buffer[position : position + length]
            position += length
            if position > size and tag not in PIXEL_TAGS:
                raise EOFError
            if order == ">" and (word := _WORD_SIZES.get(vr)):
                value = np.frombuffer(value, f"u{word}", len(value) // word).byteswap().tobytes()
        elements[tag] = vr, value
        if tag in PIXEL_TAGS and end is not None:
            break
    return data, position


def looks_implicit(buffer: bytes, position: int) -> bool:
    vr = buffer[position + 4 : position + 6]
    return vr not in _SHORT_FORM and vr not in _LONG_FORM


def encode(data: DataSet) -> list[bytes]:
    """The data set in little-endian order, as pieces to be joined, without retired group lengths."""
    pieces: list[bytes] = []
    elements, implicit, short_head = data.elements, data.implicit, _SHORT_HEAD.pack
    for tag in sorted(elements):
        vr, value = elements[tag]
        if tag & 0xFFFF == 0:
            continue
        if not implicit and vr in _SHORT_FORM and not (length := len(value)) % 2:  # Nearly all, so first.
            pieces += short_head(tag >> 16, tag & 0xFFFF, vr, length), value
            continue
        if type(value) is not bytes:
            length = _UNDEFINED
            body = [*(_encode_items(value) if isinstance(value, list) else [value]), _marker(_SEQUENCE_END)]
        elif (length := len(value)) % 2:
            length += 1
            body = [
                value,
                b" " if (vr in _SHORT_FORM and vr != b"UI") or vr in (b"UC", b"UR", b"UT") else b"\0",
            ]
        else:
            body = [value]
        pieces += encode_head(tag, vr, length, implicit), *body
    return pieces


def encode_head(tag: int, vr: bytes, length: int, implicit: bool) -> bytes:
    if implicit:
        return _IMPLICIT_HEAD.pack(tag >> 16, tag & 0xFFFF, length)
    return (_LONG_HEAD if vr in _LONG_FORM else _SHORT_HEAD).pack(tag >> 16, tag & 0xFFFF, vr, length)


def _encode_items(items: Sequence[DataSet]) -> list[bytes]:
    return [
        piece for item in items for piece in (_marker(_ITEM, _UNDEFINED), *encode(item), _marker(_ITEM_END))
    ]


def _marker(tag: int, length: int = 0) -> bytes:
    return _IMPLICIT_HEAD.pack(tag >> 16, tag & 0xFFFF, length)


def _parse_items(
    buffer: bytes, position: int, end: int | None, implicit: bool, order: str
) -> tuple[list[DataSet], int]:
    items = []
    while end is None or position < end:
        if position + 8 > len(buffer):
            raise EOFError
        group, number, length = struct.unpack_from(order + "HHI", buffer, position)
        position += 8
        if group << 16 | number == _SEQUENCE_END:
            break
        if group << 16 | number != _ITEM:
            raise FormatError("a DICOM sequence is damaged; export the file again")
        empty = length == 0 or buffer[position : position + 2] in (b"\xfe\xff", b"\xff\xfe")
        switched = not empty and looks_implicit(buffer, position)
        stop = None if length == _UNDEFINED else position + length
        item, position = parse(buffer, position, stop, implicit or switched, order, nested=True)
        items.append(item)
        position = stop or position
    return items, position


def _parse_fragments(buffer: bytes, start: int) -> tuple[Delimited, int]:
    position = start
    while buffer[position : position + 4] == _marker(_ITEM)[:4]:
        position += 8 + int.from_bytes(buffer[position + 4 : position + 8], "little")
    if (end := buffer.find(_marker(_SEQUENCE_END)[:4], position)) < 0:
        if position != len(buffer):
            raise EOFError
        end = position
    return Delimited(buffer[start:end]), end + 8
