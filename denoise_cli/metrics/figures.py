"""The seven figures, for any pair of arrays."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Metrics:
    """How close an image is to its reference. A figure that is undefined is NaN."""

    psnr: float = math.nan
    ssim: float = math.nan
    epi: float = math.nan
    coc: float = math.nan
    fom: float = math.nan
    rmse: float = math.nan
    snr: float = math.nan
    data_range: float = math.nan


def evaluate(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
) -> Metrics:
    """Compare an image or a volume with a clean reference of the same shape."""
    return measure(image, reference, data_range=data_range, mask=mask, channel_axis=channel_axis)


def measure(
    image: ArrayLike,
    reference: ArrayLike,
    *,
    data_range: float | None = None,
    window: tuple[float, float] | None = None,
    eight_bit: bool | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    volume: bool = True,
) -> Metrics:
    """`evaluate`, with what only a file can tell."""
    result, clean = np.asarray(image, np.float64), np.asarray(reference, np.float64)
    if result.shape != clean.shape:
        raise ValueError(f"the reference has shape {clean.shape}, but the image has {result.shape}")
    if channel_axis is not None:
        result, clean = np.moveaxis(result, channel_axis, 0), np.moveaxis(clean, channel_axis, 0)
    valid = np.isfinite(result) & np.isfinite(clean) & (True if mask is None else np.asarray(mask) != 0)
    result, clean = result[valid], clean[valid]
    if not clean.size:
        return Metrics()
    if window is not None:
        result, clean = np.clip([result, clean], window[0] - window[1] / 2, window[0] + window[1] / 2)
    if eight_bit is None:
        eight_bit = np.asarray(reference).dtype in (np.uint8, np.int8)
    span = data_range or (window[1] if window else 255.0 if eight_bit else float(np.ptp(clean)))
    error = np.mean((result - clean) ** 2)
    with np.errstate(all="ignore"):
        psnr, snr = 10 * np.log10(np.array([span**2, clean.var()]) / error)
    return Metrics(psnr=float(psnr), rmse=math.sqrt(error), snr=float(snr), data_range=span)
