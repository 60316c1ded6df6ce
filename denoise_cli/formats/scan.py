"""What is known of a file before its pixels are decoded (`Header`), and after (`Scan`)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from denoise_cli.formats.axes import PLANE, Acquisition, Axis, Gradient, Order
from denoise_cli.formats.metadata.exif import Directory
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.storage import Array, Storage

Vector = tuple[float, float, float]
# Given the shape about to be decoded, raises if it is over the size limit.
SizeCheck = Callable[[tuple[int, ...]], None]
# What a file may hold in place of a scan.
LABELS, WARP, VECTORS, STATISTIC = "a label map", "a warp", "a field of vectors or tensors", "a statistic map"


@dataclass(frozen=True)
class Geometry:
    """The first voxel's centre and one step along each axis, in mm in DICOM's patient space (LPS)."""

    origin: Vector
    along_x: Vector
    along_y: Vector
    along_z: Vector


@dataclass(frozen=True)
class SeriesInfo:
    """What relates a DICOM image to the others of its series.

    Images of one volume share `key`, a digest of the series' identity, and `contrast` (echo, time point
    and the like). `order` sorts repeats of one position as they were acquired. `rescale` is the
    slope and the intercept, if one pair holds for all pixels. `protocol` is the contrast agent, the kernel
    and the voltage, which tell overlapping acquisitions apart. `thickness` is 0 if it is not stated.
    """

    key: str
    instance: str
    contrast: tuple[Any, ...]
    order: Order
    acquisition: Acquisition
    rescale: tuple[float, float] | None = None
    protocol: tuple[str, ...] = ()
    thickness: float = 0.0


@dataclass(frozen=True)
class Header:
    """A file as its header describes it. It is small, can be pickled, and holds no patient name or ID.

    `format` is a key of `FORMATS`. `shape` is (others..., [z,] y, x), without the colour samples, and
    `axes` gives the role of each. `spacing` covers the last two or three. `channels` counts colour samples
    as stored, alpha aside. `data_file` is the `.img` of a pair. `stamp` is set if this product wrote the
    file. `content` is set if the header says that it holds something other than a scan, such as `LABELS`.
    `time_step` is the seconds between time points, or the repetition time. `gradients` has the diffusion
    weighting of each volume in order, where the header gives it. `stated_axes` holds the letters of
    `--axes`, if those gave the roles.

    `streamed` says that the file can be read by boxes, and `unpacked_bytes` how much must be unpacked for
    that. `orientation` is the Orientation tag of a TIFF, or of any picture that is open as `Regions`.
    """

    path: Path
    format: str
    shape: tuple[int, ...]
    dtype: str
    channels: int = 1
    spacing: tuple[float, ...] | None = None
    axes: tuple[Axis, ...] = PLANE
    modality: str | None = None
    units: str | None = None
    stamp: str | None = None
    data_file: Path | None = None
    sidecars: tuple[Path, ...] = ()
    geometry: Geometry | None = None
    series: SeriesInfo | None = None
    content: str | None = None
    time_step: float | None = None
    gradients: tuple[Gradient, ...] = ()
    stated_axes: str | None = None
    streamed: bool = field(default=False, compare=False)
    unpacked_bytes: int = field(default=0, compare=False)
    orientation: int | None = field(default=None, compare=False)

    @property
    def spatial_ndim(self) -> int:
        """3 for volumes and 2 for images. The spatial axes are always the last of `shape`."""
        return self.axes.count("space")

    @property
    def parts(self) -> int:
        """How many scans `read_parts` yields: one for each volume of a file of volumes, else one in all."""
        return math.prod(self.shape[:-3]) if self.spatial_ndim == 3 else 1

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that is read for this image, `path` first."""
        return (self.path, *([self.data_file] if self.data_file else []), *self.sidecars)

    @property
    def is_complex(self) -> bool:
        """Whether its two channels are the real and the imaginary part."""
        return self.dtype.startswith("complex")

    @property
    def is_slice(self) -> bool:
        """Whether it is one 2-D image of a series, which may form a volume with other files."""
        return self.series is not None and len(self.shape) == 2

    @property
    def is_tomographic(self) -> bool:
        """Whether it holds volumes, or is one slice in a format that is made for them."""
        return self.spatial_ndim == 3 or FORMATS[self.format].affine

    @property
    def y_up(self) -> bool:
        """Whether the first row is displayed at the bottom."""
        if self.geometry and FORMATS[self.format].affine:
            left, back, up = self.geometry.along_y
            return max(-left, -back, up, key=abs) > 0
        return FORMATS[self.format].y_up


@dataclass(frozen=True, eq=False)
class Scan:
    """An image in real units (HU for CT), with what is needed to write it back. Change none of its arrays.

    `pixels` is float32, or float64 where float32 would lose stored values, ordered (stack..., z, y, x),
    then a channel axis if `channel_axis` is -1. Grey stored as colour comes as grey, and alpha is left
    out. `valid` has no channel axis, and is False at pixels to leave alone; None means all are valid.
    `window` is the file's own (centre, width). `inverted` means that low values are shown white.
    `eight_bit` means that real values run from 0 to 255. `notes` are for the CSV's message.
    `quantity` is what the file says its values measure, such as `catalog.PHASE`.

    The fields from `stored` on are for the writers. `tint` is the colour samples minus the grey
    value, where colour is read as grey. `tags` (Exif, GPS, XMP, colour profile) pass between PNG, TIFF
    and JPEG, and `metadata` is whatever else the format's own writer carries over. `whole` is the image in
    memory that this is a box of.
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
    quantity: str | None = None
    tint: Array | None = None
    alpha: Array | None = None
    tags: Directory | None = None
    metadata: Any = None
    whole: "Scan | None" = None

    @property
    def stack(self) -> tuple[int, ...]:
        """The lengths of the axes before y and x."""
        return self.pixels.shape[: -2 if self.channel_axis is None else -3]

    @property
    def spacing(self) -> tuple[float, ...] | None:
        return self.header.spacing

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The role of each axis of `pixels`. One part of a file lacks the header's leading axes."""
        axes = self.header.axes[-2 - len(self.stack) :]
        return axes if self.channel_axis is None else (*axes, "channel")

    @property
    def spatial_ndim(self) -> int:
        return self.header.spatial_ndim

    @property
    def modality(self) -> str | None:
        return self.header.modality

    def cut(self, at: tuple[int | slice, ...]) -> "Scan":
        """A part of it, by an index into the first axes. The arrays are views."""
        storage = self.storage
        factors: dict[str, Any] = {
            name: np.broadcast_to(factor, self.stored.shape)[at]
            for name, factor in (("slope", storage.slope), ("intercept", storage.intercept))
            if np.ndim(factor)
        }
        return replace(
            self,
            storage=replace(storage, **factors) if factors else storage,
            pixels=self.pixels[at],
            stored=self.stored[at],
            valid=None if self.valid is None else self.valid[at],
            alpha=None if self.alpha is None else self.alpha[at],
            tint=self.tint if self.tint is None or self.tint.ndim == 1 else self.tint[at],
        )


def build_scan(
    header: Header,
    stored: Array,
    storage: Storage,
    *,
    valid: Array | None = None,
    alpha: Array | None = None,
    **fields: Any,
) -> Scan:
    """Scale stored values, mark the pixels that are not data, and reduce grey stored as colour to grey."""
    pixels = storage.real(stored)
    colour = header.channels > 1
    masks: list[Any] = [] if valid is None else [valid]
    if alpha is not None:
        masks.append(alpha != 0)
    if storage.padding is not None:
        low, high = storage.padding
        data = stored != low if low == high else (stored < low) | (stored > high)
        masks.append(data.all(axis=-1) if colour and storage.table is None else data)
    if storage.dtype.kind == "f":
        masks.append(np.isfinite(pixels).all(axis=-1) if colour else np.isfinite(pixels))
    valid = reduce(np.logical_and, masks) if masks else None
    tint, where = None, True if valid is None else valid
    equal = (np.all(pixels[..., 0] == pixels[..., at], where=where) for at in (1, 2))
    if header.channels == 3 and (storage.survey.grey if storage.survey else all(equal)):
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
        alpha=alpha,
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
