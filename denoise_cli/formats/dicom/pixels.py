"""Decode pixel data to stored values, and say how those map to real ones."""

import logging
import warnings
from typing import Any

import numpy as np

from denoise_cli.formats.dicom.elements import PIXEL_TAGS, DataSet, Fragments
from denoise_cli.formats.dicom.file import EXPLICIT, File
from denoise_cli.formats.dicom.frames import Frames, Layout
from denoise_cli.formats.dicom.tags import TAGS
from denoise_cli.formats.errors import FormatError, cut_short
from denoise_cli.formats.storage import Array, Storage

_JPEG_EXTENDED = "1.2.840.10008.1.2.4.51"
_ENCAPSULATED_UNCOMPRESSED = "1.2.840.10008.1.2.1.98"
_OVERLAY_GROUPS = range(0x6000_0000, 0x6020_0000, 0x2_0000)
_OVERLAY_BITS_ALLOCATED, _OVERLAY_BIT_POSITION, _OVERLAY_DATA = 0x0100, 0x0102, 0x3000


def photometric(data: DataSet) -> str:
    usual = "RGB" if data.number("SamplesPerPixel") == 3 else "MONOCHROME2"
    return data.text("PhotometricInterpretation") or usual


def samples(data: DataSet) -> int:
    return int(data.number("SamplesPerPixel") or (3 if photometric(data)[:3] in ("RGB", "YBR") else 1))


def bits_allocated(data: DataSet) -> int:
    return int(data.number("BitsAllocated") or (8 if data.number("BitsStored", 16) <= 8 else 16))


def stored_type(file: File) -> np.dtype[Any]:
    bits = bits_allocated(file.data)
    if bits not in ((32, 64) if file.is_float else (1, 8, 16, 32, 64)):
        raise FormatError(f"pixels packed in {bits} bits each are not read")
    kind = "f" if file.is_float else "i" if file.data.number("PixelRepresentation") else "u"
    return np.dtype(f"<{kind}{max(bits // 8, 1)}")


def decode(file: File, count: int) -> tuple[Array, int]:
    """(frames, rows, columns) or, in RGB, (frames, rows, columns, 3); and the number of bits in use."""
    data, dtype = file.data, stored_type(file)
    shape: tuple[int, ...] = (count, int(data.number("Rows")), int(data.number("Columns")))
    shape += (samples(data),) if samples(data) > 1 else ()
    allocated = bits_allocated(data)
    bits = allocated if file.is_float else min(int(data.number("BitsStored") or allocated), allocated)
    vr, value = data.elements.pop(min(PIXEL_TAGS & data.elements.keys()))
    if isinstance(value, Fragments):
        frames = _decompress(file, value, shape, bits).astype(dtype, copy=False)
        low, high = Storage(dtype, bits).limits  # A code stream may hold more bits than the header says.
        return frames, bits if low <= frames.min() and frames.max() <= high else allocated
    frame_bits = np.prod(shape[1:]) * allocated * (2 if photometric(data).endswith("422") else 3) // 3
    if (present := len(value) * 8 // frame_bits) < count:
        raise cut_short("the pixel data", f"after {present} of {count} frames" if count > 1 else "early")
    if file.big_endian and dtype.itemsize > 1 and vr in (b"OB", b"OW", b"UN"):
        words = np.frombuffer(value, "u2" if vr == b"OW" else "u1")  # Each word is swapped already.
        value = words.reshape(-1, dtype.itemsize // words.itemsize)[:, ::-1].tobytes()
    if len(shape) == 4 or allocated == 1:
        return _through_pydicom(file, EXPLICIT, value, shape, bits), bits
    frames = np.frombuffer(value, dtype, np.prod(shape)).reshape(shape)
    return frames if bits == allocated else _without_spare_bits(data, frames, bits), bits


def find_storage(file: File, frames: Frames, layout: Layout, bits: int) -> Storage:
    data, dtype = file.data, stored_type(file)
    if photometric(data) == "PALETTE COLOR":
        first = _as_pixel(data.numbers("RedPaletteColorLookupTableDescriptor")[1], dtype)
        return Storage(dtype, bits, table=_palette(data), first=first)
    if samples(data) > 1:
        return Storage(dtype, bits)
    padding = _declared_padding(data, dtype)
    lookup = data.item("ModalityLUTSequence")
    if len(descriptor := lookup.numbers("LUTDescriptor")) == 3:
        entries = int(descriptor[0]) % 2**16 or 2**16
        content = lookup.raw("LUTData")
        table = np.frombuffer(content, "<u2" if len(content) >= 2 * entries else "u1", entries)
        return Storage(dtype, bits, table=table, first=_as_pixel(descriptor[1], dtype), padding=padding)
    groups = frames.groups("PixelValueTransformationSequence")
    slope = _by_frame([group.number("RescaleSlope") or 1.0 for group in groups], layout)
    intercept = _by_frame([group.number("RescaleIntercept", 0.0) for group in groups], layout)
    return Storage(dtype, bits, slope, intercept, padding=padding)


def _by_frame(values: list[float], layout: Layout) -> float | Array:
    return values[0] if len(set(values)) == 1 else layout.arrange(np.reshape(values, (-1, 1, 1)))


def _as_pixel(value: float, dtype: np.dtype[Any]) -> int:
    """A 16-bit value is signed as the pixels are, whichever VR it was given."""
    word = int(value) % 2**16
    return word - 2**16 if dtype.kind == "i" and word >= 2**15 else word


def _declared_padding(data: DataSet, dtype: np.dtype[Any]) -> tuple[float, float] | None:
    prefix = "" if dtype.kind != "f" else "Float" if dtype.itemsize == 4 else "DoubleFloat"
    value, limit = (
        data.numbers(prefix + name)[:1] for name in ("PixelPaddingValue", "PixelPaddingRangeLimit")
    )
    ends = [end if prefix else _as_pixel(end, dtype) for end in value + limit]
    return (min(ends), max(ends)) if value else None


def _without_spare_bits(data: DataSet, frames: Array, bits: int) -> Array:
    """Drop the bits around a value, moving any overlay kept there (a retired use) to its own element."""
    for group in _OVERLAY_GROUPS:
        position = data.elements.get(group | _OVERLAY_BIT_POSITION)
        if position and group | _OVERLAY_DATA not in data.elements:
            plane = (frames >> int.from_bytes(position[1], "little")) & 1
            data.elements[group | _OVERLAY_DATA] = b"OW", np.packbits(plane, bitorder="little").tobytes()
            data.elements[group | _OVERLAY_BITS_ALLOCATED] = b"US", b"\1\0"
            data.elements[group | _OVERLAY_BIT_POSITION] = b"US", b"\0\0"
    width = 8 * frames.itemsize
    below = min(int(data.number("HighBit", 0)) + 1, width) - bits
    if below < 0 or (below and (frames & (2**below - 1)).any()):  # The low bits are in use: HighBit is wrong.
        below = 0
    return (frames << (width - bits - below)) >> (width - bits)


def _palette(data: DataSet) -> Array:
    from pydicom import Dataset
    from pydicom.pixels import apply_color_lut

    entries, _, depth = (int(value) % 2**16 for value in data.numbers("RedPaletteColorLookupTableDescriptor"))
    tables = Dataset()
    tables.set_original_encoding(False, True)
    tables.add_new("RedPaletteColorLookupTableDescriptor", "US", [entries, 0, depth])
    for colour in ("Red", "Green", "Blue"):
        for keyword in (
            f"{colour}PaletteColorLookupTableData",
            f"Segmented{colour}PaletteColorLookupTableData",
        ):
            if keyword in data:
                tables.add_new(TAGS[keyword][0], "OW", data.raw(keyword))
    return apply_color_lut(np.arange(entries or 2**16), tables)


def _decompress(file: File, fragments: Fragments, shape: tuple[int, ...], bits: int) -> Array:
    from pydicom.encaps import generate_frames
    from pydicom.uid import UID

    coded = list(generate_frames(bytes(fragments), number_of_frames=shape[0]))
    if len(coded) < shape[0]:
        raise cut_short("the pixel data", f"after {len(coded)} of {shape[0]} frames")
    if file.syntax == _ENCAPSULATED_UNCOMPRESSED:
        length = np.prod(shape[1:]) * stored_type(file).itemsize
        return _through_pydicom(file, EXPLICIT, b"".join(frame[:length] for frame in coded), shape, bits)
    try:
        if file.syntax == _JPEG_EXTENDED and bits > 8:  # pydicom's only decoder for this is under the GPL.
            import imagecodecs

            return np.stack([imagecodecs.jpeg8_decode(frame) for frame in coded[: shape[0]]]).reshape(shape)
        return _through_pydicom(file, file.syntax, bytes(fragments), shape, bits)
    except NotImplementedError as error:
        raise FormatError(f"no decoder for {UID(file.syntax).name}; export the file uncompressed") from error
    except (RuntimeError, ValueError) as error:
        raise FormatError(f"damaged pixel data in {UID(file.syntax).name}; export the file again") from error


def _through_pydicom(file: File, syntax: str, value: bytes, shape: tuple[int, ...], bits: int) -> Array:
    from pydicom.pixels import get_decoder
    from pydicom.uid import UID

    # pydicom remarks on every liberty a file takes. What cannot be read raises, and the rest is no concern.
    warnings.filterwarnings("ignore", module=r"pydicom\b")
    logging.getLogger("pydicom").propagate = False
    data = file.data
    colours = photometric(data)
    if len(shape) == 4 and colours not in ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_ICT", "YBR_RCT"):
        raise FormatError(f"the colour model {colours} is not read; export the file as RGB")
    decoder = get_decoder(UID(syntax))
    # GDCM, pydicom's first choice, prints to the terminal and can end the process on a damaged stream.
    safer = [name for name in ("pyjpegls", "pylibjpeg") if name in decoder.available_plugins]
    options: dict[str, Any] = {
        "number_of_frames": shape[0],
        "rows": shape[1],
        "columns": shape[2],
        "samples_per_pixel": samples(data),
        "planar_configuration": int(data.number("PlanarConfiguration", 0)),
        "photometric_interpretation": colours,
        "bits_allocated": bits_allocated(data),
        "bits_stored": bits,
        "pixel_representation": int(data.number("PixelRepresentation", 0)),
        "pixel_keyword": "PixelData",
        "allow_excess_frames": False,
    }
    try:
        frames = decoder.as_array(value, decoding_plugin=next(iter(safer), ""), **options)[0]
    except (RuntimeError, ValueError):
        if not safer:
            raise
        frames = decoder.as_array(value, decoding_plugin="pillow", **options)[0]
    return frames.reshape(shape)
