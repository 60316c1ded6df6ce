"""Separate B-mode tissue from the colour Doppler overlay and burned-in annotations."""

from dataclasses import replace

import numpy as np

from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array

# The constants are grey levels out of 255.
# Spread between channels above which a pixel counts as coloured. Lower keeps more of the dim rim of flow;
# higher lets more of JPEG's colour noise pass as grey.
_COLOURED = 12
# Darker pixels are background, and are left out when the tissue's colour is judged.
_FOREGROUND = 32
# If a smaller fraction of the foreground is grey, the tissue itself is tinted; flow never covers that much.
_LEAST_GREY = 0.25
# A tint is a function of brightness. If less of the foreground follows one, it is a colour picture.
_LEAST_TINTED = 0.6
# Echoes are blurred by the beam, so a step this large between neighbours is an annotation. Lower finds
# dimmer text, but takes bright speckle too.
_ANNOTATION_STEP = 100
# It must also be this many times the upper quartile of the other steps, so that white noise is not taken.
_ANNOTATION_RATIO = 6
_FLOW = "coloured flow and annotations"


def keep_tissue(scan: Scan) -> Scan:
    """A scan in which only tissue is valid, and which is grey unless the tissue itself is tinted."""
    if scan.storage.dtype.kind != "u" or scan.storage.scaled:
        return scan
    table = scan.storage.table
    level = (scan.storage.limits[1] if table is None else np.iinfo(table.dtype).max) / 255
    if scan.channel_axis is None:
        is_screen = scan.modality == "US" or FORMATS[scan.header.format].video
        return _exclude(scan, _annotations(scan.pixels, level), "annotations") if is_screen else scan
    if scan.header.channels != 3:
        return scan
    grey = mean_intensity(scan.pixels)
    tint = scan.pixels - grey[..., np.newaxis]
    foreground = (
        grey > _FOREGROUND * level if scan.valid is None else (grey > _FOREGROUND * level) & scan.valid
    )
    coloured = _spread(tint) > _COLOURED * level
    if np.count_nonzero(foreground & ~coloured) < _LEAST_GREY * np.count_nonzero(foreground):
        unusual = _spread(tint - _usual_tint(grey / level, tint)) > _COLOURED * level
        if np.count_nonzero(foreground & ~unusual) >= _LEAST_TINTED * np.count_nonzero(foreground):
            return _exclude(scan, unusual | _annotations(grey, level), _FLOW)
        if scan.modality != "US":
            return scan
    scan = replace(scan, pixels=grey, channel_axis=None, tint=tint)
    return _exclude(scan, coloured | _annotations(grey, level), _FLOW)


def mean_intensity(colour: Array) -> Array:
    return np.rint((colour[..., 0] + colour[..., 1] + colour[..., 2]) / 3)


def _spread(colour: Array) -> Array:
    red, green, blue = np.moveaxis(colour, -1, 0)
    return np.maximum(np.maximum(red, green), blue) - np.minimum(np.minimum(red, green), blue)


def _usual_tint(grey: Array, tint: Array) -> Array:
    """For each pixel, the median tint of those as bright as it in the first frame."""
    frame = (0,) * (grey.ndim - 2)
    bands = np.rint(grey[frame] / 4)
    found = np.unique(bands)
    medians = np.array([np.median(tint[frame][bands == band], axis=0) for band in found])
    curve = np.stack([np.interp(range(256), 4 * found, channel) for channel in medians.T], axis=-1)
    return curve.astype(np.float32)[grey.astype(np.uint8)]


def _annotations(grey: Array, level: float) -> Array:
    """Text, lines and markers, dilated by one pixel to cover their anti-aliasing."""
    down, across = np.abs(np.diff(grey, axis=-2)), np.abs(np.diff(grey, axis=-1))
    first = down[(0,) * (grey.ndim - 2)]
    gentle = first[(first > 0) & (first < _ANNOTATION_STEP * level)]
    steep = max(_ANNOTATION_STEP * level, _ANNOTATION_RATIO * np.percentile(gentle, 75) if gentle.size else 0)
    edges = np.zeros(grey.shape, bool)
    edges[..., 1:, :] = down >= steep
    edges[..., :-1, :] |= down >= steep
    edges[..., 1:] |= across >= steep
    edges[..., :-1] |= across >= steep
    for view in (edges, edges.swapaxes(-1, -2)):
        before = view.copy()
        view[..., 1:] |= before[..., :-1]
        view[..., :-1] |= before[..., 1:]
    return edges


def _exclude(scan: Scan, kept: Array, what: str) -> Scan:
    if not kept.any():
        return scan
    valid = ~kept if scan.valid is None else scan.valid & ~kept
    return replace(scan, valid=valid, notes=(*scan.notes, f"{what} left alone"))
