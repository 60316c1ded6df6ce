"""Find the pixels of a plane or a volume that can hold noise."""

import numpy as np

from denoise_cli.engine.arrays import Floats, Mask
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.stages.mask.background2d import foreground_mask_2d
from denoise_cli.engine.stages.mask.background3d import foreground_mask_3d


def foreground_mask(plane: Floats, valid: Mask | None) -> Mask | None:
    """Narrow `valid`. None stands for all."""
    if plane.ndim == 2:
        return foreground_mask_2d(plane, valid)
    return foreground_mask_3d(fill_invalid(np.ascontiguousarray(plane, np.float32), valid), valid)
