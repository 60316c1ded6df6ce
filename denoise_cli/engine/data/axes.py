"""See any array as channels of a row of images or volumes."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.data.image import Mask

Float = TypeVar("Float", bound=np.floating)


class Stack:
    """`items` is indexed by channel, by item, and then by the item's own `dimensions` axes."""

    def __init__(
        self, image: ArrayLike, dimensions: int, mask: ArrayLike | None, spacing: Sequence[float] | None,
        channel_axis: int | None, chosen: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        """`mask` has the valid pixels, which are read, and `chosen` those that are to be changed."""
        source = real_array(image)
        planes = source[np.newaxis] if channel_axis is None else np.moveaxis(source, channel_axis, 0)
        if planes.ndim < 3:
            raise ValueError(f"an image needs two spatial axes, but this one has shape {source.shape}")
        shape = math.prod(planes.shape[1:-dimensions]), *(1, *planes.shape[1:])[-dimensions:]
        valid = _valid_pixels(planes, mask)
        self.items = planes.reshape(len(planes), *shape)
        self.spacing = checked_spacing(spacing, planes.ndim - 1, dimensions)
        self._valid = None if valid is None else valid.reshape(shape)
        self._chosen = None
        if chosen is not None:
            self._chosen = np.broadcast_to(checked_mask(chosen, planes.shape[1:]), planes.shape[1:]).reshape(
                shape
            )
        self._shape, self._channel_axis = planes.shape, channel_axis

    def __len__(self) -> int:
        return self.items.shape[1]

    def valid(self, item: int) -> Mask | None:
        return None if self._valid is None or self._valid[item].all() else self._valid[item]

    def chosen(self, item: int) -> Mask | None:
        return None if self._chosen is None or self._chosen[item].all() else self._chosen[item]

    def as_given(self, items: NDArray[Float]) -> NDArray[Float]:
        """Lay out an array shaped like `items` as the image was."""
        planes = items.reshape(self._shape)
        return planes[0] if self._channel_axis is None else np.moveaxis(planes, 0, self._channel_axis)


def real_array(image: ArrayLike) -> NDArray[np.floating]:
    """Float64 stays, so that no digits are lost. Other real types become float32."""
    array = np.asarray(image)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"pixels must be real numbers, not {array.dtype}")
    return array if array.dtype == np.float64 else array.astype(np.float32, copy=False)


def checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> Mask:
    """A mask as booleans. It may leave out leading axes of `shape`."""
    chosen = np.asarray(mask)
    if chosen.ndim < 2 or chosen.shape != shape[-chosen.ndim :]:
        raise ValueError(f"the mask has shape {chosen.shape}, but the image has {shape}")
    return np.not_equal(chosen, 0)


def _valid_pixels(planes: NDArray[np.floating], mask: ArrayLike | None) -> Mask | None:
    finite = np.isfinite(planes)
    valid = finite[0] if len(planes) == 1 else finite.all(axis=0)
    if mask is not None:
        valid &= checked_mask(mask, valid.shape)
    return None if np.all(valid) else np.asarray(valid)


def checked_spacing(spacing: Sequence[float] | None, axes: int, dimensions: int) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    steps = tuple(float(step) for step in spacing)
    if not min(axes, dimensions) <= len(steps) <= axes or not all(0 < step < np.inf for step in steps):
        raise ValueError(f"spacing must be one positive number for each spatial axis, not {steps}")
    return (steps[0], *steps)[-dimensions:]
