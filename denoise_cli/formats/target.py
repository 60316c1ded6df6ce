"""Decide, from a header alone, which files an input is written to and in what format."""

import filecmp
import math
from dataclasses import dataclass
from pathlib import Path

from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.reading import read_stamp
from denoise_cli.formats.scan import Format, Header
from denoise_cli.formats.sniff import NAMES, SUFFIXES, split_suffix

SIDECARS = (".json", ".bval", ".bvec", ".mat")
_USUAL_SUFFIX = {"png": ".png", "tiff": ".tif"}


@dataclass(frozen=True)
class Encoding:
    """`--dtype float32`, `--picture` and its `--window`; `residual` marks what was removed from an image."""

    float32: bool = False
    picture: bool = False
    window: tuple[float, float] | None = None
    residual: bool = False


@dataclass(frozen=True)
class Target:
    """`path` is the output to report. `data` is the `.img` of a pair; `sidecars` are (source, copy)."""

    header: Header
    path: Path
    format: Format
    encoding: Encoding
    data: Path | None = None
    sidecars: tuple[tuple[Path, Path], ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file to be written. `path` is last: rename in this order, and it never lacks the others."""
        return (*(copy for _, copy in self.sidecars), *([self.data] if self.data else []), self.path)


def plan_output(header: Header, path: Path, encoding: Encoding, *, named: bool = False) -> Target:
    """Plan an output, or raise `FormatError` if it cannot be written as asked.

    If the user `named` this file, its suffix decides the format. Otherwise `path` is the input's name in
    the output folder, and its suffix changes only where the format must.
    """
    stem, suffix = split_suffix(path.name)
    if named and suffix:
        format = SUFFIXES[suffix.lower()]
    else:
        format = _usual_format(header, encoding)
        if format != header.format and SUFFIXES.get(suffix.lower()) != format:
            path = path.with_name(stem + _USUAL_SUFFIX[format])
    _check(header, format, encoding)
    if format != "nifti":
        return Target(header, path, format, encoding)
    data = None
    if suffix[:4].lower() in (".hdr", ".img") and (named or _is_pair(header)):
        endings = (".HDR", ".IMG") if suffix[:4].isupper() else (".hdr", ".img")
        path, data = (path.with_name(stem + ending + suffix[4:]) for ending in endings)
    copies = [(source, path.with_name(stem + source.suffix)) for source in header.companions]
    sidecars = tuple(
        (source, copy)
        for source, copy in copies
        if source.suffix.lower() in SIDECARS and source.resolve() != copy.resolve()
    )
    return Target(header, path, format, encoding, data, sidecars)


def foreign_files(target: Target) -> list[Path]:
    """The target's files that exist and that this product did not write."""
    existing = [path for path in target.files if path.exists()]
    if not existing or read_stamp(target.path):
        return []
    copied = {copy for source, copy in target.sidecars if copy.is_file() and filecmp.cmp(source, copy, False)}
    return [path for path in existing if path not in copied]


def _is_pair(header: Header) -> bool:
    return any(path.suffix.lower() not in SIDECARS for path in header.companions)


def _usual_format(header: Header, encoding: Encoding) -> Format:
    if encoding.picture:
        return "png"
    if header.format in ("png", "jpeg", "bmp"):
        return "tiff" if encoding.float32 else "png"
    return header.format


def _check(header: Header, format: Format, encoding: Encoding) -> None:
    if format in ("jpeg", "bmp"):
        raise FormatError(f"{NAMES[format]} is read but not written; name a .png or .tif output")
    if encoding.picture and (format != "png" or encoding.float32):
        raise FormatError("--picture writes an 8-bit PNG; name a .png output, without --dtype float32")
    if format == "dicom" and header.format != "dicom":
        raise FormatError("DICOM is written only from DICOM; name a .nii.gz, .tif or .png output")
    if encoding.float32 and format in ("dicom", "png"):
        raise FormatError(
            f"--dtype float32 cannot be stored as {NAMES[format]}; name a .tif or .nii.gz output"
        )
    images = math.prod(header.shape[:-2])
    if format == "png" and images > 1 and not encoding.picture:
        raise FormatError(f"a PNG cannot hold {images} images; write TIFF, or use --picture to view one")
