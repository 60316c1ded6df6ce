"""Kingsbury's 2-D dual-tree complex wavelet transform, for images of any size."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.simd import aligned
from denoise_cli.engine.transforms.dtcwt import filter_bank, first_level
from denoise_cli.engine.transforms.dtcwt.level import Split, analyse, band_shape, synthesise

DIAGONALS = [1, 4]


@cache
def _keep_freed_memory() -> None:
    """Free one large untouched block, once.

    glibc returns freed memory to the system when it exceeds twice the largest block freed so far (see
    M_MMAP_THRESHOLD in mallopt(3)). Faulting it in again would cost each image as much as its transform.
    """
    np.empty(30 << 20, np.uint8)


@dataclass
class Pyramid:
    """`levels[0]` is the finest; each is indexed by orientation, real or imaginary part, row and column."""

    levels: list[Array]
    low: Array
    shape: tuple[int, ...]
    transform: str = "builtin"


def forward(image: Array, depth: int, transform: str = "builtin") -> Pyramid:
    if transform == "dtcwt":
        from denoise_cli.engine.transforms.dtcwt import reference_backend

        return Pyramid(*reference_backend.forward(image, depth), image.shape, transform)
    _keep_freed_memory()
    stages = [filter_bank.analysis(level == 0) for level in range(depth)]
    shapes = [band_shape(image.shape, stages[0])]
    for stage in stages[1:]:
        shapes.append(band_shape((2 * shapes[-1][0], 2 * shapes[-1][1]), stage))
    # One block for all levels: the allocator then reuses it for the next image, and no page faults recur.
    free = aligned(12 * sum(height * width for height, width in shapes), fill=None)
    low = Split(np.ascontiguousarray(image, np.float32), 1)
    levels = []
    for stage, (height, width) in zip(stages, shapes, strict=True):
        levels.append(free[: 12 * height * width].reshape(6, 2, height, width))
        free = free[12 * height * width :]
        fast = len(levels) == 1 and image.shape[1] >= first_level.LEAST_WIDTH
        low = first_level.analyse(low.rows, levels[0]) if fast else analyse(low, stage, levels[-1])
    return Pyramid(levels, low.rows.take(low.columns, axis=1), image.shape)


def inverse(pyramid: Pyramid) -> Array:
    if pyramid.transform == "dtcwt":
        from denoise_cli.engine.transforms.dtcwt import reference_backend

        return reference_backend.inverse(pyramid.levels, pyramid.low, pyramid.shape)
    low = _first_low(pyramid)
    if pyramid.shape[1] >= first_level.LEAST_WIDTH:
        return first_level.synthesise(low, pyramid.levels[0], pyramid.shape)
    return synthesise(low, pyramid.levels[0], filter_bank.synthesis(True), pyramid.shape, split=False)


def _first_low(pyramid: Pyramid) -> Array:
    """Undo all levels but the first. The result has its even columns before its odd ones."""
    low = np.ascontiguousarray(np.hstack((pyramid.low[:, ::2], pyramid.low[:, 1::2])), np.float32)
    for finer, bands in reversed(list(pairwise(pyramid.levels))):
        shape = 2 * finer.shape[2], 2 * finer.shape[3]
        low = synthesise(low, bands, filter_bank.synthesis(False), shape, split=True)
    return low


def project_coarse_levels(pyramid: Pyramid) -> None:
    """Synthesise and analyse the coarser levels again, which projects them onto the transform's range."""
    low = Split(_first_low(pyramid), 2)
    for bands in pyramid.levels[1:]:
        low = analyse(low, filter_bank.analysis(False), bands)


def on_child_grid(parents: Array, shape: tuple[int, ...]) -> Array:
    """Repeat each coefficient over its four children in a subband of this shape."""
    return parents.repeat(2, axis=-2).repeat(2, axis=-1)[..., : shape[-2], : shape[-1]]
