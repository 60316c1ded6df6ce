"""Describe differences of values, to which the source's intercept and value mappings do not apply."""

import numpy as np

from denoise_cli.formats.dicom.dataset import DataSet
from denoise_cli.formats.dicom.derivation import FRAME_TYPES, edit_frames, edit_groups
from denoise_cli.formats.dicom.dictionary import (
    ENHANCED_PET,
    GREY_BYTE_CAPTURE,
    PARAMETRIC_MAP,
    TAGS,
)
from denoise_cli.formats.dicom.frames import Frames
from denoise_cli.formats.dicom.pixels import bits_allocated, photometric
from denoise_cli.formats.dicom.reading import DicomMetadata
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage

# The width of a residual's display window, in standard deviations.
_WINDOW = 6
_PALETTE_TAGS = range(0x0028_1100, 0x0028_1300)
_PADDING = [
    f"{kind}PixelPadding{end}" for kind in ("", "Float", "DoubleFloat") for end in ("Value", "RangeLimit")
]
# Images whose Rescale Intercept must be 0 (PS3.3 C.8.11.3, C.7.6.16.2.9b, A.8.3.4).
_NO_INTERCEPT_MODALITIES = ("DX", "MG", "IO", "PX")
_NO_INTERCEPT = (PARAMETRIC_MAP, GREY_BYTE_CAPTURE)
_NEEDS_MAPPING = (PARAMETRIC_MAP, ENHANCED_PET)
_MAPPING = "RealWorldValueMappingSequence"
_TRANSFORMATION = "PixelValueTransformationSequence"
_SHARED = "SharedFunctionalGroupsSequence"
# Readers apply a slope to these even where the source has none. Philips gives one to all its MR images.
_RESCALED_MODALITIES = ("CT", "MR", "PT", "NM", "CR", "RTIMAGE", "OT")


def takes_any_slope(scan: Scan) -> bool:
    """Whether the image's class lets Rescale Slope be chosen freely, and its readers apply it."""
    source: DicomMetadata = scan.metadata
    data = source.file.data
    if scan.storage.dtype.kind == "f" or scan.header.channels > 1 or bits_allocated(data) == 1:
        return False
    if _is_plain(data):
        return False
    stated = "RescaleIntercept" in Frames(data).group(_TRANSFORMATION)
    return stated or data.text("Modality") in _RESCALED_MODALITIES


def _is_plain(data: DataSet) -> bool:
    return data.text("SOPClassUID") in _NO_INTERCEPT or data.text("Modality") in _NO_INTERCEPT_MODALITIES


def set_slope(data: DataSet, slope: float) -> None:
    """Give every frame this Rescale Slope, and adjust the other factors that apply to stored values."""
    shared = data.item(_SHARED)
    usual = (shared.item(_TRANSFORMATION) if _TRANSFORMATION in shared else data).number("RescaleSlope") or 1

    def rescale(item: DataSet) -> None:
        item.set("RescaleSlope", f"{slope:g}")
        item.set("RescaleIntercept", "0")
        if not item.text("RescaleType") and data.text("Modality") not in ("CT", "PT"):
            item.set("RescaleType", "US")

    def adjust(holder: DataSet) -> None:
        ratio = slope / (holder.item(_TRANSFORMATION).number("RescaleSlope") or usual)
        mappings = [item.copy() for item in holder.items(_MAPPING)]
        for item in mappings:
            if (factor := item.number("RealWorldValueSlope")) is not None:
                item.set("RealWorldValueSlope", np.float64(factor * ratio).tobytes())
        if mappings:
            holder.set(_MAPPING, mappings)
        # dcm2niix divides stored values by Philips' scale slope, in place of applying Rescale Slope.
        private = [item.copy() for item in holder.items("PhilipsFrameSequence")]
        for item in (holder, *private):
            if factor := item.number("PhilipsScaleSlope"):
                item.set("PhilipsScaleSlope", np.float32(factor / ratio).tobytes())
            if item is not holder and "RescaleSlope" in item:
                rescale(item)
        if private:
            holder.set("PhilipsFrameSequence", private)

    grouped = Frames(data).group(_TRANSFORMATION) is not data
    adjust(data)
    edit_frames(data, adjust)
    edit_groups(data, _TRANSFORMATION, rescale)
    if _SHARED in data and not grouped:
        group = data.item(_SHARED).copy()
        rescale(transformation := group.new_item())
        group.set(_TRANSFORMATION, [transformation])
        data.set(_SHARED, [group])
    if "RescaleSlope" in data or (_SHARED not in data and not grouped):
        rescale(data)


def describe_residual(data: DataSet, stored: Array, storage: Storage, noise_map: bool) -> None:
    """Window the values around zero. Where the file may have an intercept, real values are the residual's."""
    is_float, sop_class = storage.dtype.kind == "f", data.text("SOPClassUID")
    middle = 0 if noise_map or is_float else (sum(storage.limits) + 1) // 2
    plain = _is_plain(data)
    mapped = sop_class in _NEEDS_MAPPING or data.text("MultienergyCTAcquisition") == "YES"
    slopes = []

    def rescale(item: DataSet) -> None:
        if "RescaleIntercept" in item:
            slopes.append(1 if is_float else item.number("RescaleSlope") or 1)
            item.set("RescaleSlope", item.text("RescaleSlope") if slopes[-1] != 1 else "1")
            item.set("RescaleIntercept", "0" if plain else f"{-middle * slopes[-1]:.9g}")

    def window(item: DataSet) -> None:
        slope = slopes[0] if slopes else 1
        width = abs(slope) * (float(stored.max()) if noise_map else _WINDOW * float(stored.std()))
        centre = width / 2 if noise_map else 0 if slopes and not plain else middle * slope
        item.remove("VOILUTSequence", "VOILUTFunction", "WindowCenterWidthExplanation")
        item.set("WindowCenter", f"{centre:.10g}")
        item.set("WindowWidth", f"{max(width, 1):.6g}")

    def mappings(holder: DataSet) -> None:
        linear = [item for item in holder.items(_MAPPING) if mapped and "RealWorldValueSlope" in item]
        holder.remove(_MAPPING)
        if linear:
            holder.set(_MAPPING, [_remapped(item, storage, middle) for item in linear])

    data.remove("ModalityLUTSequence", *_PADDING)
    mappings(data)
    edit_frames(data, mappings)
    rescale(data)
    edit_groups(data, _TRANSFORMATION, rescale)
    edit_groups(data, "FrameVOILUTSequence", window)
    _remove_palette(data)
    windowed = _SHARED not in data and photometric(data).startswith("MONOCHROME")
    if windowed and data.text("PresentationIntentType") != "FOR PROCESSING":  # That may have no window.
        window(data)


def _remapped(source: DataSet, storage: Storage, middle: int) -> DataSet:
    """Where the standard requires a mapping: one with the source's slope and units, which keeps zero."""
    item = source.copy()
    item.set("RealWorldValueIntercept", np.float64(-middle * item.number("RealWorldValueSlope", 1)).tobytes())
    is_float = storage.dtype.kind == "f"
    limits = (np.finfo(storage.dtype).min, np.finfo(storage.dtype).max) if is_float else storage.limits
    for end, limit in zip(("First", "Last"), limits, strict=True):
        keyword = f"RealWorldValue{end}ValueMapped"
        item.remove(keyword, f"DoubleFloat{keyword}")
        if is_float or storage.dtype.itemsize > 2:
            item.set(f"DoubleFloat{keyword}", np.float64(limit).tobytes())
        else:
            vr = "SS" if storage.dtype.kind == "i" else "US"
            item.elements[TAGS[keyword]] = vr, (int(limit) % 2**16).to_bytes(2, "little")
    return item


def _remove_palette(data: DataSet) -> None:
    """Also the supplemental one that colours the upper values of a grey image (PS3.3 C.8.16.2.1.1)."""
    data.elements = {tag: element for tag, element in data.elements.items() if tag not in _PALETTE_TAGS}

    def grey(item: DataSet) -> None:
        if item.text("PixelPresentation") in ("COLOR", "MIXED", "COLOR_RANGE"):
            item.set("PixelPresentation", "MONOCHROME")

    if data.text("PixelPresentation") not in ("", "MONOCHROME", "TRUE_COLOR"):
        grey(data)
        for sequence in FRAME_TYPES:
            edit_groups(data, sequence, grey)
