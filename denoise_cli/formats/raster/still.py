"""JPEG, BMP, WebP, PNM and the other still pictures, which imageio reads and which are not written."""

import re
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np
from PIL import ExifTags, Image, features

from denoise_cli.formats.errors import FormatError, UnreadFormat, quiet
from denoise_cli.formats.geometry import ORIENTATION, Turn, exif_turn
from denoise_cli.formats.metadata.exif import ICC, XMP, Directory, from_exif
from denoise_cli.formats.registry import FORMATS, recognise, sidecars_of
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan, usable_spacing
from denoise_cli.formats.storage import Array, Storage

FLIR = "FLIR"
_RADIOMETRIC = "radiometric JPEG: this is its visible picture, not its temperatures"
_CODECS = {"webp": "webp", "avif": "avif", "jpeg2000": "jpg_2000"}  # Pillow may be built without these.
_DEEP_TYPES = {"I": "uint16", "I;16": "uint16", "F": "float32"}
_XMP_ORIENTATION = re.compile(rb'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>')
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PNM = re.compile(rb"P([2356Ff])" + _GAP + rb"(\d+)" + _GAP + rb"(\d+)" + _GAP + rb"(\S+)\s")
_JPEG_2000_START = b"\xff\x4f\xff\x51"
_MM_PER_INCH = 25.4
_MM_PER_JFIF_UNIT = {1: _MM_PER_INCH, 2: 10.0}  # ITU-T T.871 10.1. Unit 0 gives only an aspect ratio.
_MM_PER_EXIF_UNIT = {2: _MM_PER_INCH, 3: 10.0}  # TIFF 6.0 section 8, where the inch is the default.
_OPENING = threading.Lock()


def probe(path: Path) -> Header:
    with Picture.open(path) as picture:
        return picture.header


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with Picture.open(path) as picture:
        header = picture.header
        check(header.shape if header.channels == 1 else (*header.shape, header.channels))
        samples = picture.turn.apply(picture.decode())
        maker = picture.radiometric_maker() if header.format == "jpeg" else None
    advice = "which --radiometric reads" if maker == FLIR else "and --radiometric reads only FLIR's"
    notes = (f"{_RADIOMETRIC}, {advice}",) if maker else ()
    stored = samples[..., 0] if header.channels == 1 else samples[..., :3]
    alpha = samples[..., -1] if samples.shape[-1] > header.channels else None
    yield build_scan(header, stored, Storage(stored.dtype), alpha=alpha, notes=notes, tags=picture.tags())


class Picture:
    """An open file. Pillow rescales samples that are not of 8 bits in some formats, which is avoided here."""

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator["Picture"]:
        format, content = recognise(path), path.read_bytes()
        title = FORMATS[format].title
        if format in _CODECS and _CODECS[format] not in features.get_supported():
            raise FormatError(f"the installed Pillow library has no {title} decoder; upgrade it")
        if format == "avif" and (box := re.search(rb"av1C..(.)", content, re.DOTALL)) and box[1][0] & 0x40:
            raise UnreadFormat("an AVIF picture of more than 8 bits")
        content, folded = _as_grey_pnm(content) if format in ("pnm", "pfm") else (content, 1)
        with quiet("PIL"), _open(content, title) as file:
            if format in ("gif", "webp", "avif") and file.properties(index=...).n_images > 1:
                raise UnreadFormat(f"an animated {title}")
            yield cls(path, format, content, file, folded)

    def __init__(self, path: Path, format: str, content: bytes, file: Any, folded: int) -> None:
        self.content, self._file = content, file
        # Only the full metadata have the orientation, but they list a palette too, which can fail.
        self._info = file.metadata(index=0, exclude_applied=file.metadata(index=0)["mode"] == "P")
        self.turn: Turn = exif_turn(self._info.get("Orientation"))
        mode, (width, height) = self._info["mode"], self._info["shape"]
        self._size = height, width // folded
        grey = folded == 1 and Image.getmodebase(mode) == "L" and mode != "P"
        self._deep_type = _jpeg_2000_type(content) if format == "jpeg2000" else None
        dtype = self._deep_type or _DEEP_TYPES.get(mode, "uint8")
        shape = self._size[::-1] if self.turn.axes[0] else self._size
        # A world file places the pixels as stored, and so would misplace those of a turned picture.
        sidecars = sidecars_of(path, format) if self.turn == exif_turn(None) else ()
        spacing = self._spacing(format)
        spacing = spacing[::-1] if spacing and self.turn.axes[0] else spacing
        self.header = Header(path, format, shape, dtype, 1 if grey else 3, spacing, sidecars=sidecars)

    def _spacing(self, format: str) -> tuple[float, ...] | None:
        """(y, x) in mm as stored, from the format's own resolution or else from Exif's."""
        info = self._info
        if format == "jpeg":  # Pillow's "dpi" would be 72 where the file has none.
            own = info.get("jfif_density"), _MM_PER_JFIF_UNIT.get(info.get("jfif_unit"), 0)
        else:
            own = info.get("dpi"), _MM_PER_INCH
        exif = Image.Exif()
        with suppress(SyntaxError, struct.error):  # Pillow's errors for a block that is not Exif.
            exif.load(info.get("exif", b""))
        densities: Any = exif.get(ExifTags.Base.XResolution), exif.get(ExifTags.Base.YResolution)
        exif_unit = _MM_PER_EXIF_UNIT.get(exif.get(ExifTags.Base.ResolutionUnit, 2), 0)
        for density, unit in (own, (densities, exif_unit)):
            with suppress(TypeError, ValueError, ZeroDivisionError):
                if spacing := usable_spacing(unit / float(count) for count in density[::-1]):
                    return spacing
        return None

    def decode(self) -> Array:
        """(y, x, samples) as stored, with alpha last."""
        mode = self._info["mode"]
        if self._deep_type:
            import imagecodecs

            samples = imagecodecs.jpeg2k_decode(self.content)
        elif mode in _DEEP_TYPES:
            samples = self._file.read(index=0)
        else:
            has_alpha = mode.endswith("A") or "transparency" in self._info
            wanted = ("L" if mode in ("1", "L", "LA") else "RGB") + "A" * has_alpha
            samples = self._file.read(index=0, mode=wanted)
        return np.asarray(samples, self.header.dtype).reshape(*self._size, -1)

    def tags(self) -> Directory:
        """Without the orientation, which has been applied."""
        tags = from_exif(self._info.get("exif", b"").removeprefix(b"Exif\0\0")).without(ORIENTATION)
        tags = tags.with_value(XMP, _XMP_ORIENTATION.sub(b"", self._info.get("xmp") or b""))
        return tags.with_value(ICC, self._info.get("icc_profile") if self._info["mode"] != "CMYK" else None)

    def radiometric_maker(self) -> str | None:
        """FLIR keeps raw counts in APP1 segments under its name; InfiRay in APP2 and APP3; DJI in APP3."""
        content, at, is_dji = self.content, 2, str(self._info.get("Make")).startswith("DJI")
        while content[at : at + 1] == b"\xff" and content[at + 1 : at + 2] not in b"\xda":  # Start of scan.
            start = content[at + 4 : at + 12]
            if start.startswith(b"FLIR\0"):
                return FLIR
            if start[4:] == b"IJPE":
                return "InfiRay"
            if is_dji and content[at + 1] == 0xE3:
                return "DJI"
            at += 2 + int.from_bytes(content[at + 2 : at + 4])
        return None


def _open(content: bytes, title: str) -> Any:
    """Pillow's limit on size is lifted while it reads the header, because ours takes its place."""
    with _OPENING:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            return iio.imopen(BytesIO(content), "r", plugin="pillow")
        except OSError as error:
            raise FormatError(f"the {title} header is damaged, or of a kind that is not read") from error
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _as_grey_pnm(content: bytes) -> tuple[bytes, int]:
    """Restate a PNM as grey over its type's whole range, and say how many samples make a pixel.

    Pillow stretches values to that range, and cuts 16-bit colour to 8 bits.
    """
    if not (found := _PNM.match(content)):
        return content, 1
    kind, width, height, top = found.groups()
    samples = 3 if kind in b"36F" else 1
    if kind not in b"Ff":
        top = b"255" if int(top) < 256 else b"65535"
    grey = kind.translate(bytes.maketrans(b"36F", b"25f"))
    return b"P%b %d %b %b\n" % (grey, int(width) * samples, height, top) + content[found.end() :], samples


def _jpeg_2000_type(content: bytes) -> str | None:
    """The type of samples that are not unsigned bytes, from the first Ssiz (ISO 15444-1 A.5.1)."""
    (size,) = struct.unpack_from("B", content, content.index(_JPEG_2000_START) + 42)
    bits = next(bits for bits in (8, 16, 32) if size & 0x7F < bits)
    return None if size == 7 else f"{'int' if size & 0x80 else 'uint'}{bits}"
