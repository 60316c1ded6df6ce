"""Pack real values for the page, which windows them itself. `assets/pixels.js` unpacks them.

PNG would not do: a canvas reads back 8 bits, too few for CT, and some browsers add noise to what it reads.
"""

import base64
import math
import zlib
from typing import Any

import numpy as np

from denoise_cli.report.images import Array, Plane

_LARGEST_CODE = 2**28  # So that a difference of two, with its sign, fits 32 bits.
_GREY_LEVELS, _FINEST_LEVELS = 256, 65536  # The fewest and the most steps across the window.
_STEPS_PER_DEVIATION = 6  # Rounding then adds half a per cent to the variance of what was removed.


def pack_plane(plane: Plane, window: tuple[float, float], deviation: float, *, ct: bool) -> dict[str, Any]:
    """A value is `origin + step * code`. Whole HU are exact, since CT gets other windows than this one."""
    centre, width = window
    origin, step = (
        centre,
        float(np.clip(deviation / _STEPS_PER_DEVIATION, width / _FINEST_LEVELS, width / _GREY_LEVELS)),
    )
    if ct:
        step = min(step, 1)
    sides = (side for side in (plane.before, plane.after, plane.reference) if side is not None)
    if all(np.array_equal(side, np.rint(side)) for side in sides):
        origin, step = float(round(origin)), float(max(math.floor(step), 1))
    before, after = (_codes(side, origin, step, centre - width) for side in (plane.before, plane.after))
    packed = {
        "channels": len(after),
        "origin": origin,
        "step": step,
        "after": _packed(_along_rows(after)),
        "removed": _packed(before - after),
    }
    if plane.reference is not None:
        packed["reference"] = _packed(_along_rows(_codes(plane.reference, origin, step, centre - width)))
    return packed


def pack_map(values: Array, top: float) -> str:
    """Codes from 0 to 255, for values from 0 to `top`."""
    return _packed(_along_rows(_codes(values, 0, top / 255, 0).clip(0, 255)))


def _codes(values: Array, origin: float, step: float, missing: float) -> Array:
    """Channels come first."""
    planes = np.moveaxis(np.atleast_3d(values), -1, 0).astype(float)
    planes[~np.isfinite(planes)] = missing
    return np.rint((planes - origin) / step).clip(-_LARGEST_CODE, _LARGEST_CODE).astype(np.int32)


def _along_rows(codes: Array) -> Array:
    return np.diff(codes.ravel(), prepend=np.int32(0))


def _packed(codes: Array) -> str:
    """The sign goes to the lowest bit. All low bytes come first, then as many higher ones as are needed."""
    unsigned = ((codes.ravel() << 1) ^ (codes.ravel() >> 31)).astype("<u4")
    needed = max(math.ceil(int(unsigned.max()).bit_length() / 8), 1)
    planes = unsigned.view(np.uint8).reshape(-1, 4).T[:needed]
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # Noise has no longer repeats to look for.
    return base64.b64encode(packer.compress(planes.tobytes()) + packer.flush()).decode()
