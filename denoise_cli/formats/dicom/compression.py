"""Decode compressed frames, and colour."""

import struct
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import get_decoder
from pydicom.uid import UID

from denoise_cli.formats.dicom.description import PixelDescription
from denoise_cli.formats.dicom.dictionary import EXPLICIT
from denoise_cli.formats.errors import FormatError, memory_cap_advice, quiet, truncated
from denoise_cli.formats.storage import Array

_UNCOMPRESSED = "1.2.840.10008.1.2.1.98"  # Encapsulated but not compressed (PS3.5 A.4.11).
_JPEG_LOSSLESS = (uid.JPEGLossless, uid.JPEGLosslessSV1)
# pydicom's decoders, in the order tried. GDCM is not among them: a damaged stream can crash the process.
_PLUGINS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit), ("pillow",)),
    **dict.fromkeys((uid.JPEGLSLossless, uid.JPEGLSNearLossless), ("pyjpegls",)),
    **dict.fromkeys((uid.JPEG2000Lossless, uid.JPEG2000), ("pylibjpeg", "pillow")),
    **dict.fromkeys((uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K), ("pylibjpeg",)),
    uid.RLELossless: ("pydicom",),
}
_COLOUR_MODELS = ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_ICT", "YBR_RCT")
_FRAME_MARKERS = {*range(0xC0, 0xD0), 0xF7} - {0xC4, 0xC8, 0xCC}  # Start of frame: ITU-T T.81 B.1, and T.87.
_JPEG_START, _JPEG_2000_START, _IMAGE_END = b"\xff\xd8", b"\xff\x4f\xff\x51", b"\xff\xd9"
_START_OF_SCAN, _CODING_STYLE = 0xDA, 0x52


@quiet("pydicom")
def split_frames(fragments: bytes, count: int) -> list[bytes]:
    coded = list(generate_frames(bytes(fragments), number_of_frames=count))
    if len(coded) < count:
        raise truncated("the pixel data", f"after {len(coded)} of {count} frames")
    return coded[:count]


def lossy_method(syntax: str, frame: bytes) -> str | None:
    """The Lossy Image Compression Method (PS3.3 C.7.6.1.1.5.1), if the frame is known to have lost data.

    The other syntaxes that allow loss may also be exact (PS3.5 A.4.3, A.4.4), so their stream decides.
    """
    if syntax in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit):
        return "ISO_10918_1"
    if syntax == uid.JPEGLSNearLossless:
        scan = _segment(frame, 2, _START_OF_SCAN)  # It ends with NEAR, ILV and a point transform.
        return "ISO_14495_1" if any(scan[-3:-2]) else None
    if syntax in (uid.JPEG2000, uid.HTJ2K):
        style = _segment(frame, frame.find(_JPEG_2000_START, 0, 4096) + 2, _CODING_STYLE)
        if style[9:10] == b"\0":  # The irreversible 9-7 wavelet (ITU-T T.800 table A.20).
            return "ISO_15444_1" if syntax == uid.JPEG2000 else "ISO_15444_15"
    return None


def _segment(stream: bytes, position: int, marker: int) -> bytes:
    """The parameters of the first marker segment of this kind; empty if there is none."""
    while position + 4 <= len(stream) and stream[position] == 0xFF:
        end = position + 2 + int.from_bytes(stream[position + 2 : position + 4])
        if stream[position + 1] == marker:
            return stream[position + 4 : end]
        position = position + 1 if stream[position + 1] == 0xFF else end
    return b""


@quiet("pydicom")
def decompress(syntax: str, coded: Sequence[bytes], description: PixelDescription) -> Array:
    if syntax == _UNCOMPRESSED:
        length = int(np.prod(description.frame_shape)) * description.bits_allocated // 8
        return unpack(b"".join(frame[:length] for frame in coded), len(coded), description)
    if syntax not in _PLUGINS and syntax not in _JPEG_LOSSLESS:
        raise FormatError(f"no decoder for {UID(syntax).name}; export the file uncompressed")
    precision = max(_check_stream(frame, description) for frame in coded)
    try:
        if syntax in _JPEG_LOSSLESS or (syntax == uid.JPEGExtended12Bit and precision > 8):
            return _decode_with_imagecodecs(coded, description, precision)
        if syntax == uid.JPEGExtended12Bit:
            description = replace(description, bits_stored=min(description.bits_stored, 8))
        fragments = encapsulate(list(coded), has_bot=False)
        *first, last = _PLUGINS[syntax]
        for plugin in first:
            try:
                return _as_array(syntax, fragments, len(coded), description, plugin)
            except (RuntimeError, ValueError):
                continue
        return _as_array(syntax, fragments, len(coded), description, last)
    except (RuntimeError, ValueError) as error:
        if advice := memory_cap_advice():  # pydicom hides a decoder's MemoryError in a RuntimeError.
            raise FormatError(f"cannot decode {UID(syntax).name}; {advice}") from error
        raise FormatError(f"damaged pixel data in {UID(syntax).name}; export the file again") from error


@quiet("pydicom")
def unpack(content: bytes, count: int, description: PixelDescription) -> Array:
    """Uncompressed frames that are in colour, or have one bit to a pixel. Colour comes back as RGB."""
    return _as_array(EXPLICIT, content, count, description, "")


def _as_array(syntax: str, content: bytes, count: int, description: PixelDescription, plugin: str) -> Array:
    model = description.photometric_interpretation
    if description.samples_per_pixel > 1 and model not in _COLOUR_MODELS:
        raise FormatError(f"the colour model {model} is not read; export the file as RGB")
    options: dict[str, Any] = asdict(description)
    options |= {"number_of_frames": count, "pixel_keyword": "PixelData", "allow_excess_frames": False}
    frames, _ = get_decoder(UID(syntax)).as_array(content, decoding_plugin=plugin, **options)
    return frames.reshape(count, *description.frame_shape)


def _decode_with_imagecodecs(coded: Sequence[bytes], description: PixelDescription, precision: int) -> Array:
    """Lossless and 12-bit JPEG, for which pydicom has only GDCM and a decoder under the GPL."""
    import imagecodecs

    def decode(frame: bytes) -> Array:
        if precision not in (8, 12, 16):  # libjpeg-turbo takes the others only from version 3.1 on.
            return imagecodecs.jpegsof3_decode(frame)
        space = "RGB" if description.samples_per_pixel == 3 else None  # The same both ways: convert nothing.
        return imagecodecs.jpeg8_decode(frame, colorspace=space, outcolorspace=space)

    frames = np.stack([decode(frame) for frame in coded]).astype(f"<u{description.bits_allocated // 8}")
    model = description.photometric_interpretation.removesuffix("_422")
    plain = replace(description, planar_configuration=0, photometric_interpretation=model)
    return unpack(frames.tobytes(), len(coded), plain)


def _check_stream(frame: bytes, description: PixelDescription) -> int:
    """A JPEG stream's precision, else 0. Also checks the size it states, which decoders would allocate."""
    if frame.startswith(_JPEG_START):
        position = 2
        while position + 10 <= len(frame) and frame[position + 1] not in _FRAME_MARKERS:
            filler = frame[position] != 0xFF or frame[position + 1] == 0xFF
            position += 1 if filler else 2 + int.from_bytes(frame[position + 2 : position + 4])
        if position + 10 > len(frame) or _IMAGE_END not in frame[position:]:  # The rest would come out grey.
            raise truncated("a compressed frame")
        precision, rows, columns, samples = struct.unpack_from(">BHHB", frame, position + 4)
    elif 0 <= (position := frame.find(_JPEG_2000_START, 0, 4096)) <= len(frame) - 42:
        right, bottom, left, top, samples = struct.unpack_from(">4I16xH", frame, position + 8)
        precision, rows, columns = 0, bottom - top, right - left
    else:
        return 0
    if (rows, columns) != (description.rows, description.columns) or samples != description.samples_per_pixel:
        claimed = "x".join(map(str, (rows, columns, samples)[: 2 + (samples > 1)]))
        stated = "x".join(map(str, description.frame_shape))
        raise FormatError(f"a compressed frame is {claimed}, but the header says {stated}; export it again")
    return int(precision)
