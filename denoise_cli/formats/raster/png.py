"""PNG of every colour type and depth. libpng codes the pixels; the other chunks are carried over here."""

import logging
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from denoise_cli.formats.errors import FormatError, quiet, truncated
from denoise_cli.formats.metadata.exif import ICC, XMP, Directory, from_exif, to_exif
from denoise_cli.formats.metadata.provenance import Provenance, find_stamp
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.registry import sidecars_of
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan, usable_spacing
from denoise_cli.formats.storage import Array, Storage

Chunk = tuple[bytes, bytes]
_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGB_ALPHA = 0, 2, 3, 4, 6
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
# Marked unsafe to copy, but they say what the values mean, and denoising does not change that.
_CALIBRATION_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP", b"mDCV", b"sCAL", b"pCAL")
_SAMPLE_CHUNKS = (b"sBIT", b"bKGD")  # These hold while the colour type and the depth do.
_VALUE_CHUNKS = (b"pCAL", b"gAMA", *_SAMPLE_CHUNKS)  # These do not apply to differences of values.
_ANCILLARY = re.compile(rb"[a-z][A-Za-z]{3}")  # The name of a chunk that a reader may ignore (PNG 5.4).
_MOST_SURPLUS = 2**24  # Bytes after the last row that are unpacked to reach the checksum.
_LARGEST_PROFILE = 2**26
_XMP_START = b"XML:com.adobe.xmp\0\0\0\0\0"
# On medical images, one filter and run-length matching are three times as fast as the default, and as small.
_CODING: dict[str, Any] = {"level": 1, "strategy": zlib.Z_RLE, "filter": imagecodecs.PNG.FILTER.PAETH}


@dataclass(frozen=True)
class PngMetadata:
    chunks: list[Chunk]
    depth: int
    colour_type: int
    key: tuple[int, ...] | None


def probe(path: Path) -> Header:
    with path.open("rb") as stream:
        return _header(path, list(_chunks(stream, until=b"IDAT")))


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    header = probe(path)
    check(header.shape if header.channels == 1 else (*header.shape, header.channels))
    damaged: list[str] = []
    with path.open("rb") as stream:
        chunks = list(_chunks(stream, damaged=damaged))
    depth, colour_type = chunks[0][1][8:10]
    transparency = dict(chunks).get(b"tRNS")
    key = None
    if transparency and colour_type in (_GREY, _RGB):
        key = struct.unpack(f">{header.channels}H", transparency)
    samples = _decode([chunk for chunk in chunks if chunk[0] in _PIXEL_CHUNKS]).reshape(*header.shape, -1)
    alpha = samples[..., -1] if samples.shape[-1] > header.channels else None
    stored = samples[..., 0] if header.channels == 1 else samples[..., :3]
    step = 255 // (2**depth - 1) if colour_type == _GREY and depth < 8 else 1
    storage = Storage(
        stored.dtype,
        bits=depth if step > 1 else None,
        slope=float(step),
        padding=(key[0], key[0]) if key and colour_type == _GREY else None,
    )
    yield build_scan(
        header,
        stored // step if step > 1 else stored,
        storage,
        alpha=alpha,
        notes=tuple(f"its {kind} chunk fails its checksum, and is dropped" for kind in damaged),
        tags=_tags(chunks),
        metadata=PngMetadata(chunks, depth, colour_type, key),
    )


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._stream = streams[target.path]
        self._residual = target.encoding.residual
        self._stamp = (b"tEXt", b"Software\0" + provenance.stamp.encode())

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        source = scan.metadata if isinstance(scan.metadata, PngMetadata) else None
        if source is not None and storage is scan.storage:
            coded = _recode(scan, source, stored)
        else:
            image = stored.reshape(*scan.header.shape[-2:], -1)
            coded = _encode(image, None if scan.alpha is None else scan.alpha.astype(stored.dtype))
        if source is None:
            chunks = [*_resolution(scan.header), *_tag_chunks(scan.tags or Directory()), *coded[1:]]
        else:
            stale = _VALUE_CHUNKS if self._residual else ()
            same_samples = coded[0][1][8:10] == source.chunks[0][1][8:10]
            chunks = _in_place(
                coded[1:], [each for each in source.chunks if each[0] not in stale], same_samples
            )
        self._stream.write(_file([coded[0], self._stamp, *chunks]))

    def finish(self) -> None:
        """The one image is written already."""


def _chunks(stream: BinaryIO, until: bytes = b"IEND", damaged: list[str] | None = None) -> Iterator[Chunk]:
    """A chunk that fails its checksum is named in `damaged`, unless the pixels may depend on it."""
    size = stream.seek(0, 2)
    stream.seek(len(_SIGNATURE))
    while len(start := stream.read(8)) == 8:
        length, kind = struct.unpack(">I4s", start)
        if kind == until:
            return
        if stream.tell() + length + 4 > size:
            break
        body = stream.read(length)
        if stream.read(4) == _checksum(kind, body):
            yield kind, body
        elif kind in _PIXEL_CHUNKS or not _ANCILLARY.fullmatch(kind):
            name = kind.decode() if kind.isalpha() else "unnamed"
            raise FormatError(f"the PNG's {name} chunk fails its checksum; copy the file again")
        elif damaged is not None:
            damaged.append(kind.decode())
    raise truncated("the PNG")


def _header(path: Path, chunks: list[Chunk]) -> Header:
    if not chunks or chunks[0][0] != b"IHDR":
        raise FormatError("the PNG has no header chunk")
    width, height, depth, colour_type = struct.unpack_from(">IIBB", chunks[0][1])
    named = dict(chunks)
    if int.from_bytes(named.get(b"acTL", b"")[:4]) > 1:
        raise FormatError("animated PNG is not read; convert it to a multi-page TIFF")
    spacing = None
    if len(resolution := named.get(b"pHYs", b"")) == 9 and resolution[8] == 1:
        spacing = usable_spacing(count and 1000 / count for count in struct.unpack(">IIx", resolution)[::-1])
    return Header(
        path,
        "png",
        (height, width),
        "uint16" if depth == 16 else "uint8",
        channels=1 if colour_type in (_GREY, _GREY_ALPHA) else 3,
        spacing=spacing,
        sidecars=sidecars_of(path, "png"),
        stamp=find_stamp(b" ".join(body for kind, body in chunks if kind == b"tEXt")),
    )


@quiet("imagecodecs")  # libpng logs a warning for every interlaced file.
def _decode(chunks: list[Chunk]) -> Array:
    """Once it has all the rows, libpng only warns of what is wrong with the stream, such as its checksum."""
    complaints: list[logging.LogRecord] = []
    listen: Any = complaints.append  # As a filter, it returns nothing and so drops each record.
    logger = logging.getLogger("imagecodecs")
    logger.addFilter(listen)
    try:
        samples = imagecodecs.png_decode(_file(chunks))
    finally:
        logger.removeFilter(listen)
    if any("IDAT" in complaint.getMessage() for complaint in complaints):
        inflater, coded = zlib.decompressobj(), b"".join(body for kind, body in chunks if kind == b"IDAT")
        inflater.decompress(coded, 2 * samples.nbytes + _MOST_SURPLUS)  # Each row has a filter byte too.
        if not inflater.eof:
            raise FormatError("the PNG's pixel data do not end after its last row; it may be damaged")
    return samples


def _recode(scan: Scan, source: PngMetadata, stored: Array) -> list[Chunk]:
    """Keep the source's colour type and depth, except that a palette whose colours changed becomes RGB."""
    original = [chunk for chunk in source.chunks if chunk[0] in _PIXEL_CHUNKS]
    if np.array_equal(stored, scan.stored):
        return original
    if source.key and source.colour_type == _RGB:
        landed = (stored == source.key).all(axis=-1) & (scan.stored != source.key).any(axis=-1)
        stored[landed] = scan.stored[landed]
    if source.colour_type == _GREY and source.depth < 8:
        bits = np.unpackbits(stored[..., np.newaxis], axis=-1)[..., -source.depth :]
        rows = np.pad(np.packbits(bits.reshape(len(stored), -1), axis=-1), ((0, 0), (1, 0)))
        coded = [(b"IHDR", original[0][1][:-1] + b"\0"), (b"IDAT", zlib.compress(rows.tobytes()))]
    else:
        coded = _encode(np.atleast_3d(stored), None if source.key else scan.alpha)
    return [coded[0], *(chunk for chunk in original if source.key and chunk[0] == b"tRNS"), *coded[1:]]


def _encode(image: Array, alpha: Array | None) -> list[Chunk]:
    samples = image if alpha is None else np.dstack([image, alpha.reshape(image.shape[:2])])
    samples = np.ascontiguousarray(samples[..., 0] if samples.shape[-1] == 1 else samples)
    coded = imagecodecs.png_encode(samples, **_CODING)
    return [chunk for chunk in _chunks(BytesIO(coded)) if chunk[0] in _PIXEL_CHUNKS]


def _in_place(coded: list[Chunk], source: list[Chunk], same_samples: bool) -> list[Chunk]:
    """The new pixel chunks among the source's others, none of which crosses PLTE or IDAT (PNG 14.3)."""
    chunks, waiting = [], coded
    for kind, body in source:
        if kind in (b"PLTE", b"IDAT"):
            chunks += [chunk for chunk in waiting if kind in (chunk[0], b"IDAT")]
            waiting = [chunk for chunk in waiting if kind not in (chunk[0], b"IDAT")]
        elif kind in _SAMPLE_CHUNKS:
            chunks += [(kind, body)] if same_samples else []
        elif kind in _CALIBRATION_CHUNKS or kind[3:].islower():  # The safe-to-copy bit (PNG 5.4).
            chunks += [] if kind == b"tEXt" and find_stamp(body) else [(kind, body)]
    return chunks


def _tags(chunks: list[Chunk]) -> Directory:
    packets = (body.removeprefix(_XMP_START) for _, body in chunks if body.startswith(_XMP_START))
    named = dict(chunks)
    tags = from_exif(named.get(b"eXIf")).with_value(XMP, next(packets, None))
    with suppress(zlib.error):  # A name, a zero, the compression method, and the profile.
        profile = named.get(b"iCCP", b"").partition(b"\0")[2][1:]
        return tags.with_value(ICC, zlib.decompressobj().decompress(profile, _LARGEST_PROFILE))
    return tags


def _tag_chunks(tags: Directory) -> list[Chunk]:
    chunks = []
    if profile := tags.value(ICC):
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(profile)))
    if packet := tags.value(XMP):
        chunks.append((b"iTXt", _XMP_START + packet))
    if (rest := tags.without(ICC, XMP)).entries or rest.children:
        chunks.append((b"eXIf", to_exif(rest)))
    return chunks


def _resolution(header: Header) -> list[Chunk]:
    counts = [round(1000 / step) for step in (header.spacing or ())[:-3:-1]]
    if not counts or not all(0 < count < 2**31 for count in counts):
        return []
    return [(b"pHYs", struct.pack(">IIB", *counts, 1))]


def _checksum(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", zlib.crc32(body, zlib.crc32(kind)))


def _file(chunks: list[Chunk]) -> bytes:
    return _SIGNATURE + b"".join(
        struct.pack(">I", len(body)) + kind + body + _checksum(kind, body)
        for kind, body in [*chunks, (b"IEND", b"")]
    )
