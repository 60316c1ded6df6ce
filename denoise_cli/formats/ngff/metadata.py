"""What a store's metadata say of its image."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from denoise_cli.formats.axes import PLANE, VOLUME, Axis
from denoise_cli.formats.errors import FormatError, UnreadFormat
from denoise_cli.formats.metadata.provenance import PRODUCT, find_stamp
from denoise_cli.formats.ngff.nodes import Json, array_file, array_type, attributes, inside, joined, read_json
from denoise_cli.formats.registry import sidecars_of
from denoise_cli.formats.scan import LABELS, Header, usable_spacing

VERSIONS = {2: "0.4", 3: "0.5"}  # Of OME-Zarr, by the version of Zarr that it is stored in.
COLLECTION = "bioformats2raw.layout"
# The units that the specification lists for its axes, with the prefixes that images have.
_PREFIXES = {
    "": 1,
    "kilo": 1e3,
    "hecto": 100,
    "deci": 0.1,
    "centi": 0.01,
    "milli": 1e-3,
    "micro": 1e-6,
    "nano": 1e-9,
    "pico": 1e-12,
    "femto": 1e-15,
}
_MM = {f"{prefix}meter": 1e3 * size for prefix, size in _PREFIXES.items()} | {
    "angstrom": 1e-7,
    "inch": 25.4,
    "foot": 304.8,
}
_SECONDS = {f"{prefix}second": size for prefix, size in _PREFIXES.items()} | {
    "minute": 60,
    "hour": 3600,
    "day": 86400,
}
# By an axis's type. Diffusion and echo are the types that a conversion gives; the specification allows any.
_ROLES: dict[str, Axis] = {"time": "time", "channel": "channel", "diffusion": "diffusion", "echo": "echo"}
_TYPES_BY_NAME = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def ome_part(stated: Json, version: int) -> Json:
    """From 0.5 on, OME's attributes have a key of their own."""
    return stated.get("ome", {}) if version == 3 else stated


@dataclass(frozen=True)
class Image:
    """An image's group is `node` in the store `root`, which is None for one that is yet to be written.

    `version` is Zarr's, `stated` holds the group's attributes, and `arrays` the metadata of each level.
    """

    root: Path | None
    node: str
    version: int
    stated: Json
    arrays: list[Json]

    @property
    def multiscale(self) -> Json:
        return dict(ome_part(self.stated, self.version)["multiscales"][0])

    @property
    def paths(self) -> list[str]:
        """Of the levels in the store, the largest first."""
        return [joined(self.node, dataset["path"]) for dataset in self.multiscale["datasets"]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(int, self.arrays[0]["shape"]))

    @cached_property
    def types(self) -> list[str | None]:
        return [
            axis.get("type") or _TYPES_BY_NAME.get(axis["name"].lower()) for axis in self.multiscale["axes"]
        ]

    @cached_property
    def shown(self) -> list[int]:
        """The axes of a `Header`: the last two, and the others that are longer than one."""
        return [axis for axis, length in enumerate(self.shape) if length != 1 or axis >= len(self.shape) - 2]

    def scale(self, level: int) -> list[float]:
        """The size of a pixel along each axis, in that axis's unit."""
        holders = self.multiscale["datasets"][level], self.multiscale
        steps = (step for holder in holders for step in holder.get("coordinateTransformations") or ())
        scales = [step["scale"] for step in steps if step["type"] == "scale" and "scale" in step]
        return [math.prod(float(scale[axis]) for scale in scales) for axis in range(len(self.shape))]


def read_image(root: Path) -> Image:
    version = 3 if inside(root, "zarr.json").exists() else 2
    stated, node = attributes(root, "", version), ""
    ome = ome_part(stated, version)
    if kind := next((name for name in ("plate", "well") if name in ome), None):
        raise FormatError(
            f"it is an OME-Zarr {kind}, which holds several images; name the folder of each one"
        )
    if COLLECTION in ome and "multiscales" not in ome:
        listed = ome_part(attributes(root, "OME", version), version).get("series")
        node, *others = listed or ["0", *["1"] * (root / "1").exists()]
        if others:
            raise FormatError(
                f"it is a collection of several images; name the folder of each, such as {root.name}/{node}"
            )
        ome = ome_part(stated := attributes(root, node, version), version)
    if not ome.get("multiscales"):
        if "multiscales" in stated or "ome" in stated:
            raise FormatError("its OME metadata describe no image, or do not fit its version of Zarr")
        raise UnreadFormat("a Zarr store without OME's metadata")
    multiscale = ome["multiscales"][0]
    # Version 0.4 need not be stated. Earlier ones are told by their axes, which have no types.
    has_types = all(isinstance(axis, dict) for axis in multiscale.get("axes") or [None])
    found = (
        ome.get("version")
        if version == 3
        else multiscale.get("version", VERSIONS[2] if has_types else "before 0.4")
    )
    if found != VERSIONS[version]:
        raise FormatError(f"OME-Zarr version {found} is not read; convert it to 0.4 or 0.5")
    arrays = []
    for dataset in multiscale["datasets"]:
        if not str(dataset["path"]).strip("./"):
            raise FormatError("one of its levels has no path; the metadata may be damaged")
        inside(root, dataset["path"])
        name = joined(node, dataset["path"], array_file(version))
        if (array := read_json(root, name)) is None:
            raise FormatError(f"its {name} is missing; copy the store again")
        if len(array["shape"]) != len(multiscale["axes"]):
            raise FormatError(f"its {name} does not have the axes that the image's metadata list")
        arrays.append(array)
    image = Image(root, node, version, stated, arrays)
    if image.types[-2:] != ["space"] * 2:
        raise FormatError("its last two axes are not in space, as OME-Zarr requires")
    return image


def own_record(root: Path) -> Json:
    """What this product wrote into a store's top attributes, or nothing."""
    record = attributes(root, "", 3 if inside(root, "zarr.json").exists() else 2).get(PRODUCT)
    return record if isinstance(record, dict) else {}


def describe(path: Path, image: Image) -> Header:
    shown, axes, scale = image.shown, image.multiscale["axes"], image.scale(0)
    space = VOLUME if len(shown) > 2 and image.types[shown[-3]] == "space" else PLANE

    def steps(chosen: list[int], units: dict[str, Any]) -> tuple[float, ...] | None:
        return usable_spacing(abs(scale[axis]) * units.get(axes[axis].get("unit"), 0) for axis in chosen)

    interval = steps([axis for axis in shown if image.types[axis] == "time"], _SECONDS)
    dtype = array_type(image.arrays[0])
    return Header(
        path,
        "zarr",
        tuple(image.shape[axis] for axis in shown),
        "uint8" if dtype.kind == "b" else dtype.name,
        spacing=steps(shown[-len(space) :], _MM) or steps(shown[-2:], _MM),
        axes=(*(_ROLES.get(image.types[axis] or "", "stack") for axis in shown[: -len(space)]), *space),
        stamp=find_stamp(str(own_record(path).get("stamp"))),
        sidecars=sidecars_of(path, "zarr"),
        content=LABELS if "image-label" in ome_part(image.stated, image.version) else None,
        time_step=interval[0] if interval else None,
        streamed=True,
    )
