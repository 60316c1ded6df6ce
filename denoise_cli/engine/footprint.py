"""How much memory each method takes, and the chunks into which a large image is therefore cut.

The chunks follow from the image's shape, the method and the preset alone. So pixels depend on neither the
memory that is allowed nor the number of cores. The figures are peaks measured on Linux, rounded up.
"""

import math
from collections.abc import Sequence
from itertools import pairwise, product
from typing import NamedTuple

from denoise_cli.engine.catalog import METHODS, NEIGHBOURS
from denoise_cli.engine.runtime.tiling import Tile
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.findings.restore import findings_tiles

MB = 1 << 20
PROCESS = 200 * MB  # Python, the libraries and the compiled kernels.
# What one piece may take. With the process and the files' buffers, that stays under 400 MB.
_PIECE = 170 * MB
RUN_SAMPLES = 1 << 21  # Consecutive planes are read, written and scored in runs of about so many samples.
LONGEST_SERIES = 400  # Volumes. `mp-pca` takes a longer series in windows of time.
SHARED_VOLUMES = 32  # The overlap of those windows.

# Bytes for each sample of a piece, by preset, and then where a method differs.
_PLANE = {"paper": 84, "standard": 42, "best": 66}
_OWN_PLANE = {
    ("ir-hybrid", "standard"): 58,
    ("pixon-diffusion", "standard"): 54,
    ("pixon-diffusion", "paper"): 170,
}
_VOLUME = {"paper": 27, "standard": 24, "best": 36}
_NEIGHBOUR = {"paper": 0, "standard": 22, "best": 44}  # More for each frame beside it.
_CT_NEIGHBOURS = 2
_SERIES = 15  # For each value of a series that is held in memory, with its result.
_SERIES_MAPS = {"paper": 40, "standard": 100, "best": 170}  # For each voxel of one of its volumes.
_PATCH_ROWS = {"paper": 300, "standard": 3000, "best": 5000}  # On each thread, by volume and column.
MAPPED = 40 * MB  # What is resident of the arrays that are kept on disk.
# On each thread, for the tiles within a piece, by the number of axes and the preset.
_THREAD = {
    (2, "best"): 25 * MB,
    (3, "best"): 160 * MB,
    (4, "best"): 160 * MB,
}
_ANY_THREAD = 12 * MB
_ACROSS_FRAMES_THREAD = {"best": 380 * MB}

# Frames up to this many pixels stay whole beside their neighbours, so that motion is followed all over them.
_WHOLE_FRAME = 2_200_000
_PLANE_HALO = 32  # At least. It is the period of the fifth wavelet level.
_VOLUME_HALO = 6  # The search of non-local means reaches 5 voxels and its patch one more.


class Layout(NamedTuple):
    """An image as a method takes it: the shape of one window, its colours, and its neighbours' number."""

    window: tuple[int, ...]
    channels: int = 1
    neighbours: int = 0
    period: int = 1  # Of a colour mosaic.


def neighbours_of(settings: Settings, count: int, *, is_ct: bool = False) -> int:
    """In a sequence of so many frames or slices."""
    return min(count - 1, _CT_NEIGHBOURS if is_ct else 2 * NEIGHBOURS[settings.preset])


def _bytes_per_pixel(layout: Layout, settings: Settings) -> int:
    key, preset = (settings.method, settings.preset), settings.preset
    is_volume = METHODS[settings.method].dimensions == 3
    own = _VOLUME[preset] if is_volume else _OWN_PLANE.get(key, _PLANE[preset])
    return layout.channels * (own + layout.neighbours * _NEIGHBOUR[preset])


def chunks(layout: Layout, settings: Settings) -> list[Tile]:
    """The tiles of a plane or a volume. There is one if it is taken whole."""
    shape, cost = layout.window, _bytes_per_pixel(layout, settings)
    if cost * math.prod(shape) <= _PIECE:
        return [Tile(*[tuple(slice(0, length) for length in shape)] * 2)]
    if len(shape) == 3:
        halo, step = _VOLUME_HALO + max(settings.parameters.get("search_radius", 5) - 5, 0), 1
    else:
        step = 2 ** (max(settings.parameters.get("levels", 5), 5) + (layout.channels > 1)) * layout.period
        halo = max(_PLANE_HALO * layout.period, step // 2)
    # The findings stage judges each of its tiles by itself, so a chunk is made of whole ones.
    periods = [1] * (len(shape) - 2) + [layout.period] * 2
    site = [math.ceil(length / period) for length, period in zip(shape, periods, strict=True)]
    cuts = [
        sorted({min(tile.core[axis].stop * periods[axis], shape[axis]) for tile in own} | {0})
        for axis in range(len(shape))
        for own in [findings_tiles([length if at == axis else 2 for at, length in enumerate(site)])]
    ]

    def sides(axis: int, count: int) -> list[tuple[slice, slice]]:
        """Starts and lengths are in step with the whole's, so the wavelets lie where they would in it."""
        own, length = cuts[axis], shape[axis]
        ends = [own[(len(own) - 1) * index // count] for index in range(count + 1)]
        return [
            (
                slice(a, b),
                slice(max(a - halo, 0) // step * step, length - max(length - b - halo, 0) // step * step),
            )
            for a, b in pairwise(ends)
        ]

    counts = [1] * len(shape)
    is_kept = layout.neighbours and math.prod(shape) <= _WHOLE_FRAME and len(shape) == 2
    while not is_kept:
        longest = [max(own.stop - own.start for _, own in sides(*pair)) for pair in enumerate(counts)]
        divisible = [axis for axis, count in enumerate(counts) if count < len(cuts[axis]) - 1]
        if cost * math.prod(longest) <= _PIECE or not divisible:
            break
        counts[max(divisible, key=longest.__getitem__)] += 1
    return [Tile(*zip(*own, strict=True)) for own in product(*(sides(*pair) for pair in enumerate(counts)))]


def piece_bytes(layout: Layout, settings: Settings, threads: int, windows: int = 1) -> int:
    """What a method takes beside the image and its result, if there are so many `windows`."""
    dimensions, tiles = METHODS[settings.method].dimensions, chunks(layout, settings)
    largest = max(math.prod(side.stop - side.start for side in tile.outer) for tile in tiles)
    at_once = min(threads, windows * len(tiles)) if dimensions == 2 else 1
    scratch = _THREAD.get((dimensions, settings.preset), _ANY_THREAD)
    if dimensions == 2 and layout.neighbours > _CT_NEIGHBOURS:
        scratch = _ACROSS_FRAMES_THREAD.get(settings.preset, scratch)
    return at_once * largest * _bytes_per_pixel(layout, settings) + threads * scratch


def series_bytes(shape: Sequence[int], settings: Settings, threads: int, *, spilled: bool) -> int:
    """What `mp-pca` takes for a series of this shape, which is on disk with its result if it is `spilled`."""
    count, voxels, preset = shape[0], math.prod(shape[1:]), settings.preset
    rows = min(count, LONGEST_SERIES) * min(_PATCH_ROWS[preset] * shape[-1], _SERIES * voxels)
    scratch = max(rows, min(_THREAD.get((4, preset), 0), _SERIES_MAPS[preset] * voxels), _ANY_THREAD)
    held = MAPPED if spilled else _SERIES * count * voxels
    return held + _SERIES_MAPS[preset] * voxels + threads * scratch
