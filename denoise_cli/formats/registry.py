"""The list of formats, and all that is decided from a file's name or first bytes.

A format is one entry in `FORMATS` and one module, which is imported when a file first needs it:

    probe(path) -> Header
    read(path, check, whole) -> Iterator[Scan]    # calls check(shape) before it allocates
    FileWriter(target, provenance, streams)       # add(scan, stored, storage) for each part, then finish()

A module that sets `Header.streamed` also has:

    open_source(path, opening) -> Source
"""

import os
import re
import stat
import struct
import sys
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any

from denoise_cli.formats.errors import FormatError, NotAnImage, UnreadFormat, library_error, truncated
from denoise_cli.formats.stores import is_store
from denoise_cli.formats.unread import archive, unread_image

GZIP = b"\x1f\x8b"
DETACHED_HEADER = ".nhdr"
MAP_SIDECARS = (".wld", ".prj")  # A world file for a picture of any format, and its projection.
GRADIENT_TABLE = (".bval", ".bvec")
_VOLUME_SIDECARS = (".json", *GRADIENT_TABLE)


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
    # Its writer takes any run of voxels in order, or has `add_whole(scan, samples, storage)` to fetch them.
    in_pieces: bool = False
    y_up: bool = False  # Its first row is displayed at the bottom.
    needs_own_source: bool = False  # It is written only from a file of the same format.
    slow_probe: bool = False  # Its header is slow to parse, and never affects the names of outputs.
    trailer: bool = False  # Part of its header follows the voxels, and `probe_trailer(path)` includes that.
    thermal_module: str | None = None  # It reads the file under `--radiometric`.
    folder: bool = False  # An image is a folder, and its module has `is_our_output(path)`.
    video: bool = False  # It stores one axis of frames, with their times.
    reorders: bool = False  # `probe` and `read` take the letters of `--axes` last, in any order.
    sidecars: tuple[str, ...] = ()  # Suffixes of files with the same stem that are copied with an image.
    pair: tuple[str, ...] = ()  # Suffixes of the header and of the data, where these are two files.
    types: tuple[str, ...] = ()  # If it cannot store every type: those that it can, narrowest first.

    def load(self, radiometric: bool = False) -> ModuleType:
        module = self.thermal_module if radiometric and self.thermal_module else self.module
        try:
            return import_module(f"denoise_cli.formats.{module}")
        except Exception as error:  # A broken binary may raise anything.
            raise library_error(error) from error


def _magic(pattern: bytes, *, gzip: bool = False) -> Callable[[bytes], bool]:
    """Recognise files that start with a regular expression; with `gzip`, also after decompression."""

    def recognise(start: bytes) -> bool:
        if gzip and start.startswith(GZIP):
            with suppress(zlib.error):
                start = zlib.decompressobj(wbits=31).decompress(start, 32)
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


def world_suffixes(*suffixes: str) -> tuple[str, ...]:
    """Of the world file that places a picture on a map: `.tfw`, then `.tifw`, for `.tif`."""
    return tuple(dict.fromkeys(world for end in suffixes for world in (f"{end[:2]}{end[-1]}w", f"{end}w")))


def _picture(title: str, module: str, suffixes: str, signature: bytes, **abilities: Any) -> Format:
    endings = tuple(suffixes.split())
    sidecars = *world_suffixes(*endings), *MAP_SIDECARS
    return Format(title, module, endings, _magic(signature), sidecars=sidecars, **abilities)


def _still(title: str, suffixes: str, signature: bytes, written_as: str = "png", **more: Any) -> Format:
    return _picture(title, "raster.still", suffixes, signature, written_as=written_as, **more)


def _video(title: str, signature: bytes) -> Format:
    return Format(
        title, "video", (f".{title.lower()}",), _magic(signature), stacks=True, in_pieces=True, video=True
    )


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
        in_pieces=True,
        y_up=True,
        sidecars=(*_VOLUME_SIDECARS, ".mat"),
        pair=(".hdr", ".img"),
    ),
    "nrrd": Format(
        "NRRD",
        "volume.nrrd_file",
        (".nrrd", DETACHED_HEADER, ".seg.nrrd", ".seq.nrrd"),
        _magic(rb"NRRD00"),
        floats=True,
        stacks=True,
        affine=True,
        in_pieces=True,
        sidecars=_VOLUME_SIDECARS,
        types=(
            "uint8",
            "int8",
            "uint16",
            "int16",
            "uint32",
            "int32",
            "uint64",
            "int64",
            "float32",
            "float64",
        ),
    ),
    "mgh": Format(
        "MGH",
        "volume.mgh",
        (".mgz", ".mgh", ".mgh.gz"),
        _magic(rb"\0..\x01(\0(?!\0\0\0)...){4}\0\0\0[\0-\x0a]", gzip=True),  # Version, sizes and type.
        floats=True,
        stacks=True,
        affine=True,
        sidecars=_VOLUME_SIDECARS,
        in_pieces=True,
        trailer=True,
        types=("uint8", "int16", "int32", "float32"),
    ),
    "zarr": Format(
        "OME-Zarr",
        "ngff",
        (".ome.zarr", ".zarr"),
        _magic(rb"(?!)"),
        floats=True,
        stacks=True,
        in_pieces=True,
        folder=True,
        sidecars=(".json",),
    ),
    "png": _picture("PNG", "raster.png", ".png", rb"\x89PNG"),
    "tiff": _picture(
        "TIFF",
        "tiff",
        ".tif .tiff",
        rb"II[*+]\0|MM\0[*+]",
        floats=True,
        stacks=True,
        in_pieces=True,
        reorders=True,
    ),
    "jpeg": _still("JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8\xff", thermal_module="raster.flir"),
    # At byte 14 is the size of the DIB header, which has seven known versions.
    "bmp": _still("BMP", ".bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    "webp": _still("WebP", ".webp", rb"RIFF....WEBP"),
    "pnm": _still("PNM", ".pnm .pbm .pgm .ppm", rb"P[1-6]((\s|#[^\r\n]*[\r\n])+\d+){2}\s"),
    "pfm": _still("PFM", ".pfm", rb"P[Ff]\s+\d+\s+\d+\s", "tiff"),
    "gif": _still("GIF", ".gif", rb"GIF8[79]a"),
    "jpeg2000": _still("JPEG 2000", ".jp2 .j2k .j2c .jpx", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51"),
    "avif": _still("AVIF", ".avif", rb"....ftypavi[fs]"),
    "qoi": _still("QOI", ".qoi", rb"qoif"),
    "pcx": _still("PCX", ".pcx", rb"\x0a[\0\2\3\5]\x01[\1\2\4\x08]"),
    "sgi": _still("SGI", ".sgi", rb"\x01\xda[\0\1]\x01"),
    "sun": _still("Sun raster", ".ras", rb"\x59\xa6\x6a\x95"),
    "tga": _still("TGA", ".tga", rb"(?!)"),  # It has no signature, and so is told by its name.
    "avi": _video("AVI", rb"RIFF....AVI "),
    "mov": _video("MOV", rb"....(ftypqt  |moov|mdat)|\0\0\0\x08wide"),  # Old files have no `ftyp`.
    # HEIF pictures, Canon's raw files and sound use the same boxes, under these brands.
    "mp4": _video("MP4", rb"....ftyp(?!hei|hev|mif|msf|crx |M4[ABP] )"),
    "mkv": _video("MKV", rb"\x1a\x45\xdf\xa3.{,64}matroska"),  # WebM has another DocType.
}
_BY_SUFFIX = {suffix: name for name, format in FORMATS.items() for suffix in format.suffixes}
_PAIRS = {suffix: format.pair for format in FORMATS.values() for suffix in format.pair}
_SIDECARS = tuple(suffix for format in FORMATS.values() for suffix in format.sidecars)


def split_suffix(name: str) -> tuple[str, str]:
    """A file name's stem and its image suffix as typed; the suffix is empty if it is not an image's."""
    last = name.rfind(".")
    for start in (name.rfind(".", 0, max(last, 0)), last):  # Two parts, as in `.nii.gz`, before one.
        if start > 0 and name[start:].lower() in _BY_SUFFIX:
            return name[:start], name[start:]
    return name, ""


def format_named(name: str) -> str | None:
    """The format that a file name's suffix stands for."""
    return _BY_SUFFIX.get(split_suffix(name)[1].lower())


def has_image_suffix(path: Path) -> bool:
    return format_named(path.name) is not None


def can_hold_series(name: str) -> bool:
    """Whether the files of a DICOM series can be joined into an output of this name."""
    return (format := format_named(name)) is not None and (FORMATS[format].affine or FORMATS[format].folder)


def may_have_sidecars(name: str) -> bool:
    return (format := format_named(name)) is not None and bool(FORMATS[format].sidecars)


def sidecars_of(path: Path, format: str) -> tuple[Path, ...]:
    stem = split_suffix(path.name)[0] or path.name
    cases = ([path.with_name(stem + case) for case in (end, end.upper())] for end in FORMATS[format].sidecars)
    return tuple(found for names in cases if (found := _first_file(names)))


def _first_file(candidates: Iterable[Path]) -> Path | None:
    """The first that exists, spelled as its folder lists it, which may differ where case is ignored."""
    found = next(filter(Path.is_file, candidates), None)
    if found and sys.platform == "win32" and not found.is_symlink():
        with suppress(OSError):
            return found.with_name(found.resolve().name)  # Quicker than listing a large folder.
    if found and found.with_name(found.name.swapcase()).is_file():
        with suppress(OSError):
            names = [name for name in os.listdir(found.parent) if name.lower() == found.name.lower()]  # noqa: PTH208
            return found.with_name(names[0]) if len(names) == 1 else found
    return found


def is_sidecar(name: str, image: str) -> bool:
    """Whether the file of one path is copied with the image of the other."""
    format, (stem, suffix) = format_named(image), os.path.splitext(name)  # noqa: PTH122
    return bool(format and stem == split_suffix(image)[0] and suffix.lower() in FORMATS[format].sidecars)


def has_sidecar_suffix(name: str) -> bool:
    return name.lower().endswith(_SIDECARS)


def has_data_suffix(name: str) -> bool:
    """Whether a name is like that of the data file of a pair, such as `.img`."""
    suffix = _uncompressed_suffix(name)
    return suffix in _PAIRS and suffix == _PAIRS[suffix][1]


def other_half(path: Path) -> Path | None:
    """The existing data file that goes with the header of a pair, or the reverse."""
    if path.suffix.lower() == DETACHED_HEADER:
        with suppress(OSError, FormatError), path.open("rb") as stream:
            return detached_data(path, takewhile(bytes.strip, stream))
    if (own := _uncompressed_suffix(path.name)) not in _PAIRS:
        return None
    stem, suffix = split_suffix(path.name)
    (wanted,) = set(_PAIRS[own]) - {own}
    endings = [wanted + suffix[len(own) :], wanted, wanted + ".gz"]
    candidates = (path.with_name(stem + case) for ending in endings for case in (ending, ending.upper()))
    return _first_file(candidates)


def detached_data(path: Path, lines: Iterable[bytes]) -> Path | None:
    """The data file that the lines of a NRRD header name, if any."""
    matches = (re.match(rb"data ?file: (.*)", line, re.IGNORECASE) for line in lines)
    if (stored := next((match[1].strip() for match in matches if match), None)) is None:
        return None
    name = stored.decode(sys.getfilesystemencoding(), "surrogateescape")  # `fsdecode` can raise on Windows.
    if re.fullmatch(r"LIST( \d+)?|.*%\d*d.*( -?\d+){3,4}", name):
        raise UnreadFormat("a NRRD whose voxels are in several files")
    # A header that arrives in a watched folder must not get other files of this machine copied out.
    with suppress(ValueError):  # On Windows, for another drive.
        relative = Path(os.path.relpath(path.parent / name, path.parent))
        if relative.parts[:1] != (os.pardir,):
            return _first_file([path.parent / relative]) or path.parent / relative
    raise FormatError("its data file lies outside its folder; put the two together")


def main_file(path: Path) -> Path:
    """The header for the data file of a pair; any other path as it is."""
    if has_data_suffix(path.name) and (header := other_half(path)):
        with suppress(OSError, FormatError):
            if _by_content(_first_bytes(header)) == format_named(path.name):
                return header
    return path


def recognise(path: Path) -> str:
    """The format by content. A name matters only to tell a damaged image from a file of another kind."""
    if is_store(path):
        return "zarr"
    start = _first_bytes(path)
    if found := _by_content(start):
        return found
    named = format_named(path.name)
    if named == "tga" and start:
        return named
    if not start and not named and path.suffix[1:].isalpha():  # DICOM's names end in digits, if in anything.
        raise NotAnImage("an empty file, not named as an image")
    if not start:
        raise FormatError("the file is empty; copy it again")
    if kind := unread_image(path.name, start):
        raise UnreadFormat(kind)
    if kind := archive(path.name, start):
        raise NotAnImage(f"{kind}, not an image; unpack it")
    if named == "zarr":
        raise UnreadFormat("a Zarr store packed into one file")
    if has_data_suffix(path.name):
        raise NotAnImage("not an image by itself: there is no NIfTI or Analyze .hdr beside it")
    if named and _uncompressed_suffix(path.name) not in _PAIRS:  # Unrelated formats use `.hdr` too.
        raise FormatError(f"named as {FORMATS[named].title}, but the content is damaged or not an image")
    if len(start) < 132 and not any(start[:128]):  # Part of a DICOM preamble.
        raise truncated("the header")
    raise NotAnImage("not a DICOM, NIfTI, PNG, TIFF, JPEG or BMP image")  # As in stored rows.


def _uncompressed_suffix(name: str) -> str:
    return split_suffix(name)[1].lower().removesuffix(".gz")


def _first_bytes(path: Path) -> bytes:
    if not stat.S_ISREG(path.stat().st_mode):  # Opening a pipe would block.
        raise NotAnImage("not a regular file")
    with path.open("rb", buffering=0) as stream:
        return stream.read(4096)


def _by_content(start: bytes) -> str | None:
    return next((name for name, format in FORMATS.items() if format.recognise(start)), None)
