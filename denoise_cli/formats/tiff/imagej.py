"""What gives the values of an ImageJ file their meaning: its calibration, and not its lookup table."""

import math
import re
from typing import Any

import numpy as np

from denoise_cli.formats.storage import Array

_STRAIGHT_LINE = 0  # ImageJ's code for the function c0 + c1 x.
# A lookup table is made of ramps or plateaus: most second differences are within rounding, in 255 levels.
_RAMP = 2
# The colours of an indexed picture vary between neighbours by less than this fraction of what its indices do.
_SMOOTHER = 0.7
_LARGEST_PROBED = 2**24  # Pixels, for the page that is decoded to judge an irregular table.


def calibration(stated: dict[str, Any]) -> tuple[float, float] | None:
    """The slope and intercept of a linear calibration, which is also how ImageJ stores signed 16 bits."""
    slope, intercept = stated.get("c1"), stated.get("c0")
    if stated.get("cf") != _STRAIGHT_LINE or not isinstance(slope, int | float):
        return None
    if not isinstance(intercept, int | float) or not slope or not math.isfinite(slope + intercept):
        return None
    return float(slope), float(intercept)


def uncalibrated(description: str) -> str:
    """Without the calibration and the display range, which both apply to the source's stored values."""
    return re.sub(r"(?m)^(cf|c\d|zeroclip|min|max)=.*\n?", "", description)


def is_display_table(page: Any, palette: Array) -> bool:
    """Whether a palette only displays measurements. ImageJ's "8-bit Color" has indices with no order."""
    used = palette[: np.flatnonzero((palette != palette[-1]).any(axis=1)).max(initial=0) + 2].astype(int)
    if len(used) > 2 and np.median(abs(np.diff(used, 2, axis=0)).max(axis=1)) <= _RAMP:
        return True
    if page.size > _LARGEST_PROBED:
        return False
    indices = page.asarray(maxworkers=1).ravel()
    return _roughness(palette.take(indices, 0, mode="clip")) >= _SMOOTHER * _roughness(indices)


def _roughness(values: Array) -> float:
    """The energy of the differences between neighbours, relative to that of the values."""
    values = values.astype(np.float32)
    energy = float(np.square(values - values.mean(axis=0)).sum())
    return float(np.square(np.diff(values, axis=0)).sum()) / energy if energy else math.inf
