"""Hand tifffile the strips or tiles of pages that are not in memory, in the order of the file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, PLANARCONFIG

from denoise_cli.formats.boxes import Box, Boxes, lengths, single, slabs, tiles
from denoise_cli.formats.storage import Array

_STRIP_BYTES = 1 << 18  # What tifffile puts in a compressed strip when it is given an array.


class Pages(NamedTuple):
    """Some images of `samples`, which is (stack..., y, x, samples), by their numbers in C order."""

    samples: Boxes
    numbers: Sequence[int]

    @property
    def outline(self) -> Array:
        """An array of their shape and type that takes no memory."""
        return np.broadcast_to(
            np.zeros((), self.samples.dtype), (len(self.numbers), *self.samples.shape[-3:])
        )


def piecewise(pages: Pages, options: Mapping[str, Any], order: Any) -> dict[str, Any]:
    """Further arguments for `TiffWriter.write`, with the data as an iterator."""
    *stack, height, width, count = pages.samples.shape
    dtype = pages.samples.dtype.newbyteorder(order)
    apart = options.get("planarconfig") == PLANARCONFIG.SEPARATE
    groups = [slice(at, at + 1) for at in range(count)] if apart else [slice(0, count)]
    samples = count // len(groups)

    def cut(unit: tuple[int, int]) -> Iterator[Array]:
        for number in pages.numbers:
            index: Box = single(np.unravel_index(number, stack)) if stack else ()
            for group in groups:
                for at in slabs((height, width), samples, unit):
                    band = pages.samples[(*index, *at, group)].reshape(*lengths(at), samples)
                    yield np.ascontiguousarray(band, dtype)

    def pieces(unit: tuple[int, int]) -> Iterator[Array]:
        return (band[at] for band in cut(unit) for at in tiles(band.shape[:2], unit))

    if tile := options.get("tile"):
        return {"data": (_padded(piece, tile) for piece in pieces(tile)), "maxworkers": 1}
    if not options.get("compression"):
        return {"data": cut((1, 1))}
    rows = min(max(_STRIP_BYTES // (width * samples * dtype.itemsize), 1), height)
    deflate = tifffile.TIFF.COMPRESSORS[COMPRESSION.ADOBE_DEFLATE]
    strips = (bytes(deflate(strip, **options["compressionargs"])) for strip in pieces((rows, width)))
    return {"data": strips, "rowsperstrip": rows}


def _padded(piece: Array, tile: tuple[int, int]) -> Array:
    if piece.size == math.prod(tile) * piece.shape[-1]:
        return piece
    return np.pad(piece, ((0, tile[0] - piece.shape[0]), (0, tile[1] - piece.shape[1]), (0, 0)))
