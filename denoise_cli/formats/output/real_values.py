"""Real images that stand for a complex one: its magnitude, and a map with one value for each voxel."""

from dataclasses import replace

import numpy as np

from denoise_cli.engine.catalog import MAGNITUDE
from denoise_cli.formats.scan import Header, Scan
from denoise_cli.formats.storage import Array, Storage


def real_header(header: Header) -> Header:
    return replace(header, dtype="float32", channels=1) if header.is_complex else header


def magnitude_of(parts: Array) -> Array:
    """Of real and imaginary parts along the last axis."""
    return np.asarray(np.hypot(parts[..., 0], parts[..., 1]))


def magnitude(scan: Scan) -> Scan:
    """The grey scan that shows a complex one. Any other comes back as it is."""
    if not scan.header.is_complex:
        return scan
    pixels = magnitude_of(scan.pixels)
    return replace(
        scan,
        header=real_header(scan.header),
        pixels=pixels,
        channel_axis=None,
        stored=pixels,
        storage=Storage(pixels.dtype),
        quantity=MAGNITUDE,
    )
