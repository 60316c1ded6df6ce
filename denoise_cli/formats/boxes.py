"""Boxes of an array that is too large to hold: a slice with step 1 for each axis."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, Protocol

import numpy as np

from denoise_cli.formats.storage import Array

Box = tuple[slice, ...]

# The samples that are copied or examined at a time: 8 MB as float64, and enough to hide the cost of a call.
SLAB_SAMPLES = 1 << 20


class Boxes(Protocol):
    """An array that gives its values a box at a time. Axes that a box leaves out are taken whole."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, at: Box, /) -> Array: ...


def bounded(at: Box, shape: Sequence[int]) -> Box:
    """With a start and a stop inside the array for every axis, as NumPy would take them."""
    if len(at) > len(shape) or any(part.step not in (None, 1) for part in at):
        raise ValueError(f"{at} is not a box of an array of shape {tuple(shape)}")
    padded = (*at, *[slice(None)] * (len(shape) - len(at)))
    ends = (part.indices(length)[:2] for part, length in zip(padded, shape, strict=True))
    return tuple(slice(start, max(start, stop)) for start, stop in ends)


def lengths(at: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in at)


def single(index: Sequence[Any]) -> Box:
    """The box that holds one place along each axis."""
    return tuple(slice(int(at), int(at) + 1) for at in index)


def overlap(first: Box, second: Box) -> Box | None:
    shared = tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )
    return shared if all(part.start < part.stop for part in shared) else None


def within(at: Box, outer: Box) -> Box:
    """The same box, counted from the corner of another."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(at, outer, strict=True))


def tiles(shape: Sequence[int], tile: Sequence[int]) -> Iterator[Box]:
    """Boxes of one size that cover an array, in C order. Those at the far edges are cut short."""
    return product(
        *(
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for length, step in zip(shape, tile, strict=True)
        )
    )


def slabs(shape: Sequence[int], samples: int = 1, unit: Sequence[int] | None = None) -> Iterator[Box]:
    """Small boxes that follow each other in a C array, each of whose elements has so many `samples`.

    With a `unit`, each is made of whole tiles of that shape, and of one at least.
    """
    tile = [min(pair) for pair in zip(unit or [1] * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        tile[axis] = min(tile[axis] * max(SLAB_SAMPLES // (samples * math.prod(tile)), 1), shape[axis])
        if tile[axis] < shape[axis]:
            break
    return tiles(shape, tile)


class Rearranged:
    """A view that shows some `axes` of an array, in that order. Its other axes must have length one."""

    def __init__(self, array: Any, axes: Sequence[int]) -> None:
        self._array, self._axes = array, tuple(axes)
        self._order = (*axes, *(axis for axis in range(len(array.shape)) if axis not in axes))
        self.shape: tuple[int, ...] = tuple(array.shape[axis] for axis in axes)
        self.dtype: np.dtype[Any] = np.dtype(array.dtype)

    def __getitem__(self, at: Box) -> Array:
        at = bounded(at, self.shape)
        return np.asarray(self._array[self._stored(at)]).transpose(self._order).reshape(lengths(at))

    def __setitem__(self, at: Box, values: Array) -> None:
        stored = self._stored(bounded(at, self.shape))
        shape = [lengths(stored)[axis] for axis in self._order]
        self._array[stored] = values.reshape(shape).transpose(np.argsort(self._order))

    def _stored(self, at: Box) -> Box:
        shown = dict(zip(self._axes, at, strict=True))
        return tuple(shown.get(axis, slice(0, 1)) for axis in range(len(self._order)))
