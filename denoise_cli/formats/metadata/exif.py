"""Image file directories (TIFF 6.0 section 2). tifffile cannot write the GPS and Exif ones."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from io import BytesIO
from typing import IO, Literal, NamedTuple

Order = Literal["<", ">"]
DESCRIPTION, SOFTWARE, XMP, ICC = 270, 305, 700, 34675
_EXIF, _GPS, _INTEROPERABILITY = 34665, 34853, 40965
_TYPES = {DESCRIPTION: 2, XMP: 1, ICC: 7}
_LONG, _OFFSET, _LONG8 = 4, 13, 16
# Bytes in one value of each type. The types that point into the file are left out, and so never copied.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
# Tags that say how the old pixels were laid out, give their extremes, or hold offsets into the old file.
_NOT_CARRIED = frozenset(
    [
        *(254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 282, 283, 284, 288, 289),
        *(292, 293, 296, 317, 320, 322, 323, 324, 325, 330, 338, 339, 340, 341, 347, 400),
        *range(512, 533),
        *(32997, 32998, 33628, 33629, 33630, 33631, 34412, 37724, 50674),
    ]
)


class Entry(NamedTuple):
    code: int
    type: int
    length: int
    value: bytes


@dataclass(frozen=True)
class Directory:
    """The tags that remain true after denoising, with values as bytes in the given order."""

    order: Order = "<"
    entries: tuple[Entry, ...] = ()
    children: tuple[tuple[int, "Directory"], ...] = ()

    def value(self, code: int) -> bytes | None:
        return next((entry.value for entry in self.entries if entry.code == code), None)

    def without(self, *codes: int) -> "Directory":
        return replace(self, entries=tuple(entry for entry in self.entries if entry.code not in codes))

    def edited(self, code: int, edit: Callable[[bytes], bytes]) -> "Directory":
        """With a text tag changed wherever it occurs, and left out where that empties it."""
        changed = (
            Entry(code, entry.type, len(value := edit(entry.value)), value) if entry.code == code else entry
            for entry in self.entries
        )
        return replace(self, entries=tuple(entry for entry in changed if entry.length))

    def with_value(self, code: int, value: bytes | None) -> "Directory":
        """With the description, the XMP packet or the colour profile set, if there is one."""
        if not value:
            return self
        entry = Entry(code, _TYPES[code], len(value), value)
        return replace(self, entries=(*self.without(code).entries, entry))


def read_directory(stream: IO[bytes], offset: int, order: Order, big: bool, depth: int = 0) -> Directory:
    """Read one directory and those below it, skipping any tag that is damaged."""
    count_layout, entry_layout, word = _layouts(order, big)
    size = stream.seek(0, 2)
    if not 0 < offset <= size - count_layout.size:
        return Directory(order)
    stream.seek(offset)
    (count,) = count_layout.unpack(stream.read(count_layout.size))
    table = stream.read(min(count, (size - stream.tell()) // entry_layout.size) * entry_layout.size)
    entries, children = [], []
    for code, kind, length, field in entry_layout.iter_unpack(table):
        (position,) = (word if kind not in (_LONG, _OFFSET) else struct.Struct(order + "I")).unpack_from(
            field
        )
        if code in (_EXIF, _GPS, _INTEROPERABILITY):
            if depth == (code == _INTEROPERABILITY):
                children.append((code, read_directory(stream, position, order, big, depth + 1)))
        elif kind in _SIZES and length and (depth or code not in _NOT_CARRIED):
            span = _SIZES[kind] * length
            if span <= word.size:
                entries.append(Entry(code, kind, length, field[:span]))
            elif (position := word.unpack(field)[0]) + span <= size:
                stream.seek(position)
                entries.append(Entry(code, kind, length, stream.read(span)))
    return Directory(order, tuple(entries), tuple(children))


def write_children(stream: IO[bytes], directory: Directory, big: bool) -> list[Entry]:
    """Append the directories below this one, and return its entries with those that point to them."""
    word = _layouts(directory.order, big)[2]
    pointers = [
        Entry(code, _LONG8 if big else _LONG, 1, word.pack(_write_directory(stream, child, big)))
        for code, child in directory.children
    ]
    return sorted([*directory.entries, *pointers])


def from_exif(block: bytes | None) -> Directory:
    """The tags in an Exif block, which is a TIFF file with no image."""
    if not block or len(block) < 8:
        return Directory()
    order: Order = ">" if block.startswith(b"MM") else "<"
    return read_directory(BytesIO(block), struct.unpack_from(order + "I", block, 4)[0], order, big=False)


def to_exif(directory: Directory) -> bytes:
    stream = BytesIO(bytes(8))
    first = _write_directory(stream, directory, big=False)
    stream.seek(0)
    stream.write(struct.pack(directory.order + "2sHI", b"II" if directory.order == "<" else b"MM", 42, first))
    return stream.getvalue()


def _write_directory(stream: IO[bytes], directory: Directory, big: bool) -> int:
    count_layout, entry_layout, word = _layouts(directory.order, big)
    entries = write_children(stream, directory, big)
    table = [count_layout.pack(len(entries))]
    for code, kind, length, value in entries:
        field = value if len(value) <= word.size else word.pack(_append(stream, value))
        table.append(entry_layout.pack(code, kind, length, field))
    return _append(stream, b"".join([*table, word.pack(0)]))


def _append(stream: IO[bytes], content: bytes) -> int:
    end = stream.seek(0, 2)
    stream.write(bytes(end % 2) + content)  # Offsets must be even.
    return end + end % 2


def _layouts(order: Order, big: bool) -> list[struct.Struct]:
    """A directory's count, one entry, and an offset."""
    return [struct.Struct(order + layout) for layout in (("Q", "HHQ8s", "Q") if big else ("H", "HHI4s", "I"))]
