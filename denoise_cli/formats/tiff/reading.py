"""A TIFF file as a `Header` and as scans."""

import logging
import math
import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT

from denoise_cli.formats.axes import PLANE, VOLUME, Axis
from denoise_cli.formats.errors import FormatError, truncated
from denoise_cli.formats.exif import DESCRIPTION, Directory, read_directory
from denoise_cli.formats.provenance import find_stamp
from denoise_cli.formats.scan import Header, Scan, SizeCheck, build_scan, usable_spacing
from denoise_cli.formats.storage import Array, Storage

_COLOUR_SAMPLES = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_ONE_SAMPLE = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_MM_PER_UNIT = {RESUNIT.INCH: 25.4, RESUNIT.CENTIMETER: 10.0}
_MM_PER_NAME = {"nm": 1e-6, "micron": 1e-3, "um": 1e-3, "µm": 1e-3, "\\u00B5m": 1e-3, "cm": 10.0, "m": 1e3}
_NO_DATA = 42113  # The GDAL_NODATA tag.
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
    """`numbers` are the places of a scan's pages in the stack. A stack with named axes has one of `pages`."""

    pages: list[Page]
    numbers: list[int]


@dataclass(frozen=True)
class _Layout:
    """`stack` holds the pages' axes as stored, of which `depth_axis` is z."""

    header: Header
    pages: list[Any]
    series: Any
    stack: tuple[int, ...]
    depth_axis: int | None


def probe(path: Path) -> Header:
    with _open(path) as file:
        return _layout(path, file).header


def read(path: Path, check: SizeCheck, whole: bool) -> Iterator[Scan]:
    with _open(path) as file:
        layout = _layout(path, file)
        header, first = layout.header, layout.pages[0]
        parts = 1 if whole else header.parts
        shape = header.shape if parts == 1 else header.shape[-3:]
        check(shape if header.channels == 1 else (*shape, header.channels))
        alike = [page for page in layout.pages if _alike(page, first)]
        notes: tuple[str, ...] = ()
        if others := len(layout.pages) - len(alike):
            check((sum(page.size for page in layout.pages),))
            notes = (f"{others} of its pages differ from the first in size or type, and are not denoised",)
        with path.open("rb") as stream:
            pages = [_page(file, stream, page, layout) for page in layout.pages]
        storage = _storage(first, pages[0].tags)
        numbers = np.arange(math.prod(layout.stack)).reshape(layout.stack)
        if layout.depth_axis is not None:
            numbers = np.moveaxis(numbers, layout.depth_axis, -1)
        count = _colour_samples(first)
        for part in numbers.reshape(parts, -1).tolist():
            decoded = np.stack([_decode(file, layout.series or alike, number) for number in part])
            samples = _interleaved(decoded, first).reshape(*shape, -1).astype(storage.dtype, copy=False)
            yield build_scan(
                header,
                samples[..., 0] if count == 1 else samples[..., :count],
                storage,
                alpha=samples[..., -1] if samples.shape[-1] > count else None,
                inverted=first.photometric == PHOTOMETRIC.MINISWHITE,
                notes=notes,
                tags=pages[0].tags.without(DESCRIPTION) if layout.series else pages[0].tags,
                metadata=TiffMetadata(pages, part),
            )


def _decode(file: Any, pages: Any, number: int) -> Array:
    if getattr(pages, "is_truncated", False):  # Only the first page is described; the others follow it.
        first = pages.keyframe
        start = first.dataoffsets[0] + number * first.nbytes
        if start + first.nbytes > file.filehandle.size:
            raise truncated("the pixel data")
        return file.filehandle.read_array(file.byteorder + first.dtype.char, first.size, start)
    if number >= len(pages) or (page := pages[number]) is None:
        raise FormatError("some of the stack's pages are missing or in other files; save it as one file")
    if max(map(operator.add, page.dataoffsets, page.databytecounts)) > file.filehandle.size:
        raise truncated("the pixel data")
    return page.asarray(maxworkers=1)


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
            yield file
    finally:
        logger.removeFilter(listen)


def _layout(path: Path, file: Any) -> _Layout:
    named = (file.is_imagej or file.is_ome or file.is_shaped or file.is_stk) and len(file.series) == 1
    if named:
        series, pages = file.series[0], [file.series[0].keyframe]
        axes = list(zip(series.axes, series.shape, strict=True))[: -len(pages[0].shape)]
        if math.prod(length for _, length in axes) * pages[0].size != series.size:
            axes = [("Q", series.size // pages[0].size)]
    else:
        series, every = None, [page.aspage() for page in file.pages]
        pages = [page for page in every if not page.is_reduced] or every  # Thumbnails would be stale.
        axes = [("Q", sum(_alike(page, pages[0]) for page in pages))]
    first = pages[0]
    axes = [axis for axis in axes if axis[1] > 1]
    stack = tuple(length for _, length in axes)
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
        channels=3 if first.photometric == PHOTOMETRIC.PALETTE else _colour_samples(first),
        spacing=_spacing(file, first, bool(depth)),
        axes=(*(_ROLES.get(code, "stack") for code, _ in axes), *(VOLUME if depth else PLANE)),
        stamp=find_stamp(str(first.software)),
    )
    return _Layout(header, pages, series, stack, depth_axis)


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


def _spacing(file: Any, page: Any, is_volume: bool) -> tuple[float, ...] | None:
    if file.is_ome:
        pattern = r'PhysicalSize{0}="([\d.eE+-]+)"'
        sizes = [re.search(pattern.format(axis), page.description) for axis in "ZYX"[not is_volume :]]
        name = re.search(r'PhysicalSizeXUnit="(.*?)"', page.description)
        length = _MM_PER_NAME.get(name[1] if name else "um", 1.0)
        return usable_spacing(float(size[1]) * length if size else 0 for size in sizes)
    stated = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    scale = _MM_PER_NAME.get(stated.get("unit"), 1.0) if file.is_imagej and "unit" in stated else None
    if "XResolution" not in page.tags or not (unit := scale or _MM_PER_UNIT.get(page.resolutionunit)):
        return None
    steps = [count and unit / count for count in page.resolution[::-1]]
    depth = stated.get("spacing") if is_volume else None
    return usable_spacing([abs(depth) * (scale or 1), *steps] if isinstance(depth, int | float) else steps)


def _storage(page: Any, tags: Directory) -> Storage:
    dtype = np.dtype(np.uint8 if page.dtype == bool else page.dtype.name)
    whole = dtype.kind == "f" or page.bitspersample == 8 * dtype.itemsize
    bits = page.bitspersample if isinstance(page.bitspersample, int) and not whole else None
    if page.photometric == PHOTOMETRIC.PALETTE:
        # Entries should have 16 bits, but some programs write 8.
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        return Storage(dtype, bits, table=table.astype(np.uint8))
    try:
        missing = float((tags.value(_NO_DATA) or b"nan").rstrip(b"\0"))
    except ValueError:
        missing = math.nan
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            missing = float(dtype.type(missing))
    return Storage(dtype, bits, padding=(missing, missing) if math.isfinite(missing) else None)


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
