"""Prepare an image or a volume for a method or an estimator."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.data.image import Mask, MaskedImage
from denoise_cli.engine.masking.background2d import foreground_mask_2d
from denoise_cli.engine.masking.background3d import foreground_mask_3d
from denoise_cli.engine.masking.inpaint import fill_invalid


def foreground_mask(plane: NDArray[np.floating], valid: Mask | None) -> Mask | None:
    """Narrow `valid` to the pixels that can hold noise. None stands for all."""
    if plane.ndim == 2:
        return foreground_mask_2d(plane, valid)
    return foreground_mask_3d(fill_invalid(np.ascontiguousarray(plane, np.float32), valid), valid)


def masked_image(
    plane: NDArray[np.floating], valid: Mask | None, spacing: tuple[float, ...] | None, modality: str | None
) -> MaskedImage:
    return MaskedImage(fill_invalid(np.ascontiguousarray(plane, np.float32), valid), valid, spacing, modality)
