"""The list of formats, and all that is decided from a file's name or first bytes.

A format is one entry in `FORMATS` and one module, which is imported when a file first needs it:

    probe(path) -> Header
    read(path, check, whole) -> Iterator[Scan]    # calls check(shape) before it allocates
    FileWriter(target, provenance, streams)       # add(scan, stored, storage) for each part, then finish()
"""

import re
import stat
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from denoise_cli.formats.errors import FormatError, NotAnImage, truncated

GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class Format:
    """How a format is recognised, which module reads and writes it, and what it can store."""

    title: str
    module: str
    suffixes: tuple[str, ...]  # The first is given to converted files.
    recognise: Callable[[bytes], bool]  # Given the first 4 kB of a file.
    written_as: str | None = None  # Set if it is only read: the format of its outputs.
    floats: bool = False  # It can store float32 for any image.
    stacks: bool = False  # It can store more than one 2-D image.
    rescale: bool = False  # It can store one slope and one intercept for any grey image.
    affine: bool = False  # It can store a position in the scanner, so a DICOM series can become one file.
    y_up: bool = False  # Its first row is displayed at the bottom.
    needs_own_source: bool = False  # It is written only from a file of the same format.
    slow_probe: bool = False  # Its header is slow to parse, and never affects the names of outputs.
    sidecars: tuple[str, ...] = ()  # Suffixes of files with the same stem that are copied with an image.
    pair: tuple[str, ...] = ()  # Suffixes of the header and of the data, where these are two files.

    def load(self) -> ModuleType:
        return import_module(f"denoise_cli.formats.{self.module}")


def _magic(pattern: bytes, *, gzip: bool = False) -> Callable[[bytes], bool]:
    """Recognise files that start with a regular expression; with `gzip`, also after decompression."""

    def recognise(start: bytes) -> bool:
        if gzip and start.startswith(GZIP):
            with suppress(zlib.error):
                start = zlib.decompressobj(wbits=31).decompress(start, 4)
        return re.match(pattern, start, re.DOTALL) is not None

    return recognise


def _is_dicom(start: bytes) -> bool:
    """The prefix of PS3.10 7.1 or, with no preamble, a short first element of group 0002 or 0008."""
    if start[128:132] == b"DICM":
        return True
    if len(start := start.removeprefix(b"DICM")) < 16:
        return False
    for order in "<>":
        group, element, length = struct.unpack_from(order + "HHI", start)
        explicit = start[4:6] in (b"UL", b"OB", b"UI", b"CS", b"DA", b"SH", b"TM", b"LO", b"SQ", b"UN")
        if group in (2, 8) and element <= 0x70 and (explicit or length <= 256):
            return True
        if (group, element) == (0, 0) and length == 4:  # A command set (PS3.7 6.3) saved with the data set.
            return True
    return False


# Tried in order. DICOM is first because its preamble may hold a TIFF header (PS3.10 7.5).
FORMATS = {
    "dicom": Format(
        "DICOM",
        "dicom",
        (".dcm", ".dicom", ".ima"),
        _is_dicom,
        stacks=True,
        needs_own_source=True,
        slow_probe=True,
    ),
    "nifti": Format(
        "NIfTI",
        "volume.nifti",
        (".nii.gz", ".nii", ".hdr", ".hdr.gz", ".img", ".img.gz"),
        _magic(rb"\x5c\x01\0\0|\0\0\x01\x5c|\x1c\x02\0\0|\0\0\x02\x1c", gzip=True),  # sizeof_hdr: 348 or 540.
        floats=True,
        stacks=True,
        rescale=True,
        affine=True,
        y_up=True,
        sidecars=(".json", ".bval", ".bvec", ".mat"),
        pair=(".hdr", ".img"),
    ),
    "png": Format("PNG", "raster.png", (".png",), _magic(rb"\x89PNG")),
    "tiff": Format(
        "TIFF", "tiff", (".tif", ".tiff"), _magic(rb"II[*+]\0|MM\0[*+]"), floats=True, stacks=True
    ),
    "jpeg": Format("JPEG", "raster.jpeg_bmp", (".jpg", ".jpeg"), _magic(rb"\xff\xd8\xff"), written_as="png"),
    # At byte 14 is the size of the DIB header, which has seven known versions.
    "bmp": Format(
        "BMP", "raster.jpeg_bmp", (".bmp",), _magic(rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"), "png"
    ),
}
_BY_SUFFIX = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes}
_PAIRS = {suffix: format.pair for format in FORMATS.values() for suffix in format.pair}
_SIDECARS = tuple(suffix for format in FORMATS.values() for suffix in format.sidecars)


def split_suffix(name: str) -> tuple[str, str]:
    """A file name's stem and its image suffix as typed; the suffix is empty if it is not an image's."""
    lower = name.lower()
    for suffix in _BY_SUFFIX:
        if lower.endswith(suffix) and len(name) > len(suffix):
            return name[: -len(suffix)], name[-len(suffix) :]
    return name, ""


def format_named(name: str) -> str | None:
    """The format that a file name's suffix stands for."""
    return _BY_SUFFIX.get(split_suffix(name)[1].lower())


def has_image_suffix(path: Path) -> bool:
    return format_named(path.name) is not None


def can_hold_series(name: str) -> bool:
    """Whether the files of a DICOM series can be joined into an output of this name."""
    return (format := format_named(name)) is not None and FORMATS[format].affine


def may_have_sidecars(name: str) -> bool:
    return (format := format_named(name)) is not None and bool(FORMATS[format].sidecars)


def has_sidecar_suffix(name: str) -> bool:
    return name.lower().endswith(_SIDECARS)


def has_data_suffix(name: str) -> bool:
    """Whether a name is like that of the data file of a pair, such as `.img`."""
    suffix = _uncompressed_suffix(name)
    return suffix in _PAIRS and suffix == _PAIRS[suffix][1]


def other_half(path: Path) -> Path | None:
    """The existing data file that goes with the header of a pair, or the reverse."""
    if (own := _uncompressed_suffix(path.name)) not in _PAIRS:
        return None
    stem, suffix = split_suffix(path.name)
    (wanted,) = set(_PAIRS[own]) - {own}
    endings = [wanted + suffix[len(own) :], wanted, wanted + ".gz"]
    candidates = (path.with_name(stem + case) for ending in endings for case in (ending, ending.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def main_file(path: Path) -> Path:
    """The header for the data file of a pair; any other path as it is."""
    if has_data_suffix(path.name) and (header := other_half(path)):
        with suppress(OSError, FormatError):
            if _by_content(_first_bytes(header)) == format_named(path.name):
                return header
    return path


def recognise(path: Path) -> str:
    """The format by content. A name matters only to tell a damaged image from a file of another kind."""
    start = _first_bytes(path)
    if found := _by_content(start):
        return found
    named = format_named(path.name)
    if not start and not named and path.suffix[1:].isalpha():  # DICOM's names end in digits, if in anything.
        raise NotAnImage("an empty file, not named as an image")
    if not start:
        raise FormatError("the file is empty; copy it again")
    if has_data_suffix(path.name):
        raise NotAnImage("not an image by itself: there is no NIfTI or Analyze .hdr beside it")
    if named and _uncompressed_suffix(path.name) not in _PAIRS:  # Unrelated formats use `.hdr` too.
        raise FormatError(f"named as {FORMATS[named].title}, but the content is damaged or not an image")
    if len(start) < 132 and not any(start[:128]):  # Part of a DICOM preamble.
        raise truncated("the header")
    *others, last = (format.title for format in FORMATS.values())
    raise NotAnImage(f"not a {', '.join(others)} or {last} image")


def _uncompressed_suffix(name: str) -> str:
    return split_suffix(name)[1].lower().removesuffix(".gz")


def _first_bytes(path: Path) -> bytes:
    if not stat.S_ISREG(path.stat().st_mode):  # Opening a pipe would block.
        raise NotAnImage("not a regular file")
    with path.open("rb", buffering=0) as stream:
        return stream.read(4096)


def _by_content(start: bytes) -> str | None:
    return next((name for name, format in FORMATS.items() if format.recognise(start)), None)
