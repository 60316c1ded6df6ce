"""Read an input with the files that are paired with it."""

import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import PARTNERS, FileResult, InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import FAILED, SKIPPED
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.system.paths import content_digest, stat_signature
from denoise_cli.batch.worker.align import aligned, naming_partner, other_shape
from denoise_cli.batch.worker.phase_scale import phase_scale
from denoise_cli.engine.arrays import Mask
from denoise_cli.engine.catalog import Role
from denoise_cli.engine.image import Image
from denoise_cli.engine.stages.mask.extremes import WIDE_ENDS, without_marks
from denoise_cli.formats import Array, Header, NotAnImage, Scan, read, read_parts
from denoise_cli.formats.stated_axes import leading

T = TypeVar("T")

ULTRASOUND_METHOD = "pixon-diffusion"  # For this method, the colour in any picture is taken as Doppler flow.


class Sample(NamedTuple):
    """One image or volume of an input, with what is needed to denoise and score it."""

    source: InputFile
    scan: Scan
    mask: Mask | None  # The pixels to change.
    reference: Array  # The input's own pixels if no reference was given.
    metric_mask: Mask | None  # The pixels to score.
    eight_bit: bool
    extent: tuple[float, float] | None = None  # The range of the reference over all of a file, if known.
    adjacent: tuple[Image, ...] = ()  # This and the next two are as in `Image`.
    earlier: int = 0
    along: Role = "space"
    sigma_map: Array | None = None
    phase: Array | None = None  # In radians.

    def image(self) -> Image:
        """As the engine takes it."""
        mask = None if self.mask is self.scan.valid else self.mask
        return image_of(
            self.scan, mask=mask, adjacent=self.adjacent, earlier=self.earlier, along=self.along,
            sigma_map=self.sigma_map, phase=self.phase,
        )  # fmt: skip

    def emptied(self) -> "Sample":
        """With its header and the shape of its pixels, and nothing that takes memory."""
        nothing = np.broadcast_to(np.zeros((), self.scan.pixels.dtype), self.scan.pixels.shape)
        scan = Scan(
            self.scan.header, nothing, None, self.scan.channel_axis, self.eight_bit, nothing,
            self.scan.storage, quantity=self.scan.quantity,
        )  # fmt: skip
        return Sample(self.source, scan, None, nothing, None, self.eight_bit)


def image_of(scan: Scan, **more: Any) -> Image:
    return Image.of(
        scan.pixels, scan.header.axes, channel_axis=scan.channel_axis, valid=scan.valid, spacing=scan.spacing,
        modality=scan.modality, quantity=scan.quantity, **more,
    )  # fmt: skip


def error_result(
    options: ProcessingOptions, source: InputFile, error: Exception, method: str = ""
) -> FileResult:
    if isinstance(error, NotAnImage) and options.may_skip(source):
        return options.result(source, SKIPPED, cause(error), method)
    result = options.result(source, FAILED, cause(error), method)
    return result._replace(traceback="".join(traceback.format_exception(error)))


def load_samples(options: ProcessingOptions, source: InputFile, method: str = "") -> Iterator[Sample]:
    """One sample for each volume of a 4-D file; else one in all."""
    path, ultrasound = options.locate(source.path), (method or options.command) == ULTRASOUND_METHOD
    scans = read_parts(
        path,
        limit=_limit(options),
        ultrasound=ultrasound,
        axes=options.file_axes,
        radiometric=options.radiometric,
    )
    return with_partners(options, source, scans)


def first_sample(options: ProcessingOptions, source: InputFile, method: str = "") -> Sample:
    return next(load_samples(options, source, method))


def input_digest(options: ProcessingOptions, source: InputFile) -> str:
    """Taken before the files are read, so that a change during the work shows at the next run."""
    with suppress(OSError):  # Reading will say what is wrong.
        return content_digest(map(options.locate, source.files())) if source.outputs else ""
    return ""


def with_partners(options: ProcessingOptions, source: InputFile, scans: Iterable[Scan]) -> Iterator[Sample]:
    """Give each scan its part of each file that is paired with it."""
    partners: dict[str, Iterator[Scan]] = {}
    for scan in scans:
        scan = without_type_marks(options, scan)
        partners = partners or {
            role: _partner_parts(role.replace("_", " "), options.locate(path), scan.header, _limit(options))
            for role in PARTNERS
            if (path := getattr(source, role))
        }
        found = {
            role: aligned(
                next(parts),
                scan,
                role.replace("_", " "),
                any_slice=serves_all_slices(options, role, scan.header),
            )
            for role, parts in partners.items()
        }
        sample = paired(options, source, scan, found)
        del found  # As float32 a mask is as large as the image.
        yield sample
        del sample


def serves_all_slices(options: ProcessingOptions, role: str, header: Header) -> bool:
    """Whether one plane of this partner does, as it does unless each slice has a file of its own."""
    return role in ("mask", "sigma_map") and (role not in options.partner_folders or header.spatial_ndim == 3)


def paired(options: ProcessingOptions, source: InputFile, scan: Scan, partners: Mapping[str, Scan]) -> Sample:
    """The `partners` have been aligned with the scan."""
    if notes := [note for partner in partners.values() for note in partner.notes]:
        scan = replace(scan, notes=(*scan.notes, *notes))
    reference, mask = partners.get("reference"), _mask_pixels(scan, partners.get("mask"))
    pixels, valid = _reference_pixels(reference, scan) if reference else (scan.pixels, None)
    sample = Sample(source, scan, mask, pixels, intersect(mask, valid), (reference or scan).eight_bit)
    if deviations := partners.get("sigma_map"):
        sample = sample._replace(sigma_map=_deviations(deviations, scan))
    if phase := partners.get("phase"):
        if scan.channel_axis is not None:
            raise InputError("a phase needs a grey magnitude, and this is not one; leave out --phase")
        angles = _over(scan, phase, phase.pixels, "phase", repeats=False)
        with naming_partner("phase", phase.header.path):
            sample = sample._replace(phase=angles * np.float32(phase_scale(phase.header, _limit(options))))
    return sample


def _deviations(sigma_map: Scan, scan: Scan) -> Array:
    values = np.where(np.isfinite(sigma_map.pixels), sigma_map.pixels, 0).astype(np.float32)
    if sigma_map.channel_axis is not None:
        values = np.sqrt(np.square(values).mean(axis=-1))
    values *= True if sigma_map.valid is None else sigma_map.valid
    if values.min() < 0:
        raise InputError(
            f"its sigma map {sigma_map.header.path.name} has negative values; give a --noise-map"
        )
    return _over(scan, sigma_map, values, "sigma map")


def _over(scan: Scan, partner: Scan, values: Array, role: str, *, repeats: bool = True) -> Array:
    """A partner's values in the scan's shape. If it `repeats`, it may leave out leading axes."""
    shape = spatial_shape(scan)
    if _squeezed(values.shape) == _squeezed(shape):
        return values.reshape(shape)
    if not repeats or values.shape != shape[-values.ndim :]:
        raise other_shape(role, partner.header, scan.header)
    return np.broadcast_to(values, shape)


def put_back(first: T, rest: Iterator[T]) -> Iterator[T]:
    """Unlike `itertools.chain`, this drops its reference to `first`, which may be a large volume."""
    yield first
    del first
    yield from rest


def without_type_marks(options: ProcessingOptions, scan: Scan) -> Scan:
    """The engine finds marks too, but cannot see through a slope and an intercept, and does not score."""
    if any(settings.despike for settings in options.settings.values()):
        return scan  # A spike that saturates the detector is to be replaced like any other.
    storage, valid = scan.storage, scan.valid
    ends = WIDE_ENDS if storage.dtype.kind == "f" else [end for end in storage.limits if abs(end) > 255]
    if storage.table is None and ends and scan.stored.shape == scan.pixels.shape:
        for channel in [scan.stored] if scan.channel_axis is None else np.moveaxis(scan.stored, -1, 0):
            valid = without_marks(channel, valid, ends)
    if valid is scan.valid:
        return scan
    return replace(scan, valid=valid, notes=(*scan.notes, "pixels at the type's extreme are left alone"))


def _limit(options: ProcessingOptions) -> int:
    return options.max_pixels or formats.MAX_PIXELS


def _partner_parts(role: str, path: Path, header: Header, limit: int) -> Iterator[Scan]:
    """A partner for each part of an input. One mask or sigma map may serve every volume of a series."""
    labels = role == "mask"
    with naming_partner(role, path):
        if header.is_slice and formats.can_hold_series(path.name):
            files = filter(None, (path, formats.other_half(path)))
            yield _read_once(path, limit, labels, *(stat_signature(str(f), f.stat()) for f in files))
            return
        how = partner_reading(role, path, header, limit)
        if header.parts == 1:
            yield read(path, **how)
            return
        own = formats.probe(path, **how)
        if own.parts == header.parts:
            yield from read_parts(path, **how)
        elif own.shape == header.shape:
            whole = read(path, **how)
            for index in np.ndindex(header.shape[:-3]):
                valid = None if whole.valid is None else whole.valid[index]
                yield replace(whole, pixels=whole.pixels[index], valid=valid)
        elif role in ("mask", "sigma map") and own.parts == 1:
            yield from repeat(read(path, **how))
        else:
            raise other_shape(role, own, header)


def partner_reading(role: str, path: Path, header: Header, limit: int) -> dict[str, Any]:
    """The arguments with which a partner of this image is read."""
    how: dict[str, Any] = {"limit": limit, "labels": role == "mask"}
    how["radiometric"] = role != "mask" and header.format == "jpeg" and header.modality is not None
    if header.stated_axes and len(formats.probe(path, **how).shape) == len(header.shape):
        how["axes"] = leading(header.stated_axes) + "YX"
    return how


@lru_cache(maxsize=2)
def _read_once(path: Path, limit: int, labels: bool, *signatures: str) -> Scan:
    """The volume in which each slice of a series finds its reference, or its mask."""
    return read(path, limit=limit, labels=labels)


def _reference_pixels(reference: Scan, scan: Scan) -> tuple[Array, Mask | None]:
    """The reference's pixels and valid mask, shaped like the scan's."""
    shape = spatial_shape(scan)
    if _squeezed(spatial_shape(reference)) != _squeezed(shape):
        raise other_shape("reference", reference.header, scan.header)
    pixels = reference.pixels
    if (reference.channel_axis is None) != (scan.channel_axis is None) and (
        reference.header.channels != scan.header.channels or reference.channel_axis is not None
    ):
        raise InputError(f"only one of it and its reference {reference.header.path.name} is in colour")
    if reference.channel_axis is None and scan.channel_axis is not None:  # Grey, stored as colour.
        pixels = np.repeat(pixels[..., np.newaxis], scan.pixels.shape[-1], axis=-1)
    if pixels.size != scan.pixels.size:
        raise InputError(f"its reference {reference.header.path.name} has another number of channels")
    valid = None if reference.valid is None else reference.valid.reshape(shape)
    return pixels.reshape(scan.pixels.shape), valid


def _mask_pixels(scan: Scan, mask: Scan | None) -> Mask | None:
    """The valid pixels that the mask, if any, leaves in."""
    if mask is None:
        return scan.valid
    chosen = np.nan_to_num(mask.pixels) != 0
    if mask.channel_axis is not None:
        chosen = chosen.any(axis=-1)
    return intersect(_over(scan, mask, chosen, "mask"), scan.valid)


def intersect(first: Mask | None, second: Mask | None) -> Mask | None:
    return first if second is None else second if first is None else first & second


def spatial_shape(scan: Scan) -> tuple[int, ...]:
    return scan.pixels.shape if scan.channel_axis is None else scan.pixels.shape[:-1]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape[:-2] if length > 1) + shape[-2:]
