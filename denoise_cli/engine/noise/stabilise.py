"""Transforms that make signal-dependent noise even, and their inverses."""

import numpy as np

from denoise_cli.engine.frame import Image, Mask


def anscombe(counts: Image) -> Image:
    """Poisson counts to values whose noise has a deviation near 1."""
    return 2 * np.sqrt(np.maximum(counts, 0) + np.float32(3 / 8))


def inverse_anscombe(stable: Image) -> Image:
    return stable * stable / 4 - np.float32(3 / 8)


def logarithm(image: Image, valid: Mask | None = None) -> Image:
    """Multiplicative noise to additive. Values near or under zero are floored at a share of the mean."""
    floor = _LOG_FLOOR * float(np.mean(abs(image if valid is None else image[valid])))
    return np.log(np.maximum(image, np.float32(max(floor, 1e-30))))


# A lower floor follows darker regions; a higher one keeps zeros from looking like edges.
_LOG_FLOOR = 0.01
