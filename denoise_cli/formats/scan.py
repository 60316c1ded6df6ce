"""What is known of a file before its pixels are decoded (`Header`), and after (`Scan`)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from denoise_cli.formats.exif import Directory
from denoise_cli.formats.storage import Array, Storage

Format = Literal["dicom", "nifti", "png", "tiff", "jpeg", "bmp"]
Vector = tuple[float, float, float]
# Given the shape about to be decoded, raises if that is too much.
Check = Callable[[tuple[int, ...]], None]


@dataclass(frozen=True)
class Placement:
    """Where a DICOM image lies: its first pixel, and one step along each axis, in the patient's mm."""

    origin: Vector
    along_x: Vector
    along_y: Vector
    along_z: Vector


@dataclass(frozen=True)
class Membership:
    """What ties a DICOM image to others.

    Images of one volume share `series` and `contrast` (echo, time point and the like). `order` sorts
    repeats of one position as they were acquired. `interval` is the repetition time in seconds.
    `rescale` is the slope and the intercept, if one pair holds for all pixels.
    """

    series: str
    instance: str
    contrast: tuple[Any, ...]
    order: tuple[float, ...]
    interval: float | None = None
    rescale: tuple[float, float] | None = None


@dataclass(frozen=True)
class Header:
    """A file as its header describes it. It is small, can be pickled, and holds no patient name or ID.

    `shape` is (stack..., z, y, x) with no channel axis. `spacing` covers the last two or three of those
    axes. `is_volume` says that the last three are space, as against a cine, a time series or a pile of
    pages. `channels` counts colour samples as stored, alpha aside. `companions` are the other files read
    with this one: the `.img` of a pair, and sidecars. `stamp` is set if this product wrote the file.
    `labels` is set if the header says that the values name regions.
    """

    path: Path
    format: Format
    shape: tuple[int, ...]
    dtype: str
    channels: int = 1
    spacing: tuple[float, ...] | None = None
    is_volume: bool = False
    modality: str | None = None
    units: str | None = None
    stamp: str | None = None
    companions: tuple[Path, ...] = ()
    placement: Placement | None = None
    membership: Membership | None = None
    labels: bool = False

    @property
    def parts(self) -> int:
        """How many scans `read_parts` yields: one for each volume of a file of volumes, else one in all."""
        return math.prod(self.shape[:-3]) if self.is_volume else 1


@dataclass(frozen=True, eq=False)
class Scan:
    """An image in real units (HU for CT), with what is needed to write it back. Change none of its arrays.

    `pixels` is float32, or float64 where float32 would lose stored values, ordered (stack..., z, y, x),
    then a channel axis if `channel_axis` is -1. Grey stored as colour comes as grey, and alpha is left
    out. `valid` has no channel axis, and is False at pixels to leave alone; None means all are valid.
    `window` is the file's own (centre, width). `inverted` means that low values are shown white.
    `eight_bit` means that real values run from 0 to 255. `notes` are for the CSV's message.

    The fields from `stored` on are this package's own. `tint` is what a grey scan adds to get its colour
    samples back. `tags` (Exif, GPS, XMP, colour profile) pass between PNG, TIFF and JPEG, and `metadata`
    is whatever else the format's own writer carries over.
    """

    header: Header
    pixels: Array
    valid: NDArray[np.bool_] | None
    channel_axis: int | None
    eight_bit: bool
    stored: Array
    storage: Storage
    window: tuple[float, float] | None = None
    inverted: bool = False
    notes: tuple[str, ...] = ()
    tint: Array | None = None
    alpha: Array | None = None
    tags: Directory | None = None
    metadata: Any = None

    @property
    def stack(self) -> tuple[int, ...]:
        """The lengths of the axes before y and x."""
        return self.pixels.shape[: -2 if self.channel_axis is None else -3]

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self.header.spacing

    @property
    def is_volume(self) -> bool:
        return self.header.is_volume

    @property
    def modality(self) -> str | None:
        return self.header.modality


def build_scan(
    header: Header, stored: Array, storage: Storage, *, valid: Array | None = None, **fields: Any
) -> Scan:
    """Scale stored values, mark padding and missing values, and reduce grey stored as colour to grey."""
    pixels = storage.real(stored)
    colour = header.channels > 1
    masks: list[Any] = [] if valid is None else [valid]
    if storage.padding is not None:
        low, high = storage.padding
        masks.append(stored != low if low == high else (stored < low) | (stored > high))
    if storage.dtype.kind == "f":
        masks.append(np.isfinite(pixels).all(axis=-1) if colour else np.isfinite(pixels))
    valid = reduce(np.logical_and, masks) if masks else None
    tint = None
    if header.channels == 3 and all(np.array_equal(pixels[..., 0], pixels[..., other]) for other in (1, 2)):
        pixels, tint, colour = np.ascontiguousarray(pixels[..., 0]), np.zeros(3, np.float32), False
    return Scan(
        header,
        pixels,
        None if valid is None or valid.all() else valid,
        -1 if colour else None,
        _is_eight_bit(storage),
        stored,
        storage,
        tint=tint,
        **fields,
    )


def _is_eight_bit(storage: Storage) -> bool:
    if storage.table is not None:
        return storage.table.dtype == np.uint8
    if storage.dtype.kind != "u":
        return False
    return bool(np.all(storage.intercept == 0) and np.all(storage.limits[1] * storage.slope == 255))


def usable_spacing(steps: Any) -> tuple[float, ...] | None:
    """The steps as plain numbers, or None unless each is positive and finite."""
    spacing = tuple(float(step) for step in steps)
    return spacing if spacing and all(0 < step < math.inf for step in spacing) else None
