"""Cut planes from an image and its result, and encode them as small PNGs with the same window."""

import base64
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray

Array = NDArray[Any]
Index = tuple[Any, ...]

LONGEST_SIDE = 800  # Pixels kept along a side: more show more of a large image, and make a heavier page.
_CLIPPED_PERCENT = 0.3  # At each end of a measured window: more ignores more hot pixels, and clips more.
_RESIDUAL_DEVIATIONS = 3  # Sigmas from grey to white: fewer shows fainter structure, more clips less.


@dataclass(frozen=True)
class DisplayOptions:
    """How to show arrays ordered (stack..., z, y, x), with channels last if `colour`.

    `window` is a centre and a width, measured if None. `y_up` puts the first row at the bottom. `sigma`
    sets the residual's scale, which is measured if it is 0.
    """

    window: tuple[float, float] | None = None
    inverted: bool = False
    spacing: tuple[float, ...] | None = None
    volume: bool = False
    colour: bool = False
    y_up: bool = False
    units: str = ""
    sigma: float = 0


@dataclass(frozen=True)
class View:
    """One plane. The pictures are data URIs, and `aspect` is its true width over its height."""

    caption: str
    aspect: float
    before: str
    after: str
    residual: str
    window: str
    residual_range: str

    @property
    def size_bytes(self) -> int:
        return len(self.before) + len(self.after) + len(self.residual)


def views(before: Array, after: Array, valid: Array | None, display: DisplayOptions) -> list[View]:
    """The middle frame, or three planes through a volume, all in one window. `valid` has no channels."""
    shape = before.shape[: before.ndim - display.colour]
    valid = np.broadcast_to(True if valid is None else valid, shape)
    planes = list(_planes(shape, display))
    cuts = [(before[index].astype(float), after[index].astype(float), valid[index]) for _, _, index in planes]
    low, high = _bounds(np.concatenate([old[inside].ravel() for old, _, inside in cuts]), display.window)
    removed = np.concatenate([(old - new)[inside].ravel() for old, new, inside in cuts])
    residual_range = _RESIDUAL_DEVIATIONS * (display.sigma or _deviation(removed))
    units = f" {display.units}" if display.units else ""
    window = f"{low:.5g} to {high:.5g}{units}"
    black, white = (high, low) if display.inverted else (low, high)
    towards_white = -residual_range if display.inverted else residual_range
    return [
        View(
            caption,
            aspect,
            _png(old, black, white),
            _png(new, black, white),
            _png(np.nan_to_num(old - new), -towards_white, towards_white),
            window,
            f"±{residual_range:.3g}{units}",
        )
        for (caption, aspect, _), (old, new, _) in zip(planes, cuts, strict=True)
    ]


def _planes(shape: tuple[int, ...], display: DisplayOptions) -> Iterator[tuple[str, float, Index]]:
    """Each plane's caption, aspect and index."""
    steps = (*[1.0] * len(shape), *(display.spacing or ()))[-len(shape) :]
    x, y, z = range(len(shape) - 1, len(shape) - 4, -1)

    def plane(caption: str, down: int, across: int, *, whole: bool = True) -> tuple[str, float, Index]:
        index: list[Any] = [size // 2 for size in shape]
        lengths = []
        for axis in (down, across):
            kept = range(shape[axis])
            if not whole:
                kept = kept[max(len(kept) - LONGEST_SIDE, 0) // 2 :][:LONGEST_SIDE]
            lengths.append(len(kept) * steps[axis])
            # Pixels are skipped, since averaging them would hide the noise.
            kept = kept[:: math.ceil(len(kept) / LONGEST_SIDE)]
            if axis == down and (axis == z or display.y_up):
                kept = kept[::-1]
            index[axis] = slice(kept.start, kept.stop if kept.stop >= 0 else None, kept.step)
        return caption, lengths[1] / lengths[0], tuple(index)

    def place(name: str, axis: int) -> str:
        return f"{name} {shape[axis] // 2 + 1} of {shape[axis]}"

    volume = display.volume and len(shape) > 2 and shape[z] > 1
    yield plane(place("Slice" if volume else "Frame", z) if len(shape) > 2 and shape[z] > 1 else "", y, x)
    if volume:
        yield plane(place("Through the slices, at row", y), z, x)
        yield plane(place("Through the slices, at column", x), z, y)
    elif max(shape[-2:]) > LONGEST_SIDE:
        yield plane("The middle, with every pixel", y, x, whole=False)


def _bounds(values: Array, window: tuple[float, float] | None) -> tuple[float, float]:
    if window:
        return window[0] - window[1] / 2, window[0] + window[1] / 2
    values = values[np.isfinite(values)]
    if not values.size:
        return 0, 1
    low, high = np.percentile(values, [_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT])
    if low == high:
        low, high = values.min(), values.max()
    return (low, high) if low < high else (low - max(abs(low), 1), low + max(abs(low), 1))


def _deviation(removed: Array) -> float:
    """Sigma from the mean absolute value of the changed pixels; unchanged background does not count."""
    sizes = abs(removed[np.isfinite(removed) & (removed != 0)])
    return math.sqrt(math.pi / 2) * float(sizes.mean()) if sizes.size else 1.0


def _png(plane: Array, black: float, white: float) -> str:
    levels = np.rint(np.nan_to_num((plane - black) / (white - black)).clip(0, 1) * 255).astype(np.uint8)
    if levels.ndim == 3 and levels.shape[-1] != 3:
        levels = levels[..., 0]
    file = io.BytesIO()
    PIL.Image.fromarray(levels).save(file, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
