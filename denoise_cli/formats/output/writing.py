"""Choose an output's stored type, quantise results to it, and pass them to the format's writer."""

import math
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from denoise_cli.formats.errors import FormatError, as_format_errors
from denoise_cli.formats.geometry import display_turn
from denoise_cli.formats.metadata.provenance import Provenance
from denoise_cli.formats.output.gradient_table import gradient_notes
from denoise_cli.formats.output.real_values import magnitude, magnitude_of, real_header
from denoise_cli.formats.output.target import Encoding, Target
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.ultrasound import mean_intensity

Notes = tuple[str, ...]
_FLOAT32 = Storage(np.dtype(np.float32))
# The width of a residual's display window, in standard deviations: 0.3% of Gaussian noise is clipped.
_RESIDUAL_SPAN = 6
_MAP_LEVELS = 2**16 - 1  # The most steps that a noise map is given.
_MAP_HEADROOM = 8  # Later volumes of a file may be this many times as noisy as its first.
_MAP_TOLERANCE = 0.01  # Rounding is noted if it changes a noise map by more than this fraction of its peak.


class Writer:
    """Write one output into open, seekable streams, one for each of `target.files`.

    Call `add` for each part of the input in turn, then `finish`. The caller closes the streams. Failures
    of the streams come through as `OSError`. `notes` collects remarks for the CSV's message.
    """

    def __init__(self, target: Target, provenance: Provenance, streams: Mapping[Path, BinaryIO]) -> None:
        self.notes: tuple[str, ...] = ()
        self._is_one_volume = target.written_header.shape != target.header.shape
        self._target = target = replace(target, header=target.written_header)
        self._streams = streams
        if letters := target.header.stated_axes:  # They affect the pixels, and so a DICOM output's UIDs.
            provenance = replace(provenance, options={**provenance.options, "axes": letters})
        self._file = FORMATS[target.format].load().FileWriter(target, provenance, streams)
        self._parts = self._planes = 0
        self._map_storage: Storage | None = None  # A noise map has one slope, which its first part decides.

    def add(self, scan: Scan, pixels: Array) -> Array:
        """Write `pixels`, shaped like `scan.pixels`, and return their real values as written.

        Invalid pixels are written as they were read. For a residual, pass the input minus the result.
        A picture is for viewing: what is returned for it is what the input's own type would have held.
        """
        with as_format_errors("write the result", passing=(OSError,)):
            if pixels.shape != scan.pixels.shape:
                raise FormatError(
                    f"the result has shape {pixels.shape}, but the image has {scan.pixels.shape}"
                )
            if scan.header.is_complex and self._target.encoding.noise_map:
                return np.stack([self._add(magnitude(scan), pixels[..., 0])] * 2, axis=-1)
            return self._add(scan, pixels)

    def finish(self) -> None:
        self._file.finish()
        for source, copy in self._target.sidecars:
            with source.open("rb") as stream:
                shutil.copyfileobj(stream, self._streams[copy])
        for path, content in self._target.generated.items():
            self._streams[path].write(content)
        self.notes += (*_conversion_notes(self._target), *getattr(self._file, "notes", ()))

    def _add(self, scan: Scan, pixels: Array) -> Array:
        encoding = self._target.encoding
        if encoding.residual:
            storage, notes = _residual_storage(scan, self._target)
            if encoding.noise_map and storage.dtype.kind != "f":
                self._map_storage = self._map_storage or _noise_map_storage(scan, pixels, self._target)
                storage = self._map_storage or storage
            _check_range(scan, pixels, storage)
            stored, written = _quantise_residual(scan, pixels, storage)
            notes += _rounding_notes(scan, pixels, written, encoding) if encoding.noise_map else ()
        else:
            storage, notes = _output_storage(scan, self._target)
            _check_range(scan, pixels, storage)
            stored, written = _quantise(scan, pixels, storage)
        if self._is_one_volume:
            self._add_to_first_volume(scan, stored, storage)
        elif not encoding.picture:
            self._file.add(scan, stored, storage)
        elif self._parts == 0:
            picture, notes = as_picture(scan, storage.real(stored), encoding)
            steps = scan.spacing and tuple(scan.spacing[-2:][axis] for axis in display_turn(scan).axes)
            header = replace(real_header(scan.header), shape=picture.shape[:2], spacing=steps)
            plain = replace(scan, header=header, alpha=None, tags=None, metadata=None)
            self._file.add(plain, picture, Storage(picture.dtype))
        self._parts += 1
        self.notes = tuple(dict.fromkeys(self.notes + notes))
        return written

    def _add_to_first_volume(self, scan: Scan, stored: Array, storage: Storage) -> None:
        """Of a series that is written as one volume, the others are passed over."""
        header = self._target.header
        if self._planes < math.prod(header.shape[:-2]):
            first = (0,) * max(len(scan.stack) + 2 - len(header.shape), 0)
            # The headers of NRRD and MGH describe each axis and each volume, so they are made anew.
            metadata = scan.metadata if self._target.format == "nifti" else None
            self._file.add(replace(scan.cut(first), metadata=metadata), stored[first], storage)
        self._planes += math.prod(scan.stack)


def _conversion_notes(target: Target) -> list[str]:
    """What a volume format would hold of a series, and the source's header does not tell."""
    header = target.header
    if target.format == header.format or not FORMATS[target.format].affine:
        return []
    untimed = header.series is not None and "time" in header.axes and not header.time_step
    note = "its volumes are unevenly spaced in time, or their times are not stated, so it has no time step"
    return gradient_notes(header) + [note] * untimed


def _output_storage(scan: Scan, target: Target) -> tuple[Storage, Notes]:
    """The input's own storage if the output can hold it, else the simplest that keeps the real values."""
    own = scan.storage
    if target.encoding.float32:
        return _FLOAT32, ()
    # The containers of video share a module, and so store the same types.
    if target.encoding.picture or FORMATS[target.format].module == FORMATS[scan.header.format].module:
        return own, ()
    notes = ("low values are shown white in the source but black here",) if scan.inverted else ()
    plain = _unscaled_storage(scan)
    if not FORMATS[target.format].floats:
        return _unsigned_storage(scan, plain, FORMATS[target.format].title), notes
    several = math.prod(target.header.shape) > math.prod(scan.stack) * math.prod(scan.header.shape[-2:])
    member = target.header.series
    if several and member and member.rescale is None and target.header.channels == 1:
        return _FLOAT32, notes  # The slices or volumes still to come are scaled differently.
    if FORMATS[target.format].rescale and target.header.channels == 1:
        if own.dtype == np.float16:
            return _FLOAT32, notes
        if own.table is None and np.ndim(own.slope) == np.ndim(own.intercept) == 0:
            return own, notes
    if several and own.scaled:  # A later volume's values might not fit the first one's type.
        return _FLOAT32, notes
    return _storable(plain, FORMATS[target.format].types, notes)


def _storable(plain: Storage, types: tuple[str, ...], notes: Notes) -> tuple[Storage, Notes]:
    """The narrowest of a format's types that loses nothing, or else float32."""
    if not types or plain.dtype.name in types:
        return plain, notes
    if wider := next((name for name in types if np.can_cast(plain.dtype, name)), None):
        return Storage(np.dtype(wider)), notes
    return _FLOAT32, (*notes, f"the format has no {plain.dtype.name}, so values are rounded to float32")


def _residual_storage(scan: Scan, target: Target) -> tuple[Storage, Notes]:
    """Floats where the format has them; else the input's type, with zero in the middle of its range."""
    own = scan.storage
    if target.encoding.picture or FORMATS[target.format].floats:
        return _FLOAT32, ()
    if not FORMATS[target.format].needs_own_source:
        own = Storage(np.dtype(np.uint8 if scan.eight_bit else np.uint16))
        if _unscaled_storage(scan).dtype.kind == "f":
            title = FORMATS[target.format].title
            raise FormatError(f"{title} cannot hold this residual's fractions; write TIFF, or use --picture")
    elif own.dtype.kind == "f":
        return Storage(own.dtype), ()
    elif own.table is not None and own.table.ndim == 2:  # Ultrasound's RGB has eight bits (PS3.3 C.8.5.6.1).
        own = Storage(np.dtype(np.uint8), slope=1.0 if scan.eight_bit else 257.0)
    elif own.table is not None:
        own = Storage(own.dtype, own.bits)
    elif scan.modality == "PT" and scan.header.format == "dicom":
        # PET may be signed, but may have no intercept (PS3.3 C.8.9.4).
        own = Storage(np.dtype(f"<i{own.dtype.itemsize}"), own.bits, own.slope)
    middle = 0 if target.encoding.noise_map else (sum(own.limits) + 1) // 2
    notes = (f"the residual's zero is stored as {middle}",) if middle else ()
    return Storage(own.dtype, own.bits, own.slope, -middle * own.slope), notes


def _noise_map_storage(scan: Scan, sigma: Array, target: Target) -> Storage | None:
    """Steps far finer than the image's, if the file can state a slope of its own.

    The slope is a power of ten, so that it is exact as text and most slices of a series share it.
    """
    takes_slope = getattr(FORMATS[target.format].load(), "takes_any_slope", None)
    if not takes_slope or not takes_slope(scan):
        return None
    whole = Storage(scan.storage.dtype)
    largest = float(np.max(sigma, initial=0, where=_valid_in(scan, sigma) & np.isfinite(sigma)))
    if target.header.parts > 1:
        largest = _MAP_HEADROOM * (largest or float(np.ptp(scan.pixels)))
    levels = min(whole.limits[1], _MAP_LEVELS)
    return replace(whole, slope=10.0 ** math.ceil(math.log10((largest or 1) / levels)))


def _rounding_notes(scan: Scan, sigma: Array, written: Array, encoding: Encoding) -> Notes:
    valid = _valid_in(scan, sigma)
    error, largest = (np.max(each, initial=0, where=valid) for each in (abs(written - sigma), sigma))
    name = "rank map" if encoding.rank_map else "noise map"
    note = f"the {name} is rounded to the steps that this file can hold; name a .nii.gz or .tif to keep it"
    return (note,) if error > _MAP_TOLERANCE * largest else ()


def _check_range(scan: Scan, pixels: Array, storage: Storage) -> None:
    """Refuse a result that overflowed, or that would on its way into the file."""
    valid = _valid_in(scan, pixels)
    largest = float(np.max([pixels.max(initial=0, where=valid), -pixels.min(initial=0, where=valid)]))
    if not math.isfinite(largest):
        raise FormatError("its values are too large to compute with; scale them down")
    if storage is _FLOAT32 and largest:
        limits = np.finfo(np.float32)
        if largest > float(limits.max) or (largest < float(limits.tiny) and pixels.dtype == np.float64):
            raise FormatError("its values are outside the range of float32, the type of this output")


def _valid_in(scan: Scan, pixels: Array) -> Any:
    return True if scan.valid is None else _with_channel_axis(scan.valid, pixels)


def as_picture(scan: Scan, pixels: Array, encoding: Encoding) -> tuple[Array, Notes]:
    """An 8-bit image for display: the middle image of a stack, windowed."""
    middle = tuple(length // 2 for length in scan.stack)
    image = magnitude_of(pixels[middle]) if scan.header.is_complex else pixels[middle]
    shown = image if scan.valid is None else image[scan.valid[middle]]
    low, high = _display_range(scan, shown, encoding)
    levels = np.clip((np.nan_to_num(image, nan=low) - low) / ((high - low) or 1), 0, 1) * 255
    picture = np.rint(255 - levels if scan.inverted else levels).astype(np.uint8)
    if picture.ndim == 3 and picture.shape[-1] != 3:
        picture = picture[..., 0]
    picture = display_turn(scan).apply(picture)
    images = math.prod(scan.header.shape[:-2])
    return picture, (f"the picture shows one of {images} images, from the middle",) if images > 1 else ()


def _display_range(scan: Scan, shown: Array, encoding: Encoding) -> tuple[float, float]:
    if encoding.noise_map:
        return 0, float(shown.max(initial=0)) or 1
    if encoding.residual:
        reach = _RESIDUAL_SPAN / 2 * float(shown.std()) if shown.size else 0
        return -(reach or 1), reach or 1
    if window := encoding.window or scan.window:
        return window[0] - window[1] / 2, window[0] + window[1] / 2
    if not shown.size or (scan.eight_bit and (scan.header.channels > 1 or shown.min() == shown.max())):
        return 0, 255
    return float(shown.min()), float(shown.max())


def _unscaled_storage(scan: Scan) -> Storage:
    """A type that holds the real values with no scaling."""
    own = scan.storage
    if own.table is not None:
        return Storage(own.table.dtype)
    if scan.eight_bit or not own.scaled:
        return Storage(own.dtype, None if own.scaled else own.bits)
    if own.dtype.kind != "f" and not np.any(own.slope % 1) and not np.any(own.intercept % 1):
        for dtype in (np.int16, np.uint16, np.int32):
            if _fits(scan.pixels, dtype):
                return Storage(np.dtype(dtype))
    return Storage(scan.pixels.dtype)


def _unsigned_storage(scan: Scan, plain: Storage, title: str) -> Storage:
    if plain.dtype == np.uint8 and scan.header.channels in (1, 3):
        return Storage(plain.dtype)
    if plain.dtype.kind != "f" and scan.header.channels in (1, 3) and _fits(scan.pixels, np.uint16):
        return Storage(np.dtype(np.uint16))
    raise FormatError(
        f"{title} holds only whole numbers from 0 to 65535, which these values are not; "
        "write TIFF to keep them, or use --picture for viewing"
    )


def _fits(pixels: Array, dtype: type[np.integer]) -> bool:
    return bool(np.iinfo(dtype).min <= pixels.min() and pixels.max() <= np.iinfo(dtype).max)


def quantised(scan: Scan, pixels: Array) -> Array:
    """The real values that `pixels` would have if written in the scan's own stored type."""
    return _quantise(scan, pixels, scan.storage)[1]


def _quantise(scan: Scan, pixels: Array, storage: Storage) -> tuple[Array, Array]:
    own = storage is scan.storage
    kept = None if scan.valid is None else ~scan.valid
    if own and not storage.reversible:
        kept = _with_unchanged(kept, scan, pixels)
    tinted = scan.tint is not None and bool(scan.tint.any())
    if scan.tint is not None:
        pixels = (np.rint(pixels) if tinted else pixels)[..., np.newaxis] + scan.tint
    if kept is not None and not own:
        source = scan.pixels if scan.tint is None else scan.storage.real(scan.stored)
        pixels = np.where(_with_channel_axis(kept, pixels), source, pixels)
    stored = storage.quantise(pixels, None if scan.valid is None else _with_channel_axis(scan.valid, pixels))
    if kept is not None and own:
        np.copyto(stored, scan.stored, where=_with_channel_axis(kept, stored))
    written = storage.real(stored)
    if scan.tint is not None:
        written = mean_intensity(written) if tinted else np.ascontiguousarray(written[..., 0])
    return stored, written


def _quantise_residual(scan: Scan, pixels: Array, storage: Storage) -> tuple[Array, Array]:
    if scan.valid is not None:
        pixels = np.where(_with_channel_axis(scan.valid, pixels), pixels, 0)
    stored = storage.quantise(pixels)
    written = storage.real(stored)
    return stored if scan.tint is None else np.repeat(stored[..., np.newaxis], 3, axis=-1), written


def _with_unchanged(kept: Array | None, scan: Scan, pixels: Array) -> Array:
    same = pixels == scan.pixels
    if scan.channel_axis is not None:
        same = same.all(axis=-1)
    return same if kept is None else same | kept


def _with_channel_axis(mask: Array, like: Array) -> Array:
    return mask if mask.ndim == like.ndim else mask[..., np.newaxis]
