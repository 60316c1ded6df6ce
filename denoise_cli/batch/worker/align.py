"""Bring a mask or a reference into the array order of its image, by what their headers say of geometry."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from denoise_cli.batch.system.errors import InputError
from denoise_cli.formats import Array, Box, FormatError, Header, Regions, Scan
from denoise_cli.formats.boxes import bounded, lengths
from denoise_cli.formats.geometry import Turn, affine_of, orientation_of, stated_turn
from denoise_cli.formats.registry import FORMATS

# In voxels. Rounded headers move one by far less, and a mistake of corner for centre by a half.
_TOLERANCE = 0.1
_SLICE_TOLERANCE = 0.25  # As far as a joined series may put a slice from its true position.
# NiBabel's Nifti1Image(array, image.affine) drops the image's unit, which may be metres or micrometres.
_UNIT_FACTORS = (1, 1e3, 1e-3)

Match = tuple[Turn, tuple[slice, ...]]  # How to turn the partner's (z, y, x), and then what to take of it.
Change = Callable[[Array], Array]  # It gives a view.


class _Pairing(NamedTuple):
    """`whole` brings a partner's array into the image's order, and `part` a box that was cut from it."""

    whole: Change | None = None
    part: Change | None = None
    notes: tuple[str, ...] = ()


def aligned(partner: Scan, scan: Scan, role: str, *, any_slice: bool = False) -> Scan:
    """`partner` with its pixels where `scan` has them. If either has no geometry, array order pairs them.

    A slice gets its own plane of a volume. With `any_slice`, one plane serves all that are parallel to it.
    The notes of what is returned are about the pairing.
    """
    ours, theirs = (replace(each.header, orientation=orientation_of(each.tags)) for each in (scan, partner))
    pairing = _pairing(ours, theirs, len(partner.stack), role, any_slice)
    return replace(_changed(partner, pairing.whole), notes=pairing.notes)


def aligned_regions(
    partner: Regions, header: Header, role: str, *, any_slice: bool | None = None
) -> Callable[[Box], Scan]:
    """A function that gives the part of a mask or a reference under a box of the image, as `aligned` would.

    A mask with fewer axes than the image is cut by the box's last ones. `any_slice` holds for a mask unless
    it is given. Raises `InputError` at once if the two do not fit.
    """
    theirs, is_mask = partner.header, role in ("mask", "sigma map")
    pairing = _pairing(
        header, theirs, len(theirs.shape) - 2, role, is_mask if any_slice is None else any_slice
    )
    # Each pixel's index along each of the partner's axes, in the image's order. These views take no memory.
    places = [np.broadcast_to(along, theirs.shape) for along in np.indices(theirs.shape, sparse=True)]
    places = [pairing.whole(along) for along in places] if pairing.whole else places
    own, wanted = (_long_axes(shape) for shape in (places[0].shape, header.shape))
    complete = len(own) == len(wanted)
    wanted = wanted[-len(own) :] if is_mask else wanted
    if [places[0].shape[axis] for axis in own] != [header.shape[axis] for axis in wanted]:
        raise other_shape(role, theirs, header)

    def read(at: Box) -> Scan:
        at = bounded(at, header.shape)
        cuts = {axis: at[other] for axis, other in zip(own, wanted, strict=True)}
        cut = tuple(cuts.get(axis, slice(None)) for axis in range(places[0].ndim))
        ends = [sorted(int(along[cut][(end,) * along.ndim]) for end in (0, -1)) for along in places]
        with naming_partner(role, theirs.path):
            scan = _changed(partner.read(tuple(slice(low, high + 1) for low, high in ends)), pairing.part)
        shape = lengths(at if complete else at[wanted[0] :])
        pixels = scan.pixels.reshape(shape if scan.channel_axis is None else (*shape, -1))
        valid = None if scan.valid is None else scan.valid.reshape(shape)
        return replace(scan, pixels=pixels, valid=valid, notes=pairing.notes)

    return read


def other_shape(role: str, other: Header, header: Header) -> InputError:
    theirs, ours = ("x".join(map(str, each.shape)) for each in (other, header))
    return InputError(
        f"its shape is {ours}, but its {role} {other.path.name} has shape {theirs}; give one that matches"
    )


@contextmanager
def naming_partner(role: str, path: Path) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise InputError(f"its {role} {path.name}: {error}") from error


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    """The rows, the columns, and the axes before them that are longer than one."""
    return [axis for axis, length in enumerate(shape) if length > 1 or axis >= len(shape) - 2]


def _pairing(ours: Header, theirs: Header, stack: int, role: str, any_slice: bool) -> _Pairing:
    """The partner's arrays have `stack` axes before their rows."""
    if not (ours.geometry and theirs.geometry):
        return _as_tagged(ours, theirs, stack)
    # From our (z, y, x, 1) to theirs.
    place, own, order = affine_of(theirs.geometry), affine_of(ours.geometry), [2, 1, 0, 3]
    any_slice &= theirs.spatial_ndim == 2
    for factor in _UNIT_FACTORS:
        mapping = np.linalg.solve(np.diag([factor] * 3 + [1]) @ place, own)[order[:3]][:, order]
        shape = _grid(ours)
        if any_slice:
            mapping[0], shape = 0, (1, *shape[1:])
        if match := _match(mapping, shape, _grid(theirs)):
            turned = partial(_turned, theirs, stack, any_slice or ours.spatial_ndim == 2, match[0])
            return _Pairing(partial(turned, match[1]), partial(turned, ()))
    if np.array_equal(np.abs(place), np.eye(4)) and place[0, 0] == place[1, 1] and place[2, 2] == 1:
        # What a program writes when it is given an array alone.
        return _Pairing(notes=(f"its {role} has an identity affine, so array order pairs them",))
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


def _turned(theirs: Header, stack: int, plane: bool, turn: Turn, taken: Box, array: Array) -> Array:
    first = stack + 2 - theirs.spatial_ndim
    volume = array if theirs.spatial_ndim == 3 else np.expand_dims(array, first)
    part = turn.apply(volume, first)[(slice(None),) * first + taken]
    return part.squeeze(first) if plane else part


def _as_tagged(image: Header, partner: Header, stack: int) -> _Pairing:
    """By Orientation tags. An untagged partner is taken as stored like the image, if its shape allows."""
    ours = stated_turn(image.format, image.orientation) or Turn()
    theirs = stated_turn(partner.format, partner.orientation)
    if theirs is None and partner.shape[-2:] != image.shape[-2:]:
        theirs = Turn()
    if theirs is None or theirs == ours or FORMATS[image.format].affine:
        return _Pairing()

    def turned(array: Array) -> Array:
        return ours.inverse().apply(theirs.apply(array, stack), stack)

    return _Pairing(turned, turned)


def _changed(partner: Scan, change: Change | None) -> Scan:
    if change is None:
        return partner
    valid = None if partner.valid is None else np.ascontiguousarray(change(partner.valid))
    return replace(partner, pixels=np.ascontiguousarray(change(partner.pixels)), valid=valid)
