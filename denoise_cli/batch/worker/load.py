"""Read an input with its reference and its mask."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from denoise_cli.batch.model.job import Source, Task
from denoise_cli.batch.system.errors import InputError
from denoise_cli.formats import (
    MAX_PIXELS,
    FormatError,
    Header,
    Scan,
    probe,
    read,
    read_parts,
    stack_slices,
)

Mask = NDArray[np.bool_]

SPARES_COLOUR_FLOW = "pixon-diffusion"  # The method for which any colour picture is read as Doppler.


class Part(NamedTuple):
    """An image or a volume of an input, the pixels to change, and what to compare them with."""

    scan: Scan
    chosen: Mask | None
    clean: NDArray[np.floating]
    counted: Mask | None
    eight_bit: bool


def load_parts(task: Task, source: Source) -> Iterator[Part]:
    limit = task.max_pixels or MAX_PIXELS
    partners: list[Iterator[Scan | None]] = []
    ultrasound = task.command == SPARES_COLOUR_FLOW
    for scan in read_parts(Path(task.folder, source.path), limit=limit, ultrasound=ultrasound):
        partners = partners or [
            partner_parts(role, Path(task.folder, path), scan.header, limit) if path else repeat(None)
            for role, path in (("reference", source.reference), ("mask", source.mask))
        ]
        reference, mask = map(next, partners)
        chosen = chosen_pixels(scan, mask)
        del mask  # As float32 it is as large as the image.
        clean, valid = reference_pixels(reference, scan) if reference else (scan.pixels, None)
        yield Part(scan, chosen, clean, both(chosen, valid), (reference or scan).eight_bit)


def stacked(task: Task, slices: Sequence[Part], spacing: tuple[float, ...] | None) -> Part:
    """Slices as one volume, to be denoised but not written or scored."""
    scans = [replace(part.scan, valid=part.chosen) for part in slices]
    pixels, chosen = stack_slices(scans, limit=task.max_pixels or MAX_PIXELS)
    header = replace(
        scans[0].header, shape=(len(scans), *scans[0].header.shape), spacing=spacing, is_volume=True
    )
    return Part(replace(scans[0], header=header, pixels=pixels, valid=chosen), chosen, pixels, chosen, False)


def partner_parts(role: str, path: Path, header: Header, limit: int) -> Iterator[Scan]:
    """The reference or the mask for each part of an input. One mask may serve every volume of a series."""
    labels = role == "mask"
    with _blaming(role, path):
        if header.parts == 1:
            yield read(path, limit=limit, labels=labels)
            return
        own = probe(path, labels=labels)
        if own.parts == header.parts:
            yield from read_parts(path, limit=limit, labels=labels)
        elif own.shape == header.shape:
            whole = read(path, limit=limit, labels=labels)
            for index in np.ndindex(header.shape[:-3]):
                valid = None if whole.valid is None else whole.valid[index]
                yield replace(whole, pixels=whole.pixels[index], valid=valid)
        elif role == "mask" and own.parts == 1:
            yield from repeat(read(path, limit=limit, labels=labels))
        else:
            raise _other_shape(role, own, header)


def reference_pixels(reference: Scan, scan: Scan) -> tuple[NDArray[np.floating], Mask | None]:
    """The reference's pixels and valid mask, shaped like the scan's."""
    shape = spatial_shape(scan)
    if _squeezed(spatial_shape(reference)) != _squeezed(shape):
        raise _other_shape("reference", reference.header, scan.header)
    pixels = reference.pixels
    if (reference.channel_axis is None) != (scan.channel_axis is None) and (
        reference.header.channels != scan.header.channels or reference.channel_axis is not None
    ):
        raise InputError(f"only one of it and its reference {reference.header.path.name} is in colour")
    if reference.channel_axis is None and scan.channel_axis is not None:  # Grey, stored as colour.
        pixels = np.repeat(pixels[..., np.newaxis], scan.pixels.shape[-1], axis=-1)
    if pixels.size != scan.pixels.size:
        raise InputError(f"its reference {reference.header.path.name} has another number of channels")
    return pixels.reshape(scan.pixels.shape), None if reference.valid is None else reference.valid.reshape(
        shape
    )


def chosen_pixels(scan: Scan, mask: Scan | None) -> Mask | None:
    """The valid pixels that the mask, if any, leaves in."""
    if mask is None:
        return scan.valid
    chosen = np.nan_to_num(mask.pixels) != 0
    if mask.channel_axis is not None:
        chosen = chosen.any(axis=-1)
    shape = spatial_shape(scan)
    if _squeezed(chosen.shape) == _squeezed(shape):
        chosen = chosen.reshape(shape)
    elif chosen.shape != shape[-chosen.ndim :]:
        raise _other_shape("mask", mask.header, scan.header)
    return both(np.broadcast_to(chosen, shape), scan.valid)


def both(first: Mask | None, second: Mask | None) -> Mask | None:
    return first if second is None else second if first is None else first & second


def spatial_shape(scan: Scan) -> tuple[int, ...]:
    return scan.pixels.shape if scan.channel_axis is None else scan.pixels.shape[:-1]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape[:-2] if length > 1) + shape[-2:]


def _other_shape(role: str, other: Header, header: Header) -> InputError:
    theirs, ours = ("x".join(map(str, each.shape)) for each in (other, header))
    return InputError(
        f"its shape is {ours}, but its {role} {other.path.name} has shape {theirs}; give one that matches"
    )


@contextmanager
def _blaming(role: str, path: Path) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise InputError(f"its {role} {path.name}: {error}") from error
