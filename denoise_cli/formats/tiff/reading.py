"""A TIFF file as a `Header` and as scans."""

import logging
import math
import operator
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from denoise_cli.formats.axes import PLANE, VOLUME, Axis
from denoise_cli.formats.boxes import Boxes
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.geometry import ORIENTATION
from denoise_cli.formats.metadata.exif import DESCRIPTION, SOFTWARE, Directory, read_directory
from denoise_cli.formats.metadata.provenance import find_stamp
from denoise_cli.formats.registry import sidecars_of
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan
from denoise_cli.formats.source import Opening, Source
from denoise_cli.formats.spool import spool_for_unpacking
from denoise_cli.formats.stated_axes import leading, with_axes
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.tiff import gdal, imagej, units
from denoise_cli.formats.tiff.pointers import pointer_tags
from denoise_cli.formats.tiff.segments import PlainStack, is_plain, plain_pages, stored_page, unpack

_COLOUR_SAMPLES = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_ONE_SAMPLE = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_SCANIMAGE = struct.Struct(
    "<4s4xII"
)  # After the TIFF header: a signature, a version, and two lengths of text.
_LARGEST_UNCHECKED_TILE = 2**24  # Samples. A tile is decoded whole, and may be larger than its image.
_TILE_STEP = 16  # A tile's sides are multiples of this (TIFF 6.0 section 15).
# By tifffile's axis codes. E is the emission wavelength.
_ROLES: dict[str, Axis] = {"T": "time", "C": "channel", "E": "channel"}


@dataclass(frozen=True)
class Page:
    """How to write a page again. One that is unlike the first keeps its `samples`, which are copied."""

    options: dict[str, Any]
    tags: Directory
    bilevel: bool = False
    samples: Array | None = None


@dataclass(frozen=True)
class TiffMetadata:
    """`numbers` are the places of a scan's pages in the stack. A stack with `named` axes has one of `pages`.

    `settings` is the block that ScanImage puts before the first page.
    """

    pages: list[Page]
    numbers: list[int]
    named: bool
    big: bool
    settings: bytes


@dataclass(frozen=True)
class _Layout:
    """`stack` holds the pages' axes as stored, of which `depth_axis` is z. `dropped` pages are smaller."""

    header: Header
    pages: list[Any]
    series: Any
    stack: tuple[int, ...]
    depth_axis: int | None
    dropped: int

    @cached_property
    def stacked(self) -> Any:
        """The pages that are denoised, in the order of the file."""
        return self.series or [page for page in self.pages if _alike(page, self.pages[0])]

    @cached_property
    def numbers(self) -> Array:
        """The place among those of each page, along the header's axes."""
        numbers = np.arange(math.prod(self.stack)).reshape(self.stack)
        return numbers if self.depth_axis is None else np.moveaxis(numbers, self.depth_axis, -1)


@dataclass(frozen=True)
class _Contents:
    """What all scans of a file share. A pixel has so many `colours`, and then perhaps an extra sample."""

    header: Header
    storage: Storage
    metadata: TiffMetadata
    notes: tuple[str, ...]
    valid: Array | None
    colours: int
    is_alpha: bool
    inverted: bool

    def scan(self, samples: Array, storage: Storage) -> Scan:
        samples, tags = samples.astype(storage.dtype, copy=False), self.metadata.pages[0].tags
        extra = samples[..., -1] if samples.shape[-1] > self.colours else None
        scan = build_scan(
            self.header,
            samples[..., 0] if self.colours == 1 else samples[..., : self.colours],
            storage,
            valid=self.valid,
            alpha=extra if self.is_alpha else None,
            inverted=self.inverted,
            notes=self.notes,
            tags=tags.without(DESCRIPTION) if self.metadata.named else tags,
            metadata=self.metadata,
        )
        return replace(scan, alpha=extra)


def probe(path: Path, letters: str | None = None) -> Header:
    with _open(path) as file:
        return _layout(path, file, letters).header


def read(path: Path, check: SizeCheck, whole: bool, letters: str | None = None) -> Iterator[Scan]:
    with _open(path) as file:
        layout = _layout(path, file, letters)
        header, first = layout.header, layout.pages[0]
        parts = 1 if whole else header.parts
        shape = header.shape if parts == 1 else header.shape[-3:]
        check(shape if header.channels == 1 else (*shape, header.channels))
        if not all(_alike(page, first) for page in layout.pages):
            check((sum(page.size for page in layout.pages),))
        contents = _contents(path, file, layout, check)
        for part in layout.numbers.reshape(parts, -1).tolist():
            decoded = np.stack([_decode(file, layout.stacked, number) for number in part])
            own = replace(contents, metadata=replace(contents.metadata, numbers=part))
            yield own.scan(_interleaved(decoded, first).reshape(*shape, -1), contents.storage)


def open_source(path: Path, opening: Opening, letters: str | None = None) -> Source:
    with _open(path) as file:
        layout = _layout(path, file, letters)
        header, first, numbers = layout.header, layout.pages[0], layout.numbers
        contents = _contents(path, file, layout, opening.check)
        samples: Boxes
        if header.unpacked_bytes:
            opening.check((math.prod(first.chunks),))
            shape = (*header.shape, first.samplesperpixel)
            samples = spool = opening.files.enter_context(
                spool_for_unpacking(shape, first.dtype, opening.scratch)
            )
            unpack(file, layout.stacked, numbers, spool)
        else:
            stream = opening.files.enter_context(path.open("rb", buffering=0))
            samples = PlainStack(
                list(plain_pages(file, stream, layout.stacked, numbers.size)), numbers, first
            )
    return Source(header, samples, contents.storage, contents.scan)


def _contents(path: Path, file: Any, layout: _Layout, check: SizeCheck) -> _Contents:
    header, first = layout.header, layout.pages[0]
    notes: tuple[str, ...] = ()
    if others := sum(not _alike(page, first) for page in layout.pages):
        notes = (f"{others} of its pages differ from the first in size or type, and are not denoised",)
    if layout.dropped:
        notes += (f"its pyramid or thumbnail is dropped ({layout.dropped} of reduced size)",)
    described = (file.shaped_metadata or [{}])[0].get("shape", ()) if layout.series else ()
    if layout.series and math.prod(described) > layout.series.size:
        size = "x".join(map(str, described))
        notes += (f"its description gives the size {size}, more than it holds; pages may be lost",)
    if (tile := math.prod(first.chunks)) > _LARGEST_UNCHECKED_TILE:
        check((tile,))
    if stale := pointer_tags(file, layout.pages):
        names = ", ".join(stale.values())
        notes += (f"tags that point into the source file are dropped with their metadata: {names}",)
    with path.open("rb") as stream:
        pages = [_page(file, stream, page, layout) for page in layout.pages]
        pages = [replace(page, tags=page.tags.without(*stale)) for page in pages]
        metadata = TiffMetadata(
            pages,
            layout.numbers.ravel().tolist(),
            bool(layout.series),
            file.is_bigtiff,
            _settings(stream, file),
        )
    storage, stated = _storage(first, pages[0].tags, header), file.imagej_metadata or {}
    if "cf" in stated and storage.dtype.kind == "u" and header.channels == 1:
        if line := imagej.calibration(stated):
            storage = replace(storage, slope=line[0], intercept=line[1])
        else:
            notes += ("its ImageJ calibration is not a straight line, so values are taken as stored",)
    return _Contents(
        header,
        storage,
        metadata,
        notes,
        _transparency_mask(layout, pages),
        _colour_samples(first),
        # An extra sample of unspecified meaning, such as infrared, is kept but hides nothing.
        tuple(first.extrasamples[-1:]) != (EXTRASAMPLE.UNSPECIFIED,),
        first.photometric == PHOTOMETRIC.MINISWHITE,
    )


def _transparency_mask(layout: _Layout, pages: list[Page]) -> Array | None:
    """From a page that says where a single image has data (TIFF 6.0, NewSubfileType)."""
    for source, page in zip(layout.pages, pages, strict=True):
        if source.is_mask and source.shape == layout.header.shape and page.samples is not None:
            return np.asarray(page.samples.reshape(source.shape) != 0)
    return None


def _settings(stream: BinaryIO, file: Any) -> bytes:
    stream.seek(16)
    head = stream.read(_SCANIMAGE.size).ljust(_SCANIMAGE.size)
    signature, *lengths = _SCANIMAGE.unpack(head)
    found = file.is_bigtiff and signature == b"\1\3\3\7" and sum(lengths) < file.filehandle.size
    return head + stream.read(sum(lengths)) if found else b""


def _decode(file: Any, pages: Any, number: int) -> Array:
    if getattr(pages, "is_truncated", False):  # Only the first page is described; the others follow it.
        first = pages.keyframe
        start = first.dataoffsets[0] + number * first.nbytes
        if start + first.nbytes > file.filehandle.size:
            raise truncated("the pixel data")
        return file.filehandle.read_array(file.byteorder + first.dtype.char, first.size, start)
    return stored_page(file, pages, number).asarray(maxworkers=1)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """tifffile only logs a broken chain of pages, and would then give a shorter stack."""
    broken = []

    def listen(record: logging.LogRecord) -> bool:
        if re.search("invalid page offset|corrupted tag list|invalid offset to first", record.getMessage()):
            broken.append(record)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(listen)
    try:
        with tifffile.TiffFile(path, _multifile=False) as file:
            if not len(file.pages) or broken:
                raise truncated("the TIFF's list of pages")
            if _ends_in_zeros(file):
                raise FormatError("the TIFF's list of pages is overwritten with zeros; copy the file again")
            if _lacks_imagej_frames(file):
                raise truncated("the pixel data")
            yield file
    finally:
        logger.removeFilter(listen)


def _lacks_imagej_frames(file: Any) -> bool:
    """Whether a stack with one directory, as ImageJ writes over 4 GB, stops after some of its frames."""
    page, images = file.pages[0], (file.imagej_metadata or {}).get("images")
    if len(file.pages) > 1 or not isinstance(images, int) or not page.is_final:
        return False
    return bool(2 * page.nbytes <= file.filehandle.size - page.dataoffsets[0] < images * page.nbytes)


def _ends_in_zeros(file: Any) -> bool:
    """Whether a blank sector ends the chain of pages, which would otherwise pass for a shorter stack.

    Some programs leave an empty last tag in a whole file, so there must also be room for a further page.
    """
    layout, handle, page = file.tiff, file.filehandle, file.pages[-1]
    if not page.offset:  # ScanImage's pages past 2 GB are computed, and have no directory.
        return False
    handle.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    if not count:
        return True
    handle.seek(page.offset + layout.tagnosize + (count - 1) * layout.tagsize)
    if any(handle.read(layout.tagsize)[4:]):  # Its number of values, and the value or its position.
        return False
    end = max(handle.tell(), *map(operator.add, page.dataoffsets, page.databytecounts), 0)
    return bool(handle.size - end > sum(page.databytecounts) / 2)


def _layout(path: Path, file: Any, letters: str | None) -> _Layout:
    """The `letters` of `--axes` take the place of the file's own, in the order that the pages are stored."""
    named = (file.is_imagej or file.is_ome or file.is_shaped or file.is_stk) and len(file.series) == 1
    if named:
        series, pages = file.series[0], [file.series[0].keyframe]
        dropped = len(series.levels) - 1
        axes = list(zip(series.axes, series.shape, strict=True))[: -len(pages[0].shape)]
        if math.prod(length for _, length in axes) * pages[0].size != series.size:
            axes = [("Q", series.size // pages[0].size)]
    else:
        series, every = None, [page.aspage() for page in file.pages]
        pages = [page for page in every if not _is_reduced(page, every[0])] or every  # They would be stale.
        dropped = len(every) - len(pages)
        axes = [("Q", sum(_alike(page, pages[0]) for page in pages))]
    first = pages[0]
    dropped = max(dropped, len(first.subifds or ()))
    colours = _colour_samples(first)
    if first.photometric == PHOTOMETRIC.PALETTE:
        measured = (file.is_imagej or file.is_ome) and imagej.is_display_table(first, _palette(first))
        colours = 1 if measured else 3
    axes = [axis for axis in axes if axis[1] > 1]
    stack = tuple(length for _, length in axes)
    reordered = False
    if letters and first.imagedepth == 1 and len(leading(letters)) == len(stack):
        axes, reordered = list(zip(leading(letters), stack, strict=True)), True
    depth_axis = next((index for index, axis in enumerate(axes) if axis[0] == "Z"), None)
    if first.imagedepth > 1:  # Each page is a volume.
        depth_axis, depth = None, [first.imagedepth]
    else:
        depth = [] if depth_axis is None else [axes.pop(depth_axis)[1]]
    if first.dtype is None or first.dtype.kind == "c":
        kind = "complex" if first.dtype is not None else f"{first.bitspersample}-bit"
        raise FormatError(f"{kind} TIFF samples are not denoised; save them as float32")
    header = Header(
        path,
        "tiff",
        (*(length for _, length in axes), *depth, first.imagelength, first.imagewidth),
        "uint8" if first.dtype == bool else first.dtype.name,
        channels=colours,
        spacing=units.spacing(file, first, bool(depth)),
        axes=(*(_ROLES.get(code, "stack") for code, _ in axes), *(VOLUME if depth else PLANE)),
        stamp=find_stamp(str(first.tags.valueof(SOFTWARE))),
        sidecars=sidecars_of(path, "tiff"),
        time_step=units.time_step(file, first),
        streamed=_can_stream(pages),
        unpacked_bytes=0
        if all(is_plain(page) for page in pages if _alike(page, first))
        else math.prod(stack) * first.nbytes,
        orientation=int(turn) if isinstance(turn := first.tags.valueof(ORIENTATION), int) else None,
    )
    if letters:
        header = with_axes(header, letters, reordered=reordered)
    return _Layout(header, pages, series, stack, depth_axis, dropped)


def _can_stream(pages: list[Any]) -> bool:
    """Pages unlike the first, such as a slide's label, are held in memory to be copied."""
    first = pages[0]
    others = [page for page in pages if not _alike(page, first)]
    few = sum(page.size for page in others) <= _LARGEST_UNCHECKED_TILE and not any(
        page.is_mask for page in others
    )
    return bool(few and first.imagedepth == 1 and first.dtype != bool and not first.is_mask)


def _is_reduced(page: Any, first: Any) -> bool:
    """Slide scanners do not mark the levels of a pyramid, which are tiled and in the same proportions."""
    scale = page.imagewidth / first.imagewidth
    similar = (
        scale < 1
        and abs(page.imagelength - scale * first.imagelength) <= 1 + first.imagelength / first.imagewidth
    )
    return bool(
        page.is_reduced or (similar and first.is_tiled and page.is_tiled and page.dtype == first.dtype)
    )


def _alike(page: Any, first: Any) -> bool:
    return (page.shaped, page.dtype, page.photometric) == (first.shaped, first.dtype, first.photometric)


def _colour_samples(page: Any) -> int:
    """Samples in a pixel, not counting a last one that is alpha."""
    model = page.photometric
    as_rgb = model != PHOTOMETRIC.YCBCR or page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
    if not as_rgb or (model not in _COLOUR_SAMPLES and model not in _ONE_SAMPLE):
        name = getattr(model, "name", model)
        raise FormatError(f"the TIFF colour model {name} is not read; save the image as grey or RGB")
    spare = page.samplesperpixel - _COLOUR_SAMPLES.get(model, 1)
    alpha = (spare == 1 and model in _COLOUR_SAMPLES) or (spare > 0 and any(page.extrasamples[-1:]))
    return int(page.samplesperpixel - alpha)


def _interleaved(decoded: Array, page: Any) -> Array:
    """(images, y, x, samples), however the samples were stored."""
    planes = np.moveaxis(decoded.reshape(-1, *page.shaped), 1, -1)
    return planes.reshape(-1, page.imagelength, page.imagewidth, page.samplesperpixel)


def _palette(page: Any) -> Array:
    """Entries should have 16 bits, but some programs write 8."""
    return np.asarray(page.colormap.T >> (8 if page.colormap.max() > 255 else 0), np.uint8)


def _storage(page: Any, tags: Directory, header: Header) -> Storage:
    dtype = np.dtype(header.dtype)
    whole = dtype.kind == "f" or page.bitspersample == 8 * dtype.itemsize
    bits = page.bitspersample if isinstance(page.bitspersample, int) and not whole else None
    table = _palette(page) if page.photometric == PHOTOMETRIC.PALETTE and header.channels == 3 else None
    return Storage(dtype, bits, table=table, padding=gdal.no_data(tags, dtype))


def _page(file: Any, stream: BinaryIO, page: Any, layout: _Layout) -> Page:
    options: dict[str, Any] = {
        "photometric": PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric,
        "truncate": bool(layout.series and layout.series.is_truncated and layout.series.kind != "stk"),
    }
    options["subfiletype"] = page.subfiletype or None
    options["volumetric"] = page.imagedepth > 1 and layout.header.parts == 1
    if page.samplesperpixel > 1:
        options |= {"planarconfig": page.planarconfig, "extrasamples": page.extrasamples or None}
    if page.photometric == PHOTOMETRIC.PALETTE:
        unused = max(2 ** (8 * page.dtype.itemsize) - page.colormap.shape[1], 0)
        options["colormap"] = np.pad(page.colormap, ((0, 0), (0, unused)))
    if page.compression != COMPRESSION.NONE and page.dtype != bool:
        options |= {"compression": "zlib", "compressionargs": {"level": 3}}
    if page.is_tiled and page.imagedepth == 1 and page.dtype != bool and not options["truncate"]:
        options["tile"] = tuple(
            -(-side // _TILE_STEP) * _TILE_STEP for side in (page.tilelength, page.tilewidth)
        )
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in resolution):
        unit = page.resolutionunit if isinstance(page.resolutionunit, RESUNIT) else RESUNIT.NONE
        options |= {"resolution": resolution, "resolutionunit": unit}
    return Page(
        options,
        read_directory(stream, page.offset, file.byteorder, file.is_bigtiff),
        page.dtype == bool and page.photometric != PHOTOMETRIC.PALETTE,
        None if _alike(page, layout.pages[0]) else _interleaved(_decode(file, [page], 0), page),
    )
