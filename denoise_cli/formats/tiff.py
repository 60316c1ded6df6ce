"""TIFF and BigTIFF. Pages like the first make a stack; ImageJ's and OME's axes are followed."""

import json
import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from denoise_cli.formats.errors import FormatError, cut_short
from denoise_cli.formats.exif import DESCRIPTION, Directory, read_directory, write_children
from denoise_cli.formats.provenance import Provenance, find_stamp
from denoise_cli.formats.scan import Header, Scan, build_scan, usable_spacing
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.target import Target

_COLOUR_SAMPLES = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_ONE_SAMPLE = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_MM_PER_UNIT = {RESUNIT.INCH: 25.4, RESUNIT.CENTIMETER: 10.0}
_MM_PER_NAME = {"nm": 1e-6, "micron": 1e-3, "um": 1e-3, "µm": 1e-3, "\\u00B5m": 1e-3, "cm": 10.0, "m": 1e3}
_NO_DATA = 42113
# Classic TIFF has 32-bit offsets; the margin is for tags.
_CLASSIC_BYTES = 2**32 - 2**27


@dataclass(frozen=True)
class _Page:
    """How to write a page again. One that is unlike the first keeps its `samples`, which are copied."""

    options: dict[str, Any]
    tags: Directory
    samples: Array | None = None


@dataclass(frozen=True)
class _Source:
    """`depth_axis` is where z was among the stack's axes. A stack with named axes is one of `pages`."""

    pages: list[_Page]
    depth_axis: int | None


@dataclass(frozen=True)
class _Layout:
    header: Header
    pages: list[Any]
    series: Any
    stack: tuple[int, ...]
    depth_axis: int | None


def probe(path: Path) -> Header:
    with _open(path) as file:
        return _layout(path, file).header


def read(path: Path, check: Callable[[tuple[int, ...]], None]) -> Scan:
    with _open(path) as file, path.open("rb") as stream:
        layout = _layout(path, file)
        header, first = layout.header, layout.pages[0]
        check(header.shape if header.channels == 1 else (*header.shape, header.channels))
        others = [page for page in layout.pages if not _alike(page, first)]
        if others:
            check((math.prod(header.shape) + sum(page.size for page in others),))
        for page in layout.pages:
            if any(
                sum(piece) > file.filehandle.size
                for piece in zip(page.dataoffsets, page.databytecounts, strict=False)
            ):
                raise cut_short("the pixel data")
        if layout.series is None:
            decoded = np.stack([page.asarray() for page in layout.pages if _alike(page, first)])
        else:
            decoded = layout.series.asarray()
        pages = [
            _Page(
                _options(page, layout.series),
                read_directory(stream, page.offset, file.byteorder, file.is_bigtiff),
                None if _alike(page, first) else _interleaved(page.asarray(), page, ()),
            )
            for page in layout.pages
        ]
        storage = _storage(first, pages[0].tags)
    samples = _interleaved(decoded, first, layout.stack).astype(storage.dtype, copy=False)
    if layout.depth_axis is not None:
        samples = np.moveaxis(samples, layout.depth_axis, -4)
    count = _colour_samples(first)
    notes = [f"{len(others)} of its pages differ from the first in size or type, and are not denoised"]
    return build_scan(
        header,
        samples[..., 0] if count == 1 else samples[..., :count],
        storage,
        alpha=samples[..., -1] if samples.shape[-1] > count else None,
        inverted=first.photometric == PHOTOMETRIC.MINISWHITE,
        notes=tuple(notes if others else ()),
        tags=pages[0].tags.without(DESCRIPTION) if layout.series else pages[0].tags,
        metadata=_Source(pages, layout.depth_axis),
    )


class Sink:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._target = target
        self._stamp = provenance.stamp
        self._stream = streams[target.path]
        self._writer: Any = None

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        samples = stored if scan.header.channels > 1 and storage.table is None else stored[..., np.newaxis]
        if scan.alpha is not None:
            samples = np.concatenate([samples, scan.alpha[..., np.newaxis].astype(samples.dtype)], axis=-1)
        source = scan.metadata
        if not isinstance(source, _Source):
            self._write(self._new_page(scan, samples), samples)
            return
        if source.depth_axis is not None:
            samples = np.moveaxis(samples, -4, source.depth_axis)
        images = iter(samples.reshape(-1, *samples.shape[-3:]) if len(source.pages) > 1 else [samples])
        for page in source.pages:
            if page.samples is not None:
                self._write(page, page.samples)
            else:
                self._write(page if storage is scan.storage else _retyped(page, samples.dtype), next(images))

    def finish(self) -> None:
        self._writer.close()

    def _write(self, page: _Page, samples: Array) -> None:
        header = self._target.header
        big = math.prod(header.shape) * samples.shape[-1] * samples.itemsize > _CLASSIC_BYTES
        if self._writer is None:
            # tifffile takes a stream's name for a path, which that of a bare descriptor is not.
            handle = tifffile.FileHandle(self._stream, mode="wb", name=self._target.path.name)
            self._writer = tifffile.TiffWriter(handle, byteorder=page.tags.order, bigtiff=big, ome=False)
        options = dict(page.options)
        if options.pop("bilevel", False):
            samples = samples.astype(bool)
        if options.get("planarconfig") == PLANARCONFIG.SEPARATE:
            samples = np.moveaxis(samples, -1, -3)
        elif samples.shape[-1] == 1:
            samples = samples[..., 0]
        # tifffile drops a tag that points to a directory if given its number, but not if given its name.
        pointers = {code: tifffile.TIFF.TAGS[code] for code, _ in page.tags.children}
        entries = write_children(self._stream, page.tags, big)
        tags = [(pointers.get(code, code), *rest, True) for code, *rest in entries]
        self._writer.write(samples, software=self._stamp, metadata=None, extratags=tags, **options)

    def _new_page(self, scan: Scan, samples: Array) -> _Page:
        header = self._target.header
        options: dict[str, Any] = {"photometric": "rgb" if header.channels == 3 else "minisblack"}
        if samples.shape[-1] > 1:
            options["planarconfig"] = PLANARCONFIG.CONTIG
        if scan.alpha is not None:
            options["extrasamples"] = [EXTRASAMPLE.UNASSALPHA]
        if header.spacing and all(1e-6 < step < 1e6 for step in header.spacing):
            options["resolution"] = 10 / header.spacing[-1], 10 / header.spacing[-2]
            options["resolutionunit"] = RESUNIT.CENTIMETER
        tags = scan.tags or Directory()
        if len(header.shape) > 2 and self._writer is None:
            shape = [*header.shape, *samples.shape[-1:]][: len(header.shape) + (samples.shape[-1] > 1)]
            axes = ("Z" if header.is_volume else "Q").rjust(len(header.shape) - 2, "Q") + "YXS"
            depth = {"spacing": header.spacing[0]} if header.spacing and len(header.spacing) == 3 else {}
            options["description"] = json.dumps({"shape": shape, "axes": axes[: len(shape)], **depth})
        return _Page(options, tags)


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
                raise cut_short("the TIFF's list of pages")
            yield file
    finally:
        logger.removeFilter(listen)


def _layout(path: Path, file: Any) -> _Layout:
    named = (file.is_imagej or file.is_ome or file.is_shaped or file.is_stk) and len(file.series) == 1
    if named:
        series, pages = file.series[0], [file.series[0].keyframe]
        ranks = len(series.shape) - len(pages[0].shape)
        axes = [axis for axis in zip(series.axes[:ranks], series.shape, strict=False) if axis[1] > 1]
        if math.prod(length for _, length in axes) * pages[0].size != series.size:
            axes = [("Q", series.size // pages[0].size)]
    else:
        series, every = None, [page.aspage() for page in file.pages]
        pages = [page for page in every if not page.is_reduced] or every  # Thumbnails would be stale.
        axes = [("Q", sum(_alike(page, pages[0]) for page in pages))]
    first = pages[0]
    axes = [axis for axis in (*axes, ("Z", first.imagedepth)) if axis[1] > 1]
    stack = tuple(length for _, length in axes)
    depth_axis = next((index for index, axis in enumerate(axes) if axis[0] == "Z"), None)
    ordered = [length for _, length in sorted(axes, key=lambda axis: axis[0] == "Z")]
    if first.dtype is None or first.dtype.kind == "c":
        kind = "complex" if first.dtype is not None else f"{first.bitspersample}-bit"
        raise FormatError(f"{kind} TIFF samples are not denoised; save them as float32")
    header = Header(
        path,
        "tiff",
        (*ordered, first.imagelength, first.imagewidth),
        "uint8" if first.dtype == bool else first.dtype.name,
        channels=3 if first.photometric == PHOTOMETRIC.PALETTE else _colour_samples(first),
        spacing=_spacing(file, first, depth_axis is not None),
        is_volume=depth_axis is not None,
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


def _interleaved(decoded: Array, page: Any, stack: tuple[int, ...]) -> Array:
    """(stack..., y, x, samples), however the samples were stored."""
    planes = np.moveaxis(decoded.reshape(-1, *page.shaped), 1, -1)
    return planes.reshape(*(stack or page.shaped[1:2] * (page.imagedepth > 1)), *page.shaped[2:4], -1)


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


def _options(page: Any, series: Any) -> dict[str, Any]:
    options: dict[str, Any] = {
        "photometric": PHOTOMETRIC.RGB if page.photometric == PHOTOMETRIC.YCBCR else page.photometric,
        "bilevel": page.dtype == bool,
        "truncate": bool(series and series.is_truncated and series.kind != "stk"),
    }
    if page.samplesperpixel > 1:
        options |= {"planarconfig": page.planarconfig, "extrasamples": page.extrasamples or None}
    if page.photometric == PHOTOMETRIC.PALETTE:
        unused = max(2 ** (8 * page.dtype.itemsize) - page.colormap.shape[1], 0)
        options["colormap"] = np.pad(page.colormap, ((0, 0), (0, unused)))
        options["bilevel"] = False
    if page.compression != COMPRESSION.NONE and page.dtype != bool:
        options |= {"compression": "zlib", "compressionargs": {"level": 3}}
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in resolution):
        options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return options


def _retyped(page: _Page, dtype: np.dtype[Any]) -> _Page:
    """The page's description for samples of another type, with a palette's colours looked up."""
    options = {**page.options, "bilevel": False, "colormap": None}
    if options["photometric"] == PHOTOMETRIC.PALETTE:
        options["photometric"] = PHOTOMETRIC.RGB
    tags = page.tags
    if b"<OME" in (description := tags.value(DESCRIPTION) or b""):
        name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode()
        description = re.sub(rb'(<Pixels\b[^>]*?\sType=")\w+', rb"\g<1>" + name, description)
        tags = tags.with_value(DESCRIPTION, description)
    return _Page(options, tags)
