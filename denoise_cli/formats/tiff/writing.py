"""Write pages as their source had them, or plainly if the pixels come from another format."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from denoise_cli.formats.boxes import Boxes
from denoise_cli.formats.metadata.exif import DESCRIPTION, SOFTWARE, Directory, write_children
from denoise_cli.formats.metadata.provenance import Provenance, find_stamp
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.tiff import gdal, imagej, ome
from denoise_cli.formats.tiff.pieces import Pages, piecewise
from denoise_cli.formats.tiff.reading import Page, TiffMetadata

# Classic TIFF has 32-bit offsets; the margin is for tags.
_CLASSIC_BYTES = 2**32 - 2**27
_AXIS_CODES = {"space": "Z", "time": "T", "channel": "C"}


class FileWriter:
    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self._target = target
        self._provenance = provenance
        self._stream = streams[target.path]
        self._writer: Any = None
        self._start = self._placed = 0
        self._big, self._settings = False, b""
        self.notes: tuple[str, ...] = ()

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
        self._big, self._settings = source.big, source.settings
        pages = [self._described(page, scan, storage) for page in source.pages]
        if scan.header.parts > 1:
            self._place(pages[0], images, source.numbers)
        elif len(pages) == 1:
            self._write(pages[0], images)
        else:
            denoised = iter(images.reshape(len(source.numbers), -1, *images.shape[1:]))
            for page in pages:
                self._write(page, next(denoised) if page.samples is None else page.samples)

    def add_whole(self, scan: Scan, samples: Boxes, storage: Storage) -> None:
        source, numbers = scan.metadata, list(range(math.prod(samples.shape[:-3])))
        if isinstance(source, TiffMetadata):
            self._big, self._settings = source.big, source.settings
            pages = [self._described(page, scan, storage) for page in source.pages]
            numbers = np.argsort(source.numbers).tolist()
        else:
            pages = [self._new_page(scan, Pages(samples, numbers).outline)]
        if self._target.header.parts > 1:
            self._write(_uncompressed(pages[0]), Pages(samples, numbers))
        elif len(pages) == 1:
            self._write(pages[0], Pages(samples, numbers))
        else:
            denoised = iter(numbers)
            for page in pages:
                self._write(page, Pages(samples, [next(denoised)]) if page.samples is None else page.samples)

    def finish(self) -> None:
        self._writer.close()

    def _described(self, page: Page, scan: Scan, storage: Storage) -> Page:
        """A source's page, with its description brought up to date."""
        retyped = storage is not scan.storage and page.samples is None

        def updated(description: bytes) -> bytes:
            text = description.decode(errors="surrogateescape")
            if (
                text.startswith("ImageJ=")
                and retyped
                and (self._target.encoding.residual or scan.storage.scaled)
            ):
                text = imagej.uncalibrated(text)
            elif ome.is_ome(text):
                text = self._ome(ome.retyped(text, storage.dtype) if retyped else text, scan)
            return text.encode(errors="surrogateescape")

        tags = page.tags.edited(DESCRIPTION, updated)
        if not retyped:
            return replace(page, tags=tags)
        options = {**page.options, "colormap": None}
        if options["photometric"] == PHOTOMETRIC.PALETTE:
            options["photometric"] = PHOTOMETRIC.RGB if scan.header.channels == 3 else PHOTOMETRIC.MINISBLACK
        return Page(options, tags)

    def _ome(self, xml: str, scan: Scan) -> str:
        source, encoding = scan.header.path.name, self._target.encoding
        # The files of a set must agree on each other's UUIDs, even if `auto` gives them different methods.
        made = "" if ome.is_part_of_set(xml, source) else self._provenance.description
        if made and scan.metadata.named:
            xml = ome.in_order(xml, math.prod(scan.header.shape[:-2]))
        if not (result := ome.for_output(xml, source, self._target.path.name, f"{made} {encoding}")):
            self.notes = ("its OME-XML refers to files that are not beside the output, and is dropped",)
        return result or ""

    def _place(self, page: Page, images: Array, numbers: Sequence[int]) -> None:
        """A volume's pages may be spread among those of others, so lay out an empty stack and fill it in."""
        if self._writer is None:
            count = math.prod(self._target.header.shape[:-2])
            self._write(
                _uncompressed(page), np.broadcast_to(images[0], (count, *images.shape[1:])), empty=True
            )
        planes = _as_stored(page, images).astype(images.dtype.newbyteorder(page.tags.order), order="C")
        for number, plane in zip(numbers, planes.reshape(len(numbers), -1), strict=True):
            self._stream.seek(self._start + number * plane.nbytes)
            self._stream.write(plane.tobytes())
        self._placed += len(images)

    def _write(self, page: Page, images: Array | Pages, empty: bool = False) -> None:
        samples = images.outline if isinstance(images, Pages) else images
        if self._writer is None:
            size = math.prod(self._target.header.shape) * samples.shape[-1] * samples.itemsize
            self._big |= size > _CLASSIC_BYTES
            # tifffile takes a stream's name for a path, which that of a bare descriptor is not.
            handle = tifffile.FileHandle(self._stream, mode="wb", name=self._target.path.name)
            self._writer = tifffile.TiffWriter(
                handle, byteorder=page.tags.order, bigtiff=self._big, ome=False
            )
            self._stream.write(self._settings)
        # tifffile drops a tag that points to a directory if given its number, but not if given its name.
        pointers = {code: tifffile.TIFF.TAGS[code] for code, _ in page.tags.children}
        carried = gdal.for_output(page.tags, self._target.encoding.residual).without(SOFTWARE)
        entries = write_children(self._stream, carried, self._big)
        software = _stamped(page.tags.value(SOFTWARE) or b"", self._provenance.stamp)
        tags = [(pointers.get(code, code), *rest, True) for code, *rest in entries]
        options = {**page.options, "software": software, "metadata": None, "extratags": tags}
        image = _as_stored(page, samples)
        if empty:
            self._start, _ = self._writer.write(
                shape=image.shape, dtype=image.dtype, returnoffset=True, **options
            )
        elif isinstance(images, Pages):
            options |= piecewise(images, options, self._writer.tiff.byteorder)
            self._writer.write(shape=image.shape, dtype=image.dtype, **options)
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
            axes = "".join(_AXIS_CODES.get(role, "Q") for role in header.axes[:-2]) + "YXS"
            stated: dict[str, Any] = {"shape": shape, "axes": axes[: len(shape)]}
            if header.spacing and len(header.spacing) == 3:
                stated["spacing"] = header.spacing[0]
            if header.time_step and "T" in axes:
                stated["finterval"] = header.time_step
            options["description"] = json.dumps(stated)
        return Page(options, scan.tags or Directory())


def _uncompressed(page: Page) -> Page:
    """As the pages of a file of several volumes are written, so that each has a known place."""
    return replace(page, options={**page.options, "compression": None, "compressionargs": None, "tile": None})


def _as_stored(page: Page, samples: Array) -> Array:
    if page.options.get("planarconfig") == PLANARCONFIG.SEPARATE:
        return np.moveaxis(samples, -1, -4 if page.options["volumetric"] else -3)
    return samples[..., 0] if samples.shape[-1] == 1 else samples


def _stamped(software: bytes, stamp: str) -> bytes:
    """The source's text, then the stamp. After settings such as ScanImage's, it is a MATLAB comment."""
    software = software.rstrip(b"\0")
    if (earlier := find_stamp(software)) and software.endswith(earlier.encode()):
        return software.removesuffix(earlier.encode()) + stamp.encode()
    return software + (b"\n% " if b" = " in software else b"; " if software else b"") + stamp.encode()
