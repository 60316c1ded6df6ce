"""Whether a container is as long as it says. FFmpeg reads what there is of a truncated one in silence."""

import os
import struct
from typing import BinaryIO

from denoise_cli.formats.errors import truncated

_BOX = struct.Struct(">I4s")  # A size that counts this header, and a type (ISO/IEC 14496-12 4.2).
_CHUNK = struct.Struct("<4sI")  # A type, and a size that leaves out this header (RIFF).
_MEDIA_BOXES = (b"mdat", b"moov", b"moof")
_SEGMENT = 0x18538067  # The element of Matroska that holds everything after the header (RFC 9559 5.1).


def check_complete(stream: BinaryIO, format: str) -> None:
    size = stream.seek(0, os.SEEK_END)
    is_whole = {"avi": _riff_is_whole, "mkv": _matroska_is_whole}.get(format, _boxes_are_whole)
    if not is_whole(stream, size):
        raise truncated("the video")
    stream.seek(0)


def _riff_is_whole(stream: BinaryIO, size: int) -> bool:
    """An AVI of over a gigabyte is several RIFF chunks. One that is still being recorded states no size."""
    at = 0
    while at + _CHUNK.size <= size:
        stream.seek(at)
        kind, length = _CHUNK.unpack(stream.read(_CHUNK.size))
        if kind != b"RIFF":  # Some cameras pad the file.
            break
        if not length or at + _CHUNK.size + length > size:
            return False
        at += _CHUNK.size + length + length % 2
    return at > 0


def _boxes_are_whole(stream: BinaryIO, size: int) -> bool:
    """MP4 and MOV need an index and the data. Some phones append bytes that are no box."""
    at, kinds = 0, []
    while at + _BOX.size <= size:
        stream.seek(at)
        length, kind = _BOX.unpack(stream.read(_BOX.size))
        if length == 1:  # The size has 64 bits.
            length = int.from_bytes(stream.read(8).ljust(8, b"\xff"))
        length = length or size - at
        if length < _BOX.size or at + length > size:
            if kind in _MEDIA_BOXES:
                return False
            break
        kinds += [kind] if kind in _MEDIA_BOXES else []
        at += length
    return b"moov" in kinds and b"mdat" in kinds and kinds[-1] != b"moof"


def _matroska_is_whole(stream: BinaryIO, size: int) -> bool:
    """A live recording leaves the size of its segment unknown, and then the elements in it are followed."""
    at, has_segment = 0, False
    while at < size:
        stream.seek(at)
        (name, name_bytes), (length, length_bytes) = _variable_integer(stream), _variable_integer(stream)
        if not name_bytes or not length_bytes:
            return False
        marker = 1 << 7 * length_bytes
        is_known = length != 2 * marker - 1  # All bits set means unknown (RFC 8794 6.2).
        at += name_bytes + length_bytes + (length - marker if is_known else 0)
        has_segment |= name == _SEGMENT
        if name == _SEGMENT and is_known:
            break
    return has_segment and at <= size


def _variable_integer(stream: BinaryIO) -> tuple[int, int]:
    """Its bits, marker included, and its length in bytes, which is 0 if it is not whole (RFC 8794 4)."""
    first = stream.read(1)
    count = 9 - int.from_bytes(first).bit_length()
    content = first + stream.read(count - 1)
    return int.from_bytes(content), count if len(content) == count <= 8 else 0
