"""Carry a mask of valid pixels over to coarser grids."""

import numpy as np

from denoise_cli.engine.data.image import Image, Mask


def at_resolution(valid: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A mask or a sigma map, sampled on a subband's grid."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new) for new, old in zip(shape, valid.shape, strict=True)
    )
    return valid[rows][:, columns]


def valid_coefficients(bands: Image, valid: Mask | None) -> Image:
    """Merge the last two axes, leaving out coefficients that stand on invalid pixels."""
    if valid is None:
        return bands.reshape(*bands.shape[:-2], -1)
    return bands[..., at_resolution(valid, bands.shape[-2:])]
