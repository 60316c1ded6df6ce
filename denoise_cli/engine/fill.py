"""Give invalid pixels values that do not bleed into their valid neighbours."""

import numpy as np

from denoise_cli.engine.frame import Image, Mask


def fill_invalid(pixels: Image, valid: Mask | None) -> Image:
    """Give each invalid pixel the value of the nearest valid one."""
    if valid is None:
        return pixels
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return np.ascontiguousarray(pixels[tuple(nearest)])
