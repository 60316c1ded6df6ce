"""What a NRRD header says (teem.sourceforge.net/nrrd/format.html). pynrrd parses the fields.

The lines are kept too, because pynrrd drops comments and all that is not ASCII.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import nrrd
import numpy as np

from denoise_cli.formats.axes import PLANE, VOLUME, Axis, Gradient
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.metadata.provenance import PRODUCT, find_stamp
from denoise_cli.formats.registry import detached_data, sidecars_of
from denoise_cli.formats.scan import LABELS, VECTORS, Geometry, Header, usable_spacing
from denoise_cli.formats.storage import Array
from denoise_cli.formats.volume.grid import geometry_of, spatial_axes
from denoise_cli.formats.volume.nrrd_diffusion import read_gradients

COMPRESSED = ("gzip", "gz", "bzip2", "bz2")
_MAX_HEADER_BYTES = 1 << 24
_FIELD = re.compile(rb"([^#:][^:]*): ")
# The fields that are interpreted, as pynrrd spells them. teem takes them in any case, and without spaces.
_SPELLINGS = {
    name.replace(" ", ""): name
    for name in (
        *("type", "dimension", "sizes", "encoding", "endian", "line skip", "byte skip", "kinds", "spacings"),
        *("units", "space", "space units", "space directions", "space origin", "measurement frame"),
    )
}
_VECTOR_FIELDS = ("spacedirections", "spaceorigin", "measurementframe")
# From each space to LPS, without the hyphens or spaces in its name. Like ITK, we take any other to be LPS.
_SIGNS = {
    "rightanteriorsuperior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "rast": (-1, -1, 1),
    "leftanteriorsuperior": (1, -1, 1),
    "las": (1, -1, 1),
    "last": (1, -1, 1),
}
_MM_PER_UNIT = {"m": 1e3, "cm": 10, "um": 1e-3, "micron": 1e-3, "microns": 1e-3, "nm": 1e-6}
_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3}
_MAYBE_SPACE = ("domain", "space", "???", "none")
_COLOURS = {"rgb-color": 3, "3-color": 3, "rgba-color": 4, "4-color": 4}
_COMPONENTS = (2, 3, 6, 9)  # Of a vector or a tensor in space.
_VECTOR_KINDS = re.compile("vector|normal|gradient|matrix|quaternion|point")


def field_name(line: bytes) -> str | None:
    """The field that a line sets, without its spaces. None for a comment or a key/value pair."""
    found = _FIELD.match(line)
    return found[1].decode("latin-1").lower().replace(" ", "") if found else None


@dataclass(frozen=True)
class NrrdMetadata:
    """The header's lines, the magic first. Axes are numbered as in the file, from the fastest."""

    lines: tuple[bytes, ...]

    @cached_property
    def fields(self) -> dict[str, Any]:
        lines = [line.replace("µ".encode(), b"u") for line in self.lines if field_name(line) in _SPELLINGS]
        fields = dict(nrrd.read_header([b"NRRD0005", *lines]))
        if missing := {"type", "dimension", "sizes", "encoding"} - set(fields):
            raise FormatError(f"the NRRD header has no '{min(missing)}' field")
        if fields["dimension"] != len(fields["sizes"]):
            raise FormatError("the NRRD header's dimension and sizes disagree")
        return fields | {
            name: fields[name].lower() for name in ("type", "encoding", "endian") if name in fields
        }

    @cached_property
    def keys(self) -> dict[str, str]:
        pairs = (line for line in self.lines if b":=" in line and not field_name(line))
        return dict(line.decode("latin-1").split(":=", 1) for line in pairs)

    @property
    def sizes(self) -> list[int]:
        return [int(size) for size in self.fields["sizes"]]

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """pynrrd tells the type only by reading data, so it is given none."""
        if self.fields["type"] == "block":
            raise FormatError("NRRD data of type block are not read")
        empty = {"type": self.fields["type"], "endian": self.fields.get("endian", "little")}
        empty |= {"encoding": "raw", "dimension": 1, "sizes": np.array([0])}
        return nrrd.read_data(empty, BytesIO()).dtype

    @cached_property
    def kinds(self) -> list[str]:
        return [kind.lower() for kind in self.fields.get("kinds", ["???"] * len(self.sizes))]

    @cached_property
    def colour(self) -> list[int]:
        """The axis of colour samples, if there is one. ITK calls RGB a vector of bytes."""
        is_bytes = self.dtype == np.uint8 and "modality" not in self.keys
        samples = _COLOURS | ({"vector": 3} if is_bytes else {})
        return [axis for axis, kind in enumerate(self.kinds) if samples.get(kind) == self.sizes[axis]][:1]

    @cached_property
    def directions(self) -> dict[int, Array]:
        """The step along each axis that has a direction in space, as three components."""
        rows = enumerate(self.fields.get("space directions", ()))
        steps = {axis: np.append(row, [0, 0])[:3] for axis, row in rows if row is not None}
        return {axis: step for axis, step in steps.items() if np.isfinite(step).all() and step.any()}

    @cached_property
    def space(self) -> list[int]:
        """The axes x, y and, if there is one, z."""
        by_kind = [axis for axis, kind in enumerate(self.kinds) if kind in _MAYBE_SPACE]
        axes = (list(self.directions) or by_kind)[:3]
        if len(axes) < 2:
            raise FormatError("this NRRD has fewer than two axes in space, so it is not an image")
        return axes

    @property
    def others(self) -> list[int]:
        return [axis for axis in range(len(self.sizes)) if axis not in self.space + self.colour]

    @property
    def shown(self) -> list[int]:
        """The axes of a `Header`, in its order. Most of length one are left out."""
        sizes = self.sizes
        spatial = [self.space[at] for at in spatial_axes([sizes[axis] for axis in self.space])]
        return [*spatial, *(axis for axis in self.others if sizes[axis] != 1)][::-1]

    def per_axis(self, name: str, axis: int, default: Any) -> Any:
        return self.fields[name][axis] if name in self.fields else default


def read_metadata(stream: IO[bytes]) -> NrrdMetadata:
    """Leaves the stream at the end of the header."""
    lines = []
    while (line := stream.readline(_MAX_HEADER_BYTES)).strip():
        if stream.tell() > _MAX_HEADER_BYTES:
            raise FormatError("the NRRD header has no end; the file may be damaged")
        lines.append(_respelled(line.rstrip(b"\r\n")))
    if not line and "datafile" not in map(field_name, lines):
        raise truncated("the NRRD header")
    return NrrdMetadata(tuple(lines))


def _respelled(line: bytes) -> bytes:
    """A line that teem reads, in the one spelling that pynrrd reads too."""
    if (name := field_name(line)) not in _SPELLINGS:
        return line
    value = line.partition(b": ")[2]
    if name in _VECTOR_FIELDS:
        vectors = re.findall(rb"\([^)]*\)|[^\s(]+|\(", value.lower())
        value = b" ".join(re.sub(rb"\s*([(,)])\s*", rb"\1", each) for each in vectors)
    elif name in ("units", "spaceunits"):
        value = b" ".join(re.findall(rb'"(?:\\.|[^"\\])*"|[^\s"]+', value))
    return f"{_SPELLINGS[name]}: ".encode() + value


def describe(path: Path, metadata: NrrdMetadata) -> Header:
    sizes, space, sidecars = metadata.sizes, metadata.space, sidecars_of(path, "nrrd")
    if "complex" in metadata.kinds:
        raise FormatError("complex data are not denoised; save the real and imaginary parts apart")
    spatial = spatial_axes([sizes[axis] for axis in space])
    others = metadata.shown[: -len(spatial)]
    diffusion = metadata.keys.get("modality", "").strip() == "DWMRI"
    has_bval = any(sidecar.suffix.lower() == ".bval" for sidecar in sidecars)
    roles = [_role(metadata, axis, diffusion or has_bval) for axis in others]
    data = detached_data(path, metadata.lines)
    if data and not data.is_file():
        raise FormatError(f"{data.name}, which holds this header's voxels, is missing")
    return Header(
        path,
        "nrrd",
        tuple(sizes[axis] for axis in metadata.shown),
        metadata.dtype.name,
        channels=3 if metadata.colour else 1,
        spacing=usable_spacing(_step(metadata, space[at]) for at in reversed(spatial)),
        axes=(*roles, *(VOLUME if len(spatial) == 3 else PLANE)),
        modality="MR" if diffusion else None,
        stamp=find_stamp(metadata.keys.get(PRODUCT)),
        data_file=data,
        sidecars=sidecars,
        geometry=_geometry(metadata, spatial),
        time_step=_interval(metadata, others[-1]) if others else None,
        gradients=_gradients(metadata, others[0]) if diffusion and len(others) == 1 and not has_bval else (),
        content=_content(path, metadata, roles),
        streamed=metadata.fields["encoding"] in ("raw", *COMPRESSED),
        unpacked_bytes=math.prod(sizes)
        * metadata.dtype.itemsize
        * (metadata.fields["encoding"] in COMPRESSED),
    )


def _role(metadata: NrrdMetadata, axis: int, diffusion: bool) -> Axis:
    if diffusion:
        return "diffusion"
    if metadata.kinds[axis] == "time" or _interval(metadata, axis):
        return "time"
    # ITK and 3D Slicer call the volumes of a series a vector too.
    is_series = any(key.startswith("MultiVolume.") for key in metadata.keys) or (
        metadata.kinds[axis] == "vector" and metadata.sizes[axis] not in _COMPONENTS
    )
    return "channel" if _VECTOR_KINDS.search(metadata.kinds[axis]) and not is_series else "stack"


def _content(path: Path, metadata: NrrdMetadata, roles: list[Axis]) -> str | None:
    if path.stem.lower().endswith(".seg") or "Segment0_ID" in metadata.keys:
        return LABELS
    return VECTORS if "channel" in roles else None


def _interval(metadata: NrrdMetadata, axis: int) -> float | None:
    unit = _SECONDS_PER_UNIT.get(metadata.per_axis("units", axis, ""), 0)
    steps = usable_spacing([unit * metadata.per_axis("spacings", axis, 0)])
    return steps[0] if steps else None


def _space_unit(metadata: NrrdMetadata) -> float:
    return _MM_PER_UNIT.get(metadata.per_axis("space units", 0, ""), 1)


def _step(metadata: NrrdMetadata, axis: int) -> float:
    if axis in metadata.directions:
        return float(np.linalg.norm(metadata.directions[axis])) * _space_unit(metadata)
    unit = _MM_PER_UNIT.get(metadata.per_axis("units", axis, ""), 1)
    return float(abs(metadata.per_axis("spacings", axis, 0))) * unit


def _geometry(metadata: NrrdMetadata, spatial: list[int]) -> Geometry | None:
    if not metadata.directions:
        return None
    affine = np.zeros((3, 4))
    for column, axis in enumerate(metadata.space):
        affine[:, column] = metadata.directions[axis]
    affine[:, 3] = np.append(metadata.fields.get("space origin", [0]), [0, 0])[:3]
    return geometry_of(_to_lps(metadata) @ affine * _space_unit(metadata), spatial)


def _to_lps(metadata: NrrdMetadata) -> Array:
    name = re.sub("[- _]", "", metadata.fields.get("space", "").lower())
    return np.diag(_SIGNS.get(name.removesuffix("time"), (1, 1, 1)))


def _gradients(metadata: NrrdMetadata, axis: int) -> tuple[Gradient, ...]:
    frame = np.asarray(metadata.fields.get("measurement frame", np.eye(3)))
    if frame.shape != (3, 3) or not np.isfinite(frame).all():
        return ()
    return read_gradients(metadata.keys, metadata.sizes[axis], frame @ _to_lps(metadata))
