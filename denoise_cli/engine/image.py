"""The two forms that pixels take: an `Image` as it was read, and a `Block` as a method filters it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from denoise_cli.engine.arrays import Array, Floats, Mask, checked_mask, real_array
from denoise_cli.engine.catalog import PLANE, Role
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

MEASURED_LEVELS = 4  # The wavelet levels in which the noise of a plane is measured.


class Sampled(NamedTuple):
    """The shape of a volume, and along each axis where the blocks that were taken from it start."""

    shape: tuple[int, ...]
    starts: Sequence[range]


@dataclass(frozen=True, eq=False)
class Image:
    """Real values of any number of axes, with what is known about them.

    pixels: colour channels first, even if there is only one, and then one axis for each role in `axes`.
    valid: the pixels that hold a measurement. The others, and any that are not finite, are never read.
    mask: the pixels that are to be changed. Neither mask has a channel axis, and None stands for all.
    spacing: the distance between pixels along the last axes.
    modality: DICOM's code, such as "CT".
    quantity: what the file says that the values measure, such as `catalog.PHASE`.
    channel_axis: where the array that this was made from had its colour axis.
    adjacent: for one slice or frame of a sequence, those beside it, in order. So many come `earlier`, and
        they lie `along` space or time.
    pattern: the offsets that its sensor adds to every frame, if they are known.
    sigma_map, phase: the noise's deviation and an MR magnitude's phase in radians, if the user gave them.
        Like the masks, they have no channel axis.
    sampled: if it is blocks of a larger volume, side by side, where they came from.
    """

    pixels: Floats
    axes: tuple[Role, ...]
    valid: Mask | None = None
    mask: Mask | None = None
    spacing: tuple[float, ...] | None = None
    modality: str | None = None
    quantity: str | None = None
    channel_axis: int | None = None
    adjacent: tuple["Image", ...] = ()
    earlier: int = 0
    along: Role = "space"
    pattern: Array | None = None
    sigma_map: Array | None = None
    phase: Array | None = None
    sampled: Sampled | None = None

    @classmethod
    def of(
        cls, array: ArrayLike, axes: Sequence[Role] = PLANE, *, channel_axis: int | None = None,
        valid: ArrayLike | None = None, mask: ArrayLike | None = None, **known: Any,
    ) -> Self:  # fmt: skip
        """`axes` and the masks may leave out leading axes. An axis without a role is a plain stack."""
        source = real_array(array)
        pixels = source[np.newaxis] if channel_axis is None else np.moveaxis(source, channel_axis, 0)
        shape = pixels.shape[1:]
        if len(shape) < 2:
            raise ValueError(f"an image needs two spatial axes, but this one has shape {source.shape}")
        roles: list[Role] = ["stack" for _ in shape]
        roles += axes
        valid, mask = (
            None if m is None else np.broadcast_to(checked_mask(m, shape), shape) for m in (valid, mask)
        )
        return cls(pixels, tuple(roles[-len(shape) :]), valid, mask, channel_axis=channel_axis, **known)

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the colour channels."""
        return self.pixels.shape[1:]

    def part(self, at: tuple[Any, ...], **changes: Any) -> Self:
        """The pixels at an index into `shape`, with their masks."""
        valid, mask = (None if m is None or m[at].all() else m[at] for m in (self.valid, self.mask))
        return self.rearranged(itemgetter(at), pixels=self.pixels[:, *at], valid=valid, mask=mask, **changes)

    def rearranged(self, change: Callable[[np.ndarray], np.ndarray], **changes: Any) -> Self:
        """With each of the masks and maps changed alike. The `changes` must include the pixels."""
        maps = {name: getattr(self, name) for name in ("valid", "mask", "sigma_map", "phase")}
        changed: dict[str, Any] = {name: change(own) for name, own in maps.items() if own is not None}
        return replace(self, **changed | changes)

    def channels_as_stack(self) -> Self:
        """The same values as a grey image with one more axis. It is not searched for a colour mosaic."""
        return self.rearranged(
            lambda own: np.broadcast_to(own, self.pixels.shape),
            pixels=self.pixels[np.newaxis], axes=("stack", *self.axes), channel_axis=0,
        )  # fmt: skip

    def channels_first(self, values: np.ndarray) -> Any:
        """The reverse of `as_given`."""
        return values[np.newaxis] if self.channel_axis is None else np.moveaxis(values, self.channel_axis, 0)

    def as_given(self, values: np.ndarray) -> Any:
        """Lay out an array that is shaped like `pixels` as the original array was."""
        return values[0] if self.channel_axis is None else np.moveaxis(values, 0, self.channel_axis)


@dataclass(frozen=True, eq=False)
class LazyImage(Image):
    """An image that stays in its file. Its `pixels` give only the shape and the type, and `part` reads.

    `read` takes a box with a slice for each axis.
    """

    read: Callable[[tuple[slice, ...]], Image] = field(kw_only=True)

    def part(self, at: tuple[Any, ...], **changes: Any) -> Any:
        given = [side for side in at if side is not np.newaxis]
        if Ellipsis in given:
            place = given.index(Ellipsis)
            given[place : place + 1] = [slice(None)] * (len(self.shape) - len(given) + 1)
        given += [slice(None)] * (len(self.shape) - len(given))
        box = tuple(
            slice(*side.indices(length)[:2]) if isinstance(side, slice) else slice(side, side + 1)
            for side, length in zip(given, self.shape, strict=True)
        )
        within = tuple(
            slice(None, None, side.step) if isinstance(side, slice) else 0 if isinstance(side, int) else side
            for side in at
        )
        known = {"axes": self.axes, "spacing": self.spacing, "pattern": self.pattern}
        return self.read(box).part(within, **known | changes)


@dataclass(frozen=True, eq=False)
class Block:
    """One grey plane, volume or series of volumes.

    pixels: finite, C-contiguous and never written to. Where `valid` is False they hold the mean of nearby
        valid pixels, and stay out of every estimate. The volumes of a series share one `valid`.
    neighbours: the slices or frames beside it, in order, with NaN where they are not valid. So many of them
        come `earlier` than it.
    predicted: for a colour difference, the wavelet coefficients that the denoised luminance predicts.
    peaks: where a periodic pattern lies in its spectrum, as `stages/artefacts/patterns.py` finds it.
    sampled: as in `Image`.
    """

    pixels: Array
    valid: Mask | None = None
    spacing: tuple[float, ...] | None = None
    modality: str | None = None
    quantity: str | None = None
    neighbours: tuple[Array, ...] = ()
    predicted: Sequence[Array] = ()
    levels: int = MEASURED_LEVELS
    transform: str = "builtin"
    peaks: Array | None = None
    earlier: int = 0
    sampled: Sampled | None = None

    @cached_property
    def extremes(self) -> tuple[np.float32, np.float32]:
        return self.pixels.min(), self.pixels.max()

    @cached_property
    def pyramid(self) -> Pyramid:
        """A plane's wavelet transform. The noise estimate and the method share it."""
        return dual_tree.forward(self.pixels, max(self.levels, MEASURED_LEVELS), self.transform)

    def take_pyramid(self) -> Pyramid:
        """The transform, for the caller to overwrite. The block forgets it."""
        pyramid = self.pyramid
        del vars(self)["pyramid"]
        return pyramid

    def with_pyramid(self, pyramid: Pyramid, **changes: Any) -> Self:
        """A copy whose transform is known already."""
        block = replace(self, **changes)
        vars(block)["pyramid"] = pyramid
        return block

    def with_neighbours(self, neighbours: Sequence[Array], earlier: int) -> Self:
        changes: dict[str, Any] = {"neighbours": tuple(neighbours), "earlier": earlier}
        known = vars(self).get("pyramid")
        return self.with_pyramid(known, **changes) if known else replace(self, **changes)

    def inside(self, image: Array) -> Array:
        """The values of a same-shaped image at the valid pixels."""
        return image if self.valid is None else image[self.valid]

    def resolves(self, sigma: float) -> bool:
        """Whether noise of this deviation is more than float32 rounding of the pixels."""
        return sigma > 2e-7 * float(max(-self.extremes[0], self.extremes[1]))
