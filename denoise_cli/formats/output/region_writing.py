"""Write an output whose boxes come in any order."""

import math
from contextlib import ExitStack
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from denoise_cli.formats.boxes import Box, bounded, lengths, overlap, single, within
from denoise_cli.formats.errors import FormatError, as_format_errors
from denoise_cli.formats.metadata.provenance import Provenance
from denoise_cli.formats.output.quantising import Quantised, Quantiser
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.output.writing import Streams, Writer
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.spool import Spool
from denoise_cli.formats.storage import Array


class RegionWriter:
    """As `Writer`, for the boxes that `Regions.read` gives. They must cover the image exactly once.

    Stored values wait in a spool in the folder `scratch`, and `finish` writes the file from start to end.
    Gathered in memory instead are the one plane of a picture, an image that was read whole, and an output in
    a format that is not written in pieces. `close` frees the spool of an output that is given up.
    """

    def __init__(
        self, target: Target, provenance: Provenance, streams: Streams, scratch: Path | None
    ) -> None:
        self.notes: tuple[str, ...] = ()
        self._target, self._provenance, self._streams, self._scratch = target, provenance, streams, scratch
        self._quantiser = Quantiser(target, by_boxes=True)
        self._kept, self._missing = _kept(target), math.prod(target.header.shape)
        self._store: _Spooled | _Gathered | None = None
        self._files = ExitStack()

    def add(self, at: Box, scan: Scan, pixels: Array) -> Array:
        """Take `pixels`, shaped like `scan.pixels`, and return their real values as they will be written."""
        at = bounded(at, self._target.header.shape)
        if lengths(at) != scan.pixels.shape[: len(at)]:
            raise FormatError(f"the box has shape {lengths(at)}, but its image has {scan.pixels.shape}")
        with as_format_errors("write the result", passing=(OSError,)):
            if self._store is None:
                # Only reading tells that a video is grey.
                self._target = replace(
                    self._target, header=replace(self._target.header, channels=scan.header.channels)
                )
            made = self._quantiser.quantise(scan, pixels)
            self._store = self._store or self._new_store(scan, made)
            if shared := overlap(at, self._kept):
                here, there = within(shared, at), within(shared, self._kept)
                if isinstance(self._store, _Spooled):
                    self._store.add(there, made.scan.cut(here), made.stored[here])
                else:
                    self._store.add(there, scan.cut(here), pixels[here])
        self._missing -= math.prod(lengths(at))
        return made.written

    def finish(self) -> None:
        with self._files, as_format_errors("write the result", passing=(OSError,)):
            if self._missing or self._store is None:
                raise FormatError("the boxes of the result do not cover the image exactly once")
            writer = Writer(self._target, self._provenance, self._streams, by_volume=True)
            if isinstance(self._store, _Spooled):
                self._quantiser.finish()
                writer.add_whole(self._store.like, self._store.samples, self._store.storage)
                self.notes = self._quantiser.notes
            else:
                writer.add(*self._store.result())
            writer.finish()
        self._store, self.notes = None, (*self.notes, *writer.notes)

    def close(self) -> None:
        self._files.close()

    def _new_store(self, scan: Scan, made: Quantised) -> "_Spooled | _Gathered":
        target = self._target
        if scan.whole is None and _is_spooled(target):
            self._rehearse(scan)
            spooled = _Spooled(made, target.written_header.shape, len(self._kept), self._scratch)
            self._files.enter_context(spooled.samples)
            return spooled
        return _Gathered(scan, self._kept)

    def _rehearse(self, scan: Scan) -> None:
        """Refuse what the format cannot hold at the first box, and not when all the work is done."""
        target, corner = self._target, scan.cut(single([0] * len(self._kept)))
        if FORMATS[target.format].folder:
            Writer(target, self._provenance, self._streams)
        elif FORMATS[target.format].affine:
            writer = Writer(target, self._provenance, {path: BytesIO() for path in target.files})
            writer.add(corner, np.zeros_like(corner.pixels))


def space_needed(target: Target) -> tuple[int, int]:
    """The bytes that a `RegionWriter` may take for its output, if nothing compresses, and in scratch."""
    header, encoding = target.written_header, target.encoding
    pixels = math.prod(lengths(_kept(target)))
    own = np.dtype(header.dtype or "u2").itemsize // (2 if header.is_complex else 1)
    # In a conversion, values with a slope or an intercept may become floats.
    widens = target.format != header.format and FORMATS[header.format].rescale
    sample = 1 if encoding.picture else 4 if encoding.float32 or encoding.residual else max(own, 4 * widens)
    size = pixels * header.channels * sample
    pyramid = size // 3 * FORMATS[target.format].folder  # With planes halved at each level.
    return size + pyramid, size * (header.streamed and _is_spooled(target))


def _is_spooled(target: Target) -> bool:
    return FORMATS[target.format].in_pieces and not target.encoding.picture


def _kept(target: Target) -> Box:
    """The part of the image that the output shows. A picture is from the middle of the first volume."""
    header = target.header
    if target.encoding.picture:
        before = len(header.shape) - 3 if header.parts > 1 else 0
        index = [*[0] * before, *(length // 2 for length in header.shape[before:-2])]
    else:
        index = [0] * (len(header.shape) - len(target.written_header.shape))
    return bounded(single(index), header.shape)


class _Spooled:
    """The stored samples of each pixel, with alpha last. `like` is one pixel of the image."""

    def __init__(self, first: Quantised, shape: tuple[int, ...], axes: int, scratch: Path | None) -> None:
        corner = single([0] * axes)
        self.like, self.storage = _copied(first.scan.cut(corner)), first.storage
        count = first.stored[corner].size + (first.scan.alpha is not None)
        self.samples = Spool((*shape, count), first.stored.dtype, scratch)

    def add(self, at: Box, scan: Scan, stored: Array) -> None:
        at = at[1 - len(self.samples.shape) :]
        samples = stored.reshape(*lengths(at), -1)
        if scan.alpha is not None:
            alpha = scan.alpha.reshape(*lengths(at), 1).astype(samples.dtype)
            samples = np.concatenate([samples, alpha], axis=-1)
        self.samples[at] = samples


def _copied(scan: Scan) -> Scan:
    """So that it does not keep the arrays in memory that it is a view of."""
    alpha = None if scan.alpha is None else scan.alpha.copy()
    return replace(scan, pixels=scan.pixels.copy(), stored=scan.stored.copy(), alpha=alpha, valid=None)


class _Gathered:
    """The boxes of a scan and of its result, put together in memory."""

    def __init__(self, first: Scan, kept: Box) -> None:
        self._shape, self._arrays = lengths(kept), dict[str, Array]()
        self._is_whole = first.whole is not None and self._shape == first.header.shape
        self._like = (
            first.whole if first.whole and self._is_whole else _copied(first.cut(single([0] * len(kept))))
        )

    def add(self, at: Box, scan: Scan, pixels: Array) -> None:
        parts = {"result": pixels, "valid": scan.valid}
        if not self._is_whole:
            tint = scan.tint if scan.tint is not None and scan.tint.ndim > 1 else None
            parts |= {"pixels": scan.pixels, "stored": scan.stored, "alpha": scan.alpha, "tint": tint}
            parts |= {
                name: factor
                for name in ("slope", "intercept")
                if np.ndim(factor := getattr(scan.storage, name))
            }
        for name, part in parts.items():
            if part is not None:
                if name not in self._arrays:  # Pixels are valid in the boxes that have no mask.
                    self._arrays[name] = np.ones((*self._shape, *part.shape[len(at) :]), part.dtype)
                self._arrays[name][at] = part

    def result(self) -> tuple[Scan, Array]:
        arrays: dict[str, Any] = dict(self._arrays)
        pixels, storage = arrays.pop("result"), self._like.storage
        if factors := {name: arrays.pop(name) for name in ("slope", "intercept") if name in arrays}:
            storage = replace(storage, **factors)
        return replace(self._like, storage=storage, whole=None, **arrays), pixels
