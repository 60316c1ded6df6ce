"""Find the vendors' tags whose values are positions in the file, and so would mislead in another file."""

from collections.abc import Iterator, Sequence
from typing import Any

import tifffile
from tifffile import DATATYPE

_FIRST_PRIVATE = 32768  # TIFF 6.0 section 2.
_REWRITTEN = (34665, 34853, 40965)  # The Exif, GPS and interoperability directories, which are carried over.
# Blocks that hold positions themselves: MetaMorph's UIC1 to UIC4, and Zeiss' LSM information.
_BLOCKS_OF_POINTERS = (33628, 33629, 33630, 33631, 34412)
# One number that is a position: Kodak's, Olympus' INI and SIS, JPL's, Leaf's, TVIPS', and DNG's profiles.
_POINTERS = (33424, 33471, 33560, 34263, 34954, 37706, 50933)
# An unknown number is a position if this many bytes there belong to nothing else, and are not all zero.
_SMALLEST_BLOCK = 32


def pointer_tags(file: Any, pages: Sequence[Any]) -> dict[int, str]:
    """The name of each such tag of these pages, by its code."""
    found, numbers = set(), set()
    for tag in (tag for page in pages for tag in page.tags.values()):
        if tag.code < _FIRST_PRIVATE or tag.code in _REWRITTEN:
            continue
        is_number = tag.count == 1 and tag.dtype in (DATATYPE.LONG, DATATYPE.LONG8)
        is_known = tag.code in _BLOCKS_OF_POINTERS or (is_number and tag.code in _POINTERS)
        if is_known or tag.dtype in (DATATYPE.IFD, DATATYPE.IFD8):
            found.add(tag.code)
        elif is_number and tag.code not in tifffile.TIFF.TAG_READERS and isinstance(tag.value, int):
            numbers.add((tag.code, tag.value))
    if numbers := {(code, at) for code, at in numbers if at + _SMALLEST_BLOCK <= file.filehandle.size}:
        used = list(_used_ranges(file))
        found |= {code for code, at in numbers if _starts_block(file, at, used)}
    return {code: tifffile.TIFF.TAGS.get(code, str(code)) for code in sorted(found)}


def _starts_block(file: Any, position: int, used: Sequence[tuple[int, int]]) -> bool:
    if any(start < position + _SMALLEST_BLOCK and position < start + size for start, size in used):
        return False
    file.filehandle.seek(position)
    return any(file.filehandle.read(_SMALLEST_BLOCK))


def _used_ranges(file: Any) -> Iterator[tuple[int, int]]:
    """The start and the size of the header, and of each directory, tag value and piece of pixel data."""
    layout = file.tiff
    yield 0, 2 * layout.offsetsize
    for page in (each.aspage() for each in file.pages):
        yield page.offset, layout.tagnosize + len(page.tags) * layout.tagsize + layout.offsetsize
        yield from ((tag.valueoffset, tag.valuebytecount) for tag in page.tags.values())
        yield from zip(page.dataoffsets, page.databytecounts, strict=False)
    for series in file.series:
        if series.is_truncated:  # Only its first page is described.
            yield series.keyframe.dataoffsets[0], series.nbytes
