"""Tell a file's format from its first bytes."""

import stat
import struct
import zlib
from pathlib import Path

from denoise_cli.formats.errors import FormatError, NotAnImage, cut_short
from denoise_cli.formats.scan import Format

SUFFIXES: dict[str, Format] = {
    ".dcm": "dicom",
    ".dicom": "dicom",
    ".ima": "dicom",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".hdr": "nifti",
    ".hdr.gz": "nifti",
    ".img": "nifti",
    ".img.gz": "nifti",
    ".png": "png",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".bmp": "bmp",
}
NAMES: dict[Format, str] = {
    "dicom": "DICOM",
    "nifti": "NIfTI",
    "png": "PNG",
    "tiff": "TIFF",
    "jpeg": "JPEG",
    "bmp": "BMP",
}
GZIP = b"\x1f\x8b"
_NIFTI_SIZES = {struct.pack(order, size) for order in ("<i", ">i") for size in (348, 540)}
_BMP_INFO_SIZES = {struct.pack("<I", size) for size in (12, 40, 52, 56, 64, 108, 124)}
_OTHER_HALF = {".hdr": ".img", ".img": ".hdr"}


def split_suffix(name: str) -> tuple[str, str]:
    """A file name's stem and its image suffix as typed; the suffix is empty if it is not an image's."""
    for suffix in SUFFIXES:
        if name.lower().endswith(suffix) and len(name) > len(suffix):
            return name[: -len(suffix)], name[-len(suffix) :]
    return name, ""


def has_image_suffix(path: Path) -> bool:
    return bool(split_suffix(path.name)[1])


def other_half(path: Path) -> Path | None:
    """The existing `.img` that goes with a `.hdr`, or the reverse."""
    stem, suffix = split_suffix(path.name)
    wanted = _OTHER_HALF.get(suffix[:4].lower())
    if wanted is None:
        return None
    endings = [wanted + suffix[4:], wanted, wanted + ".gz"]
    candidates = (path.with_name(stem + case) for ending in endings for case in (ending, ending.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def main_file(path: Path) -> Path:
    """The `.hdr` for the `.img` of a NIfTI or Analyze pair; any other path as it is."""
    if split_suffix(path.name)[1].lower().startswith(".img") and (header := other_half(path)):
        try:
            if _by_content(_first_bytes(header)) == "nifti":
                return header
        except (OSError, FormatError):
            pass
    return path


def sniff(path: Path) -> Format:
    """The format by content. A name matters only to tell a damaged image from a file of another kind."""
    start = _first_bytes(path)
    if found := _by_content(start):
        return found
    suffix = split_suffix(path.name)[1].lower()
    if not start and not suffix and path.suffix[1:].isalpha():  # DICOM's names end in digits, if in anything.
        raise NotAnImage("an empty file, not named as an image")
    if not start:
        raise FormatError("the file is empty; copy it again")
    if suffix.startswith(".img"):
        raise NotAnImage("not an image by itself: there is no NIfTI or Analyze .hdr beside it")
    if suffix and not suffix.startswith(".hdr"):
        raise FormatError(f"named as {NAMES[SUFFIXES[suffix]]}, but the content is damaged or not an image")
    if len(start) < 132 and not any(start[:128]):
        raise cut_short("the header")
    raise NotAnImage("not a DICOM, NIfTI, PNG, TIFF, JPEG or BMP image")


def _first_bytes(path: Path) -> bytes:
    if not stat.S_ISREG(path.stat().st_mode):  # Opening a pipe would wait for ever.
        raise NotAnImage("not a regular file")
    with path.open("rb", buffering=0) as stream:
        return stream.read(4096)


def _by_content(start: bytes) -> Format | None:
    # DICOM comes first, because its preamble may hold a TIFF header (PS3.10 7.5).
    if start[128:132] == b"DICM":
        return "dicom"
    if start.startswith(b"\x89PNG"):
        return "png"
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "tiff"
    if start.startswith(b"\xff\xd8\xff"):
        return "jpeg"
    if start.startswith(b"BM") and start[14:18] in _BMP_INFO_SIZES:
        return "bmp"
    if start[:4] in _NIFTI_SIZES or (start.startswith(GZIP) and _unzipped(start) in _NIFTI_SIZES):
        return "nifti"
    return "dicom" if _is_bare_dicom(start.removeprefix(b"DICM")) else None


def _unzipped(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(start, 4)
    except zlib.error:
        return b""


def _is_bare_dicom(start: bytes) -> bool:
    """With no preamble, a data set opens with a short element of the file meta or the identifying group."""
    if len(start) < 16:
        return False
    for order in "<>":
        group, element, length = struct.unpack_from(order + "HHI", start)
        explicit = start[4:6] in (b"UL", b"OB", b"UI", b"CS", b"DA", b"SH", b"TM", b"LO", b"SQ", b"UN")
        if group in (2, 8) and element <= 0x70 and (explicit or length <= 256):
            return True
        if (group, element) == (0, 0) and length == 4:  # A command set, kept from the network.
            return True
    return False
