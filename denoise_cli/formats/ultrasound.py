"""Tell the tissue in an ultrasound picture from the coloured flow and the annotations drawn over it."""

from dataclasses import replace

import numpy as np

from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array

# The constants are grey levels out of 255.
# Spread between channels above which a pixel counts as coloured. Lower keeps more of the dim rim of flow;
# higher lets more of JPEG's colour noise pass as grey.
_COLOURED = 12
# Darker pixels are background, and say nothing about the tissue's colour.
_LIT = 32
# Flow never covers so much that less than this share of the lit pixels is grey: the tissue is then tinted.
_LEAST_GREY = 0.25
# A tint is a function of brightness. If fewer lit pixels follow one, the picture is simply in colour.
_LEAST_TINTED = 0.6
# Echoes are blurred by the beam, so a step this steep between neighbours was drawn. Lower finds dimmer
# text, but takes bright speckle too.
_DRAWN_STEP = 100
# It must also be this many times the upper quartile of the other steps, which spares noise without blur.
_DRAWN_RATIO = 6
_FLOW = "coloured flow and annotations"


def keep_tissue(scan: Scan) -> Scan:
    """A scan in which only tissue is valid, and which is grey unless the tissue itself is tinted."""
    if scan.storage.dtype.kind != "u" or scan.storage.scaled:
        return scan
    table = scan.storage.table
    level = (scan.storage.limits[1] if table is None else np.iinfo(table.dtype).max) / 255
    if scan.channel_axis is None:
        return (
            _leave_alone(scan, _drawn(scan.pixels, level), "annotations") if scan.modality == "US" else scan
        )
    if scan.header.channels != 3:
        return scan
    grey = brightness(scan.pixels)
    tint = scan.pixels - grey[..., np.newaxis]
    lit = grey > _LIT * level if scan.valid is None else (grey > _LIT * level) & scan.valid
    coloured = _spread(tint) > _COLOURED * level
    if np.count_nonzero(lit & ~coloured) < _LEAST_GREY * np.count_nonzero(lit):
        unusual = _spread(tint - _usual_tint(grey / level, tint)) > _COLOURED * level
        if np.count_nonzero(lit & ~unusual) >= _LEAST_TINTED * np.count_nonzero(lit):
            return _leave_alone(scan, unusual | _drawn(grey, level), _FLOW)
        if scan.modality != "US":
            return scan
    scan = replace(scan, pixels=grey, channel_axis=None, tint=tint)
    return _leave_alone(scan, coloured | _drawn(grey, level), _FLOW)


def brightness(colour: Array) -> Array:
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


def _drawn(grey: Array, level: float) -> Array:
    """Text, lines and markers, with the pixel of blending around them."""
    down, across = np.abs(np.diff(grey, axis=-2)), np.abs(np.diff(grey, axis=-1))
    first = down[(0,) * (grey.ndim - 2)]
    gentle = first[(first > 0) & (first < _DRAWN_STEP * level)]
    steep = max(_DRAWN_STEP * level, _DRAWN_RATIO * np.percentile(gentle, 75) if gentle.size else 0)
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


def _leave_alone(scan: Scan, kept: Array, what: str) -> Scan:
    if not kept.any():
        return scan
    valid = ~kept if scan.valid is None else scan.valid & ~kept
    return replace(scan, valid=valid, notes=(*scan.notes, f"{what} left alone"))
