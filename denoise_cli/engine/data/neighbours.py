"""The slices beside a slice."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.catalog import LONGEST_SLICE_STEP
from denoise_cli.engine.data.image import Image, Mask

# From the index of an image in a stack to at most two slices, each made by `as_neighbour`.
Neighbours = Callable[[int], Sequence[Image]]


def as_neighbour(pixels: NDArray[np.floating], valid: Mask | None = None) -> Image:
    """A slice as float32, with NaN where it holds no measurement."""
    known = np.isfinite(pixels) if valid is None else np.isfinite(pixels) & valid
    return np.ascontiguousarray(pixels if known.all() else np.where(known, pixels, np.nan), np.float32)


def within_volumes(volumes: NDArray[np.floating], valid: Mask | None = None) -> Neighbours:
    """The neighbours along the third axis from the end. Earlier axes count volumes, which never mix."""

    def beside(item: int) -> list[Image]:
        *volume, at = np.unravel_index(item, volumes.shape[:-2])
        places = [(*volume, other) for other in (at - 1, at + 1) if 0 <= other < volumes.shape[-3]]
        return [as_neighbour(volumes[place], None if valid is None else valid[place]) for place in places]

    return beside


def are_close(step: float) -> bool:
    """Whether slices this many mm apart share their anatomy. Scanners round positions to 0.01 mm."""
    return step <= LONGEST_SLICE_STEP + 0.01
