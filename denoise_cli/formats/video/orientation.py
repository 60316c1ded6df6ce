"""Between a video's display matrix and the Orientation tag by which pictures are turned upright."""

import struct
from collections.abc import Sequence

import numpy as np

from denoise_cli.formats.geometry import ORIENTATION
from denoise_cli.formats.metadata.exif import Directory, Entry

Matrix = tuple[int, ...]

# For Orientation 1 to 8: the (a, b, c, d) that show (x, y) at (a x + c y, b x + d y), as in ISO/IEC 14496-12.
_TURNS = (
    *((1, 0, 0, 1), (-1, 0, 0, 1), (-1, 0, 0, -1), (1, 0, 0, -1)),
    *((0, 1, 1, 0), (0, 1, -1, 0), (0, -1, -1, 0), (0, -1, 1, 0)),
)
_ONE = 1 << 16  # Those four are fixed-point numbers with 16 bits of fraction.
_LAST_ONE = 1 << 30  # The last column has 30.
_SHORT = 3  # TIFF's code for the tag's type.


def as_tags(matrix: Sequence[int] | None) -> Directory | None:
    """None if the video is upright, or is turned by an angle that the tag cannot state."""
    turn = matrix and tuple(int(np.sign(matrix[at])) for at in (0, 1, 3, 4))
    if turn not in _TURNS[1:]:
        return None
    return Directory("<", (Entry(ORIENTATION, _SHORT, 1, struct.pack("<H", _TURNS.index(turn) + 1)),))


def as_matrix(tags: Directory | None) -> Matrix | None:
    value = tags and tags.value(ORIENTATION)
    orientation = int.from_bytes(value, "big" if tags.order == ">" else "little") if tags and value else 1
    if not 1 < orientation <= len(_TURNS):
        return None
    a, b, c, d = (_ONE * sign for sign in _TURNS[orientation - 1])
    return a, b, 0, c, d, 0, 0, 0, _LAST_ONE
