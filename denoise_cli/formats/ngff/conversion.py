"""The metadata of a new OME-Zarr 0.5 image, for pixels from another format."""

import math
from typing import Any

from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.ngff.metadata import VERSIONS, Image
from denoise_cli.formats.ngff.nodes import Json
from denoise_cli.formats.scan import Header

_PLANE_CHUNK = (1024, 1024)  # 2 MB of 16-bit pixels, about what bioformats2raw writes.
_VOLUME_CHUNK = (64, 128, 128)  # As many voxels.
_SMALLEST_LEVEL = 512  # Planes are halved until no side is longer, and a viewer can show one at once.
_SMALLEST_IN_MM = 0.1  # Smaller pixels are a microscope's, and are stated in micrometres.
_CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": 1, "checksum": True}},
]
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


def new_image(header: Header) -> tuple[Image, list[int]]:
    """The image, and its axis for each of the header's and then for colour. The writer sets the type."""
    roles = [*header.axes, *["channel"] * (header.channels > 1)]
    if header.spatial_ndim == 2 and header.axes[:-2] == ("stack",):  # Plain pages become slices, as in NIfTI.
        roles[0] = "space"
    order = sorted(range(len(roles)), key=lambda axis: {"time": 0, "space": 2}.get(roles[axis], 1))
    others = [role for role in roles if role != "space"]
    if others.count("time") > 1 or len(others) - others.count("time") > 1:
        raise FormatError(
            "OME-Zarr holds time and one other axis beside space; give --axes a T, or write TIFF"
        )
    sizes = (*header.shape, header.channels)
    shape, depth = [sizes[axis] for axis in order], len(roles) - len(others)
    axes, scale = _axes(header, [roles[axis] for axis in order])
    chunks = [*[1] * len(others), *(_VOLUME_CHUNK if depth == 3 else _PLANE_CHUNK)]
    factors, datasets, arrays = [1] * len(shape), list[Json](), []
    while True:
        level = [math.ceil(length / factor) for length, factor in zip(shape, factors, strict=True)]
        steps = [step * factor for step, factor in zip(scale, factors, strict=True)]
        # A mean lies at the centre of its bin.
        shift = [(step - first) / 2 for step, first in zip(steps, scale, strict=True)]
        placing = [{"type": "scale", "scale": steps}, {"type": "translation", "translation": shift}]
        datasets.append({"path": str(len(datasets)), "coordinateTransformations": placing})
        arrays.append(_array(level, chunks, axes))
        if max(level[-2:]) <= _SMALLEST_LEVEL:
            break
        factors[-2:] = [2 * factors[-1]] * 2
        if "unit" in axes[-depth] and depth == 3 and steps[-3] <= math.sqrt(2) * min(steps[-2:]):
            factors[-3] *= 2
    ome: Json = {"version": VERSIONS[3], "multiscales": [{"axes": axes, "datasets": datasets}]}
    if header.channels == 3:
        channels = [{"label": name, "color": colour, "active": True} for name, colour in _COLOURS.items()]
        ome["omero"] = {"channels": channels, "rdefs": {"model": "color"}}
    return Image(None, "", 3, {"ome": ome}, arrays), [order.index(axis) for axis in range(len(roles))]


def _axes(header: Header, roles: list[Any]) -> tuple[list[Json], list[float]]:
    names = iter("zyx"[-roles.count("space") :])
    axes = [
        {
            "name": next(names) if role == "space" else {"time": "t", "channel": "c"}.get(role, role),
            "type": role,
        }
        for role in roles
    ]
    scale = [1.0] * len(roles)
    if header.time_step and roles[0] == "time":
        axes[0]["unit"], scale[0] = "second", header.time_step
    if spacing := header.spacing:
        unit, factor = ("micrometer", 1e3) if min(spacing) < _SMALLEST_IN_MM else ("millimeter", 1)
        for axis, step in enumerate(spacing, -len(spacing)):
            axes[axis]["unit"], scale[axis] = unit, float(f"{step * factor:.12g}")
    return axes, scale


def _array(shape: list[int], chunks: list[int], axes: list[Json]) -> Json:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": "uint8",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(map(min, shape, chunks))}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": 0,
        "codecs": _CODECS,
        "dimension_names": [axis["name"] for axis in axes],
    }
