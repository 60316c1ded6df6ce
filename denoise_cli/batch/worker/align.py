"""Bring a mask or a reference into the array order of its image, by what their headers say of geometry."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from denoise_cli.batch.system.errors import InputError
from denoise_cli.formats import Array, Header, Scan
from denoise_cli.formats.geometry import Turn, affine_of, tagged_turn
from denoise_cli.formats.registry import FORMATS

# In voxels. Rounded headers move one by far less, and a mistake of corner for centre by a half.
_TOLERANCE = 0.1
_SLICE_TOLERANCE = 0.25  # As far as a joined series may put a slice from its true position.
# NiBabel's Nifti1Image(array, image.affine) drops the image's unit, which may be metres or micrometres.
_UNIT_FACTORS = (1, 1e3, 1e-3)

Match = tuple[Turn, tuple[slice, ...]]  # How to turn the partner's (z, y, x), and then what to take of it.


def aligned(partner: Scan, scan: Scan, role: str, *, any_slice: bool = False) -> Scan:
    """`partner` with its pixels where `scan` has them. If either has no geometry, array order pairs them.

    A slice gets its own plane of a volume. With `any_slice`, one plane serves all that are parallel to it.
    The notes of what is returned are about the pairing.
    """
    ours, theirs, partner = scan.header, partner.header, replace(partner, notes=())
    if not (ours.geometry and theirs.geometry):
        return _as_tagged(partner, scan)
    # From our (z, y, x, 1) to theirs.
    place, own, order = affine_of(theirs.geometry), affine_of(ours.geometry), [2, 1, 0, 3]
    any_slice &= theirs.spatial_ndim == 2
    for factor in _UNIT_FACTORS:
        mapping = np.linalg.solve(np.diag([factor] * 3 + [1]) @ place, own)[order[:3]][:, order]
        shape = _grid(ours)
        if any_slice:
            mapping[0], shape = 0, (1, *shape[1:])
        if match := _match(mapping, shape, _grid(theirs)):
            return _turned(partner, match, plane=any_slice or ours.spatial_ndim == 2)
    if np.array_equal(np.abs(place), np.eye(4)) and place[0, 0] == place[1, 1] and place[2, 2] == 1:
        # What a program writes when it is given an array alone.
        return replace(partner, notes=(f"its {role} has an identity affine, so array order pairs them",))
    sizes = ["x".join(map(str, each.shape[-each.spatial_ndim :])) for each in (ours, theirs)]
    how = "in another place" if sizes[0] == sizes[1] else f"of shape {sizes[1]}, not {sizes[0]}"
    raise InputError(f"its {role} {theirs.path.name} is on another grid, {how}; resample it to the image's")


def _grid(header: Header) -> tuple[int, ...]:
    return (1, *header.shape[-header.spatial_ndim :])[-3:]


def _match(mapping: Array, ours: tuple[int, ...], theirs: tuple[int, ...]) -> Match | None:
    """None unless every voxel of ours lies on one of theirs, and each of our long axes is one of theirs."""
    paired = {axis: int(np.abs(mapping[:, axis]).argmax()) for axis in range(3) if ours[axis] > 1}
    if len(set(paired.values())) < len(paired) or not np.isfinite(mapping).all():
        return None
    spare = (other for other in range(3) if other not in paired.values())
    axes = tuple(paired[axis] if axis in paired else next(spare) for axis in range(3))
    exact, taken = np.zeros((3, 4)), [slice(None)] * 3
    backwards = tuple(axis for axis, other in paired.items() if mapping[other, axis] < 0)
    for axis, other in enumerate(axes):
        if axis not in paired:
            exact[other, 3] = index = min(max(round(mapping[other, 3]), 0), theirs[other] - 1)
            taken[axis] = slice(index, index + 1)
        elif ours[axis] != theirs[other]:
            return None
        else:
            exact[other, [axis, 3]] = (-1, ours[axis] - 1) if axis in backwards else (1, 0)
    farthest = np.abs(mapping - exact) @ [*np.subtract(ours, 1), 1]
    allowed = [_TOLERANCE if axis in paired and axis else _SLICE_TOLERANCE for axis in range(3)]
    return (Turn(axes, backwards), tuple(taken)) if np.all(farthest[list(axes)] <= allowed) else None


def _turned(partner: Scan, match: Match, *, plane: bool) -> Scan:
    turn, taken = match
    first = len(partner.stack) + 2 - partner.spatial_ndim

    def turned(array: Array) -> Array:
        volume = array if partner.spatial_ndim == 3 else np.expand_dims(array, first)
        part = turn.apply(volume, first)[(slice(None),) * first + taken]
        return part.squeeze(first) if plane else part

    return _changed(partner, turned)


def _as_tagged(partner: Scan, scan: Scan) -> Scan:
    """By Orientation tags. An untagged partner is taken as stored like the image, if its shape allows."""
    ours, theirs, first = tagged_turn(scan) or Turn(), tagged_turn(partner), len(partner.stack)
    if theirs is None and partner.header.shape[-2:] != scan.header.shape[-2:]:
        theirs = Turn()
    if theirs is None or theirs == ours or FORMATS[scan.header.format].affine:
        return partner
    return _changed(partner, lambda array: ours.inverse().apply(theirs.apply(array, first), first))


def _changed(partner: Scan, change: Callable[[Array], Array]) -> Scan:
    valid = None if partner.valid is None else np.ascontiguousarray(change(partner.valid))
    return replace(partner, pixels=np.ascontiguousarray(change(partner.pixels)), valid=valid)
