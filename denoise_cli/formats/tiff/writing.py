"""Write pages as their source had them, or plainly if the pixels come from another format."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from denoise_cli.formats.exif import DESCRIPTION, Directory, write_children
from denoise_cli.formats.provenance import Provenance
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.target import Target
from denoise_cli.formats.tiff.reading import Page, TiffMetadata

# Classic TIFF has 32-bit offsets; the margin is for tags.
_CLASSIC_BYTES = 2**32 - 2**27


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._target = target
        self._stamp = provenance.stamp
        self._stream = streams[target.path]
        self._writer: Any = None
        self._start = self._placed = 0

    def add(self, scan: Scan, stored: Array, storage: Storage) -> None:
        samples = stored if scan.header.channels > 1 and storage.table is None else stored[..., np.newaxis]
        if scan.alpha is not None:
            samples = np.concatenate([samples, scan.alpha[..., np.newaxis].astype(samples.dtype)], axis=-1)
        source, images = scan.metadata, samples.reshape(-1, *samples.shape[-3:])
        if not isinstance(source, TiffMetadata):
            if self._target.header.parts > 1:
                self._place(
                    self._new_page(scan, samples), images, range(self._placed, self._placed + len(images))
                )
            else:
                self._write(self._new_page(scan, samples), images)
            return
        pages = [
            page if storage is scan.storage or page.samples is not None else _retyped(page, samples.dtype)
            for page in source.pages
        ]
        if scan.header.parts > 1:
            self._place(pages[0], images, source.numbers)
        elif len(pages) == 1:
            self._write(pages[0], images)
        else:
            denoised = iter(images.reshape(len(source.numbers), -1, *images.shape[1:]))
            for page in pages:
                self._write(page, next(denoised) if page.samples is None else page.samples)

    def finish(self) -> None:
        self._writer.close()

    def _place(self, page: Page, images: Array, numbers: Sequence[int]) -> None:
        """A volume's pages may be spread among those of others, so lay out an empty stack and fill it in."""
        if self._writer is None:
            count = math.prod(self._target.header.shape[:-2])
            self._write(page, np.broadcast_to(images[0], (count, *images.shape[1:])), empty=True)
        planes = _as_stored(page, images).astype(images.dtype.newbyteorder(page.tags.order), order="C")
        for number, plane in zip(numbers, planes.reshape(len(numbers), -1), strict=True):
            self._stream.seek(self._start + number * plane.nbytes)
            self._stream.write(plane.tobytes())
        self._placed += len(images)

    def _write(self, page: Page, samples: Array, empty: bool = False) -> None:
        if self._writer is None:
            size = math.prod(self._target.header.shape) * samples.shape[-1] * samples.itemsize
            self._big = size > _CLASSIC_BYTES
            # tifffile takes a stream's name for a path, which that of a bare descriptor is not.
            handle = tifffile.FileHandle(self._stream, mode="wb", name=self._target.path.name)
            self._writer = tifffile.TiffWriter(
                handle, byteorder=page.tags.order, bigtiff=self._big, ome=False
            )
        # tifffile drops a tag that points to a directory if given its number, but not if given its name.
        pointers = {code: tifffile.TIFF.TAGS[code] for code, _ in page.tags.children}
        entries = write_children(self._stream, page.tags, self._big)
        tags = [(pointers.get(code, code), *rest, True) for code, *rest in entries]
        options = {**page.options, "software": self._stamp, "metadata": None, "extratags": tags}
        image = _as_stored(page, samples)
        if empty:
            options |= {"compression": None, "compressionargs": None, "returnoffset": True}
            self._start, _ = self._writer.write(shape=image.shape, dtype=image.dtype, **options)
        else:
            self._writer.write(image.astype(bool) if page.bilevel else image, **options)

    def _new_page(self, scan: Scan, samples: Array) -> Page:
        header = self._target.header
        options: dict[str, Any] = {"photometric": "rgb" if header.channels == 3 else "minisblack"}
        if samples.shape[-1] > 1:
            options["planarconfig"] = PLANARCONFIG.CONTIG
        if scan.alpha is not None:
            options["extrasamples"] = [EXTRASAMPLE.UNASSALPHA]
        if header.spacing and all(1e-6 < step < 1e6 for step in header.spacing):
            options["resolution"] = 10 / header.spacing[-1], 10 / header.spacing[-2]
            options["resolutionunit"] = RESUNIT.CENTIMETER
        if len(header.shape) > 2:
            shape = [*header.shape, samples.shape[-1]] if samples.shape[-1] > 1 else header.shape
            axes = ("Z" if header.spatial_ndim == 3 else "Q").rjust(len(header.shape) - 2, "Q") + "YXS"
            depth = {"spacing": header.spacing[0]} if header.spacing and len(header.spacing) == 3 else {}
            options["description"] = json.dumps({"shape": shape, "axes": axes[: len(shape)], **depth})
        return Page(options, scan.tags or Directory())


def _as_stored(page: Page, samples: Array) -> Array:
    if page.options.get("planarconfig") == PLANARCONFIG.SEPARATE:
        return np.moveaxis(samples, -1, -4 if page.options["volumetric"] else -3)
    return samples[..., 0] if samples.shape[-1] == 1 else samples


def _retyped(page: Page, dtype: np.dtype[Any]) -> Page:
    """The page for samples of another type, with a palette's colours looked up."""
    options = {**page.options, "colormap": None}
    if options["photometric"] == PHOTOMETRIC.PALETTE:
        options["photometric"] = PHOTOMETRIC.RGB
    tags = page.tags
    if b"<OME" in (description := tags.value(DESCRIPTION) or b""):
        name = {"float32": "float", "float64": "double"}.get(dtype.name, dtype.name).encode()
        description = re.sub(rb'(<Pixels\b[^>]*?\sType=")\w+', rb"\g<1>" + name, description)
        tags = tags.with_value(DESCRIPTION, description)
    return Page(options, tags)
