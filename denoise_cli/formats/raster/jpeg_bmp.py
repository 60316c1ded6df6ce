"""JPEG and BMP, which are read but not written."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, ImageFile, ImageOps, JpegImagePlugin

from denoise_cli.formats.exif import ICC, XMP, from_exif
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan
from denoise_cli.formats.storage import Storage

_ORIENTATION, _MAKE = 0x0112, 0x010F
_QUARTER_TURNS = (5, 6, 7, 8)
_RADIOMETRIC = "radiometric JPEG: this is its visible picture, not its temperatures"


def probe(path: Path) -> Header:
    with _open(path) as image:
        return _header(path, image)


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with _open(path) as image:
        header = _header(path, image)
        check(header.shape if header.channels == 1 else (*header.shape, header.channels))
        notes = (_RADIOMETRIC,) if _is_radiometric(image) else ()
        upright = ImageOps.exif_transpose(image)
        tags = from_exif(upright.info.get("exif", b"").removeprefix(b"Exif\0\0"))
        tags = tags.with_value(XMP, upright.info.get("xmp"))
        tags = tags.with_value(ICC, image.info.get("icc_profile") if image.mode != "CMYK" else None)
        stored = np.asarray(upright.convert("L" if header.channels == 1 else "RGB"))
        alpha = np.asarray(upright.getchannel("A")) if upright.mode == "RGBA" else None
    yield build_scan(header, stored, Storage(stored.dtype), alpha=alpha, notes=notes, tags=tags)


def _open(path: Path) -> ImageFile.ImageFile:
    # `Image.open` would apply Pillow's limit on size in place of ours.
    with path.open("rb") as stream:
        is_bitmap = stream.read(2) == b"BM"
    return BmpImagePlugin.BmpImageFile(path) if is_bitmap else JpegImagePlugin.JpegImageFile(path)


def _header(path: Path, image: ImageFile.ImageFile) -> Header:
    turned = image.getexif().get(_ORIENTATION) in _QUARTER_TURNS
    return Header(
        path,
        "bmp" if image.format == "BMP" else "jpeg",
        image.size if turned else image.size[::-1],
        "uint8",
        channels=1 if image.mode in ("1", "L") else 3,
    )


def _is_radiometric(image: ImageFile.ImageFile) -> bool:
    """FLIR keeps raw counts in APP1 segments under its name; InfiRay in APP2 and APP3; DJI in APP3."""
    segments = getattr(image, "applist", [])
    if any(content.startswith(b"FLIR\0") or content[4:8] == b"IJPE" for _, content in segments):
        return True
    return str(image.getexif().get(_MAKE)).startswith("DJI") and any(name == "APP3" for name, _ in segments)
