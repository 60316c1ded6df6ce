"""Whether slices lie so that each can be denoised with its neighbours. Each function gives a note if not."""

import math
from collections.abc import Sequence
from itertools import pairwise

from denoise_cli.engine.catalog import SLICE_BY_SLICE, are_close
from denoise_cli.formats import Header, Scan
from denoise_cli.formats.geometry import cross, dot, step_between, unit
from denoise_cli.formats.scan import Geometry, Vector

# Some scanners round positions to 0.1 mm. Steps may differ by that, and by this share of the shortest.
_ROUNDING, _UNEVEN = 0.1, 0.05
_MOST_TILT = 0.5  # In degrees; less comes from rounded positions.


def series_obstacle(slices: Sequence[Header]) -> str | None:
    """For two or more files of one slice each, in order along their normal."""
    geometries = [header.geometry for header in slices if header.geometry]
    normal = _normal(geometries[0])
    steps = [abs(dot(step_between(a.origin, b.origin), normal)) for a, b in pairwise(geometries)]
    if max(steps) - min(steps) > _ROUNDING + _UNEVEN * min(steps):
        return (
            f"{SLICE_BY_SLICE}: the slices are unevenly spaced, {min(steps):.3g} to {max(steps):.3g} mm apart"
        )
    axis = step_between(geometries[0].origin, geometries[-1].origin)
    return _too_far(sum(steps) / len(steps)) or _tilted(normal, axis)


def file_obstacle(scan: Scan, stack: tuple[int, ...]) -> str | None:
    """For a file that holds several slices, or might have. `stack` has its lengths before y and x."""
    header = scan.header
    if scan.channel_axis is not None or stack[-1:] in ((), (1,)):
        return None
    if scan.spatial_ndim == 2:
        is_ct_stack = scan.modality == "CT" and scan.axes[-3] == "stack"
        return (
            f"{SLICE_BY_SLICE}: its frames are not the evenly spaced slices of a volume"
            if is_ct_stack
            else None
        )
    geometry, spacing = header.geometry, header.spacing
    too_far = _too_far(spacing[-3]) if spacing and len(spacing) >= 3 else None
    return too_far or (_tilted(_normal(geometry), geometry.along_z) if geometry else None)


def _normal(geometry: Geometry) -> Vector:
    return cross(unit(geometry.along_x), unit(geometry.along_y))


def _too_far(step: float) -> str | None:
    return None if are_close(step) else f"{SLICE_BY_SLICE}: the slices are {step:.3g} mm apart"


def _tilted(normal: Vector, axis: Vector) -> str | None:
    tilt = math.degrees(math.atan2(math.hypot(*cross(normal, axis)), abs(dot(normal, axis))))
    return f"{SLICE_BY_SLICE}: the slices are tilted by {tilt:.1f} degrees" if tilt > _MOST_TILT else None
