"""Choose an output's stored type, and quantise results to it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.output.real_values import magnitude
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage
from denoise_cli.formats.ultrasound import mean_intensity

Notes = tuple[str, ...]
_FLOAT32 = Storage(np.dtype(np.float32))
_OUTSIDE_FLOAT32 = "its values are outside the range of float32, the type of this output"
_MAP_LEVELS = 2**16 - 1  # The most steps that a noise map is given.
_MAP_HEADROOM = 8  # Later volumes of a file may be this many times as noisy as its first.
_MAP_TOLERANCE = 0.01  # Rounding is noted if it changes a noise map by more than this fraction of its peak.


class Quantised(NamedTuple):
    """`written` holds the real values of `stored`. `scan` is what the file's writer is told of."""

    scan: Scan
    stored: Array
    storage: Storage
    written: Array


class Quantiser:
    """Turns the results for one output into stored values, part by part or `by_boxes`.

    With `by_volume`, the type is the one that the file would get if it came one volume at a time.
    """

    def __init__(self, target: Target, *, by_boxes: bool = False, by_volume: bool = False) -> None:
        self.notes: Notes = ()
        self._target, self._by_boxes, self._by_volume = target, by_boxes, by_volume or by_boxes
        self._map_storage: Storage | None = None  # A noise map has one slope, which its first part decides.
        self._chosen: tuple[Storage | None, Notes] | None = None  # For all boxes; None is the image's own.
        self._largest = 0.0  # Of the float64 values that become float32.
        self._map_error = self._map_peak = 0.0

    def quantise(self, scan: Scan, pixels: Array) -> Quantised:
        if pixels.shape != scan.pixels.shape:
            raise FormatError(f"the result has shape {pixels.shape}, but the image has {scan.pixels.shape}")
        encoding = self._target.encoding
        if scan.header.is_complex and encoding.noise_map:
            real = self.quantise(magnitude(scan), pixels[..., 0])
            return real._replace(written=np.stack([real.written] * 2, axis=-1))
        storage, notes = self._storage(scan)
        # A map whose slope follows from its largest value is gathered, and a `Writer` then chooses it.
        if encoding.noise_map and storage.dtype.kind != "f" and not self._by_boxes:
            self._map_storage = self._map_storage or _noise_map_storage(scan, pixels, self._target)
            storage = self._map_storage or storage
        self._check_range(scan, pixels, storage)
        stored, written = (_quantise_residual if encoding.residual else _quantise)(scan, pixels, storage)
        if encoding.noise_map:
            valid = _valid_in(scan, pixels)
            self._map_error = max(self._map_error, np.max(abs(written - pixels), initial=0, where=valid))
            self._map_peak = max(self._map_peak, np.max(pixels, initial=0, where=valid))
        self._note(notes)
        if not self._by_boxes:
            self.finish()
        return Quantised(scan, stored, storage, written)

    def finish(self) -> None:
        """Judge what can only be judged of a whole image or volume. Call it after the last box."""
        if 0 < self._largest < float(np.finfo(np.float32).tiny):
            raise FormatError(_OUTSIDE_FLOAT32)
        if self._map_error > _MAP_TOLERANCE * self._map_peak:
            name = "rank map" if self._target.encoding.rank_map else "noise map"
            advice = "name a .nii.gz or .tif to keep it"
            self._note((f"the {name} is rounded to the steps that this file can hold; {advice}",))
        self._largest = self._map_error = self._map_peak = 0.0

    def _note(self, notes: Notes) -> None:
        self.notes = tuple(dict.fromkeys(self.notes + notes))

    def _storage(self, scan: Scan) -> tuple[Storage, Notes]:
        """A box gets what its image would: that in memory, or as the survey of its file describes it."""
        if self._chosen and scan.whole:
            return self._chosen[0] or scan.storage, self._chosen[1]
        image, header = scan.whole or scan, self._target.header
        if self._target.encoding.residual:
            storage, notes = _residual_storage(image, self._target)
            if scan.whole and np.ndim(storage.slope):  # It must be that of the box's own frames.
                return _residual_storage(scan, self._target)
        else:
            size = math.prod(image.stack) * math.prod(image.header.shape[-2:])
            several = header.parts > 1 if self._by_volume else math.prod(header.shape) > size
            storage, notes = _output_storage(image, self._target, several)
        self._chosen = None if storage is image.storage else storage, notes
        return self._chosen[0] or scan.storage, notes

    def _check_range(self, scan: Scan, pixels: Array, storage: Storage) -> None:
        """Refuse a result that overflowed, or that would on its way into the file."""
        if pixels.dtype != np.float64 and np.isfinite(pixels).all():
            return
        valid = _valid_in(scan, pixels)
        largest = float(np.max([pixels.max(initial=0, where=valid), -pixels.min(initial=0, where=valid)]))
        if not math.isfinite(largest):
            raise FormatError("its values are too large to compute with; scale them down")
        if storage is _FLOAT32 and pixels.dtype == np.float64:
            if largest > float(np.finfo(np.float32).max):
                raise FormatError(_OUTSIDE_FLOAT32)
            self._largest = max(self._largest, largest)


def _output_storage(scan: Scan, target: Target, several: bool) -> tuple[Storage, Notes]:
    """The input's own storage if the output can hold it, else the simplest that keeps the real values.

    `several` says that the scan is only one of the parts that go into the output.
    """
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


def _valid_in(scan: Scan, pixels: Array) -> Any:
    return True if scan.valid is None else _with_channel_axis(scan.valid, pixels)


def _unscaled_storage(scan: Scan) -> Storage:
    """A type that holds the real values with no scaling."""
    own = scan.storage
    if own.table is not None:
        return Storage(own.table.dtype)
    if scan.eight_bit or not own.scaled:
        return Storage(own.dtype, None if own.scaled else own.bits)
    if own.dtype.kind != "f" and not np.any(own.slope % 1) and not np.any(own.intercept % 1):
        for dtype in (np.int16, np.uint16, np.int32):
            if _fits(scan, dtype):
                return Storage(np.dtype(dtype))
    return Storage(scan.pixels.dtype)


def _unsigned_storage(scan: Scan, plain: Storage, title: str) -> Storage:
    if plain.dtype == np.uint8 and scan.header.channels in (1, 3):
        return Storage(plain.dtype)
    if plain.dtype.kind != "f" and scan.header.channels in (1, 3) and _fits(scan, np.uint16):
        return Storage(np.dtype(np.uint16))
    raise FormatError(
        f"{title} holds only whole numbers from 0 to 65535, which these values are not; "
        "write TIFF to keep them, or use --picture for viewing"
    )


def _fits(scan: Scan, dtype: type[np.integer]) -> bool:
    survey = scan.storage.survey
    low, high = survey.extent if survey and survey.extent else (scan.pixels.min(), scan.pixels.max())
    return bool(np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max)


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
