"""Quantise results and hand them to the format that writes them."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from denoise_cli.formats.conversion import as_picture, residual_storage, storage_for
from denoise_cli.formats.errors import FormatError, plain_errors
from denoise_cli.formats.provenance import Provenance
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.target import Target
from denoise_cli.formats.ultrasound import brightness


class Writer:
    """Write one output into open, seekable streams, one for each of `target.files`.

    Call `add` for each part of the input in turn, then `finish`. The caller closes the streams. Failures
    of the streams come through as `OSError`. `notes` gathers remarks for the CSV's message.
    """

    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self.notes: tuple[str, ...] = ()
        self._target = target
        self._streams = streams
        self._file = FORMATS[target.format].load().FileWriter(target, provenance, streams)
        self._parts = 0

    def add(self, scan: Scan, pixels: Array) -> Array:
        """Write `pixels`, shaped like `scan.pixels`, and return their real values as written.

        Invalid pixels are written as they were read. For a residual, pass the input minus the result.
        A picture is for viewing: what is returned for it is what the input's own type would have held.
        """
        with plain_errors("write the result", passing=(OSError,)):
            return self._add(scan, pixels)

    def finish(self) -> None:
        self._file.finish()
        for source, copy in self._target.sidecars:
            with source.open("rb") as stream:
                shutil.copyfileobj(stream, self._streams[copy])

    def _add(self, scan: Scan, pixels: Array) -> Array:
        if pixels.shape != scan.pixels.shape:
            raise FormatError(f"the result has shape {pixels.shape}, but the image has {scan.pixels.shape}")
        encoding = self._target.encoding
        if encoding.residual:
            storage, notes = residual_storage(scan, self._target)
            stored, written = _quantise_residual(scan, pixels, storage)
        else:
            storage, notes = storage_for(scan, self._target)
            stored, written = _quantise(scan, pixels, storage)
        if not encoding.picture:
            self._file.add(scan, stored, storage)
        elif self._parts == 0:
            picture, notes = as_picture(scan, storage.real(stored), encoding)
            self._file.add(
                replace(scan, alpha=None, tags=None, metadata=None), picture, Storage(picture.dtype)
            )
        self._parts += 1
        self.notes = tuple(dict.fromkeys(self.notes + notes))
        return written


def quantised(scan: Scan, pixels: Array) -> Array:
    """The real values that `pixels` would have if written in the scan's own stored type."""
    return _quantise(scan, pixels, scan.storage)[1]


def _quantise(scan: Scan, pixels: Array, storage: Storage) -> tuple[Array, Array]:
    own = storage is scan.storage
    kept = None if scan.valid is None else ~scan.valid
    if kept is not None and not own:
        pixels = np.where(_widen(kept, pixels), scan.pixels, pixels)
    if own and not storage.reversible:
        kept = _with_unchanged(kept, scan, pixels)
    tinted = scan.tint is not None and bool(scan.tint.any())
    if scan.tint is not None:
        pixels = (np.rint(pixels) if tinted else pixels)[..., np.newaxis] + scan.tint
    stored = storage.quantise(pixels, None if scan.valid is None else _widen(scan.valid, pixels))
    if kept is not None and own:
        np.copyto(stored, scan.stored, where=_widen(kept, stored))
    written = storage.real(stored)
    if scan.tint is not None:
        written = brightness(written) if tinted else np.ascontiguousarray(written[..., 0])
    return stored, written


def _quantise_residual(scan: Scan, pixels: Array, storage: Storage) -> tuple[Array, Array]:
    if scan.valid is not None:
        pixels = np.where(_widen(scan.valid, pixels), pixels, 0)
    stored = storage.quantise(pixels)
    written = storage.real(stored)
    return stored if scan.tint is None else np.repeat(stored[..., np.newaxis], 3, axis=-1), written


def _with_unchanged(kept: Array | None, scan: Scan, pixels: Array) -> Array:
    same = pixels == scan.pixels
    if scan.channel_axis is not None:
        same = same.all(axis=-1)
    return same if kept is None else same | kept


def _widen(mask: Array, like: Array) -> Array:
    return mask if mask.ndim == like.ndim else mask[..., np.newaxis]
