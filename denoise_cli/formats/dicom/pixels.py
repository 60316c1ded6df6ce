"""Decode pixel data to stored values, and say how those map to real ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from denoise_cli.formats.dicom.dataset import DataSet, Delimited
from denoise_cli.formats.dicom.description import PixelDescription
from denoise_cli.formats.dicom.file import File, OnDisk
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.storage import Array, Storage

_ITEM = b"\xfe\xff\x00\xe0"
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


class PixelData:
    """A file's frames, decoded on request."""

    def __init__(self, file: File, vr: str, value: bytes | OnDisk, count: int) -> None:
        data = self._data = file.data
        self._syntax, self._dtype = file.syntax, stored_type(file)
        allocated = bits_allocated(data)
        self._description = PixelDescription(
            int(data.number("Rows")),
            int(data.number("Columns")),
            samples(data),
            int(data.number("PlanarConfiguration", 0)),
            photometric(data),
            allocated,
            allocated if file.is_float else min(int(data.number("BitsStored") or allocated), allocated),
            int(self._dtype.kind == "i"),
        )
        self.notes: tuple[str, ...] = ()
        self.lossy_method: str | None = None
        self.compression = (
            count * math.prod(self._description.frame_shape) * allocated / 8 / max(len(value), 1)
        )
        # Some writers give encapsulated data a length, which the standard forbids.
        if isinstance(value, bytes) and (isinstance(value, Delimited) or value.startswith(_ITEM)):
            from denoise_cli.formats.dicom.compression import lossy_method, split_frames

            coded = split_frames(value, count)
            self._value: bytes | OnDisk | list[bytes] = coded
            self.lossy_method = next(filter(None, (lossy_method(file.syntax, each) for each in coded)), None)
            return
        subsampled = photometric(data).endswith("422")
        self._frame_bits = (
            math.prod(self._description.frame_shape) * allocated * (2 if subsampled else 3) // 3
        )
        present = len(value) * 8 // self._frame_bits
        if present < count:
            raise truncated("the pixel data", f"after {present} of {count} frames" if count > 1 else "early")
        if (
            subsampled and present * 2 >= count * 3
        ):  # Decompressed by a program that did not update the attribute.
            self._description = replace(self._description, photometric_interpretation="YBR_FULL")
            self._frame_bits, present = self._frame_bits * 3 // 2, present * 2 // 3
        if present > count and self._frame_bits > 8:
            self.notes = (f"pixel data beyond the {count} frames that the header states are left out",)
        if file.big_endian and self._dtype.itemsize > 1 and vr in ("OB", "OW", "UN"):
            words = np.frombuffer(value[0 : len(value)], "u2" if vr == "OW" else "u1")  # Each is swapped.
            value = words.reshape(-1, self._dtype.itemsize // words.itemsize)[:, ::-1].tobytes()
        self._value = value

    def decode(self, numbers: Sequence[int]) -> tuple[Array, int]:
        """(frames, rows, columns) or, in RGB, (frames, rows, columns, 3); and the number of bits in use."""
        description, value = self._description, self._value
        bits, allocated = description.bits_stored, description.bits_allocated
        if isinstance(value, list):
            from denoise_cli.formats.dicom.compression import decompress

            frames = decompress(self._syntax, [value[number] for number in numbers], description)
            frames = frames.astype(self._dtype, copy=False)
            low, high = Storage(self._dtype, bits).limits  # A stream may hold more bits than the header says.
            return frames, bits if low <= frames.min() and frames.max() <= high else allocated
        if allocated == 1:  # Frames need not start on a byte.
            count = max(numbers) + 1
            return _unpacked(value[0 : -(-count * self._frame_bits // 8)], count, description)[
                list(numbers)
            ], 1
        size = self._frame_bits // 8
        content = b"".join([value[number * size : (number + 1) * size] for number in numbers])
        if description.samples_per_pixel > 1:
            return _unpacked(content, len(numbers), description), bits
        frames = np.frombuffer(content, self._dtype).reshape(len(numbers), *description.frame_shape)
        return frames if bits == allocated else _without_unused_bits(self._data, frames, bits), bits


def _unpacked(content: bytes, count: int, description: PixelDescription) -> Array:
    from denoise_cli.formats.dicom.compression import unpack

    return unpack(content, count, description)


def rescales(frames: Frames) -> list[tuple[float, float]]:
    """The slope and the intercept of each frame, or just one pair if all have the same."""
    groups = frames.groups("PixelValueTransformationSequence")
    pairs = [(group.number("RescaleSlope") or 1.0, group.number("RescaleIntercept", 0.0)) for group in groups]
    return pairs[:1] if len(set(pairs)) == 1 else pairs


def find_storage(file: File, pairs: list[tuple[float, float]], numbers: Array, bits: int) -> Storage:
    """For the frames with these `numbers`, which are shaped as their stack."""
    data, dtype = file.data, stored_type(file)
    if photometric(data) == "PALETTE COLOR":
        descriptor = data.numbers("RedPaletteColorLookupTableDescriptor")
        return Storage(dtype, bits, table=_palette(data, descriptor), first=_as_pixel(descriptor[1], dtype))
    if samples(data) > 1:
        return Storage(dtype, bits)
    padding = _declared_padding(data, dtype)
    lookup = data.item("ModalityLUTSequence")
    if len(descriptor := lookup.numbers("LUTDescriptor")) == 3:
        table = _table(descriptor, lookup.raw("LUTData"))
        return Storage(dtype, bits, table=table, first=_as_pixel(descriptor[1], dtype), padding=padding)
    slope, intercept = pairs[0] if len(pairs) == 1 else np.transpose(pairs)[:, numbers, None, None]
    return Storage(dtype, bits, slope, intercept, padding=padding)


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


def _without_unused_bits(data: DataSet, frames: Array, bits: int) -> Array:
    """Clear the bits outside Bits Stored. An overlay embedded there (PS3.5 8.1.2) moves to Overlay Data."""
    for group in _OVERLAY_GROUPS:
        position = data.elements.get(group | _OVERLAY_BIT_POSITION)
        if position and group | _OVERLAY_DATA not in data.elements:
            plane = (frames >> int.from_bytes(position[1], "little")) & 1
            data.elements[group | _OVERLAY_DATA] = "OW", np.packbits(plane, bitorder="little").tobytes()
            data.elements[group | _OVERLAY_BITS_ALLOCATED] = "US", b"\1\0"
            data.elements[group | _OVERLAY_BIT_POSITION] = "US", b"\0\0"
    width = 8 * frames.itemsize
    below = min(int(data.number("HighBit", 0)) + 1, width) - bits
    if below < 0 or (below and (frames & (2**below - 1)).any()):  # The low bits are in use: HighBit is wrong.
        below = 0
    return (frames << (width - bits - below)) >> (width - bits)


def _table(descriptor: tuple[float, ...], content: bytes) -> Array:
    """Entries of eight bits may be packed, or have a word each (PS3.3 C.7.6.3.1.5)."""
    entries = int(descriptor[0]) % 2**16 or 2**16
    return np.frombuffer(content, "<u2" if len(content) >= 2 * entries else "u1", entries)


def _palette(data: DataSet, descriptor: tuple[float, ...]) -> Array:
    names = [f"{colour}PaletteColorLookupTableData" for colour in ("Red", "Green", "Blue")]
    if names[0] in data:
        table = np.stack([_table(descriptor, data.raw(name)) for name in names], axis=-1)
    else:
        from pydicom import Dataset
        from pydicom.pixels import apply_color_lut

        entries, _, depth = (int(value) % 2**16 for value in descriptor)
        segments = Dataset()
        segments.set_original_encoding(False, True)
        segments.add_new("RedPaletteColorLookupTableDescriptor", "US", [entries, 0, depth])
        for name in names:
            segments.add_new(f"Segmented{name}", "OW", data.raw(f"Segmented{name}"))
        table = apply_color_lut(np.arange(entries or 2**16), segments)
    return table.astype(np.uint8) if table.max() < 256 else table
