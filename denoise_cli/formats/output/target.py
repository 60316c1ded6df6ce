"""Decide, from a header alone, which files an input is written to and in what format."""

import filecmp
import math
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from denoise_cli.formats.errors import NEEDS_ZARR, FormatError
from denoise_cli.formats.output.gradient_table import gradient_files
from denoise_cli.formats.output.real_values import real_header
from denoise_cli.formats.reading import read_stamp
from denoise_cli.formats.registry import (
    DETACHED_HEADER,
    FORMATS,
    GRADIENT_TABLE,
    format_named,
    split_suffix,
    world_suffixes,
)
from denoise_cli.formats.scan import Header


@dataclass(frozen=True)
class Encoding:
    """`--dtype float32`, `--picture` and its `--window`.

    `residual` marks differences of values, to which the source's intercept and value mappings do not apply:
    what was removed from an image, or if `noise_map` is set too, the noise's deviation. If `rank_map` is set
    as well as those two, it is the number of components that were kept.
    """

    float32: bool = False
    picture: bool = False
    window: tuple[float, float] | None = None
    residual: bool = False
    noise_map: bool = False
    rank_map: bool = False


@dataclass(frozen=True)
class Target:
    """`path` is the output to report. `data` is the `.img` of a pair; `sidecars` are (source, copy)."""

    header: Header
    path: Path
    format: str
    encoding: Encoding
    data: Path | None = None
    sidecars: tuple[tuple[Path, Path], ...] = ()

    @property
    def written_header(self) -> Header:
        """What the output holds. A map of a complex image is real, and a series may have one rank map."""
        header = real_header(self.header) if self.encoding.noise_map or self.encoding.picture else self.header
        if not (self.encoding.rank_map and FORMATS[self.format].affine and header.is_tomographic):
            return header
        space = slice(-header.spatial_ndim, None)
        return replace(
            header, shape=header.shape[space], axes=header.axes[space], time_step=None, gradients=()
        )

    @property
    def generated(self) -> dict[Path, bytes]:
        """Sidecars that are made from the header, with their content."""
        stem, wanted = split_suffix(self.path.name)[0], FORMATS[self.format].sidecars
        contents = gradient_files(self.written_header).items() if self.format != self.header.format else ()
        return {self.path.with_name(stem + suffix): text for suffix, text in contents if suffix in wanted}

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file to be written. `path` is last: rename in this order, and it never lacks the others."""
        return (
            *(copy for _, copy in self.sidecars),
            *self.generated,
            *([self.data] if self.data else []),
            self.path,
        )


def plan_output(header: Header, path: Path, encoding: Encoding, *, named: bool = False) -> Target:
    """Plan an output, or raise `FormatError` if it cannot be written as asked.

    If the user `named` this file, its suffix decides the format. Otherwise `path` is the input's name in
    the output folder, and its suffix changes only where the format must.
    """
    stem, suffix = split_suffix(path.name)
    by_suffix = format_named(path.name)
    format = by_suffix if named and by_suffix else _default_format(header, encoding)
    output = FORMATS[format]
    if format not in (header.format, by_suffix):
        path = path.with_name(stem + output.suffixes[0])
    _check(header, format, encoding)
    data = None
    if (half := suffix.lower().removesuffix(".gz")) in output.pair and (named or header.data_file):
        endings = [ending.upper() if suffix[: len(half)].isupper() else ending for ending in output.pair]
        path, data = (path.with_name(stem + ending + suffix[len(half) :]) for ending in endings)
    elif format == "nrrd" and suffix.lower() == DETACHED_HEADER:
        zipped = header.data_file and header.data_file.suffix.lower() in (".gz", ".bz2")
        data = path.with_name(stem + (".raw.gz" if zipped else ".raw"))
    copies = {
        path.with_name(stem + _sidecar_suffix(source, header, path)): source for source in header.sidecars
    }
    wanted = set(output.sidecars) - (set(GRADIENT_TABLE) if encoding.rank_map else set())
    sidecars = tuple(
        (source, copy)
        for copy, source in copies.items()
        if copy.suffix.lower() in wanted and _resolved(source) != _resolved(copy)
    )
    return Target(header, path, format, encoding, data, sidecars)


def _sidecar_suffix(sidecar: Path, header: Header, output: Path) -> str:
    """That of a world file follows the suffix of its picture."""
    ending = output.suffix.lower()
    is_world = sidecar.suffix.lower() in world_suffixes(*FORMATS[header.format].suffixes)
    renamed = is_world and ending and ending != header.path.suffix.lower()
    return world_suffixes(ending)[0] if renamed else sidecar.suffix


def foreign_files(target: Target) -> list[Path]:
    """The target's files that exist and that this product did not write."""
    existing = [path for path in target.files if path.exists()]
    format = FORMATS[target.format]
    if not existing or (format.load().is_our_output if format.folder else read_stamp)(target.path):
        return []
    copied = {copy for source, copy in target.sidecars if copy.is_file() and filecmp.cmp(source, copy, False)}
    return [path for path in existing if path not in copied]


def _default_format(header: Header, encoding: Encoding) -> str:
    if encoding.picture:
        return "png"
    format = FORMATS[header.format].written_as or header.format
    too_deep = encoding.float32 or (format != header.format and header.dtype not in ("uint8", "uint16"))
    return "tiff" if too_deep and (format == "png" or FORMATS[format].video) else format


def _check(header: Header, format: str, encoding: Encoding) -> None:
    output = FORMATS[format]
    title = output.title
    if output.written_as:
        raise FormatError(f"{title} is read but not written; name a .png or .tif output")
    if encoding.picture and (format != "png" or encoding.float32):
        raise FormatError("--picture writes an 8-bit PNG; name a .png output, without --dtype float32")
    if header.is_complex and format != header.format and not (encoding.picture or encoding.noise_map):
        raise FormatError(f"complex data are not written as {title}; name a .nii.gz output, or use --picture")
    if output.folder and not find_spec("zarr"):
        raise FormatError(NEEDS_ZARR)
    if output.needs_own_source and header.format != format:
        raise FormatError(f"{title} is written only from {title}; name a .nii.gz, .tif or .png output")
    if encoding.float32 and not output.floats:
        raise FormatError(f"--dtype float32 cannot be stored as {title}; name a .tif or .nii.gz output")
    if output.video and len(header.shape) > 3:
        raise FormatError(f"{title} holds one axis of frames, not {len(header.shape) - 2}; write TIFF")
    images = math.prod(header.shape[:-2])
    if images > 1 and not output.stacks and not encoding.picture:
        raise FormatError(f"a {title} cannot hold {images} images; write TIFF, or use --picture to view one")


def _resolved(path: Path) -> Path:
    try:
        return path.resolve()
    except OSError:  # On Windows, for some virtual drives.
        return path.absolute()
