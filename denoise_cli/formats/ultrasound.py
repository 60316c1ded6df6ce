"""Tell the tissue in an ultrasound picture from the coloured flow and the annotations drawn over it."""

from dataclasses import replace

import numpy as np

from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array

# Spread between channels, as a share of full scale, above which a pixel counts as coloured.
# Lower keeps more of the dim rim of flow; higher lets more of JPEG's colour noise pass as grey.
_COLOURED = 12 / 255


def keep_tissue(scan: Scan) -> Scan:
    """A grey scan in which only tissue is valid. A picture that is grey already comes back as it is."""
    if scan.channel_axis is None or scan.header.channels != 3 or scan.storage.dtype.kind != "u":
        return scan
    grey = brightness(scan.pixels)
    tint = scan.pixels - grey[..., np.newaxis]
    tissue = np.ptp(tint, axis=-1) <= _COLOURED * (255 if scan.eight_bit else 65535)
    valid = tissue if scan.valid is None else tissue & scan.valid
    notes = scan.notes if tissue.all() else (*scan.notes, "coloured flow and annotations left alone")
    return replace(scan, pixels=grey, channel_axis=None, tint=tint, valid=valid, notes=notes)


def brightness(colour: Array) -> Array:
    return np.rint((colour[..., 0] + colour[..., 1] + colour[..., 2]) / 3)
