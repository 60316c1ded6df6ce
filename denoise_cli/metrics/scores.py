"""The seven figures, for any pair of arrays."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.runtime.threads import each

if TYPE_CHECKING:
    from denoise_cli.metrics.slabs import Totals

# Spans of values, in data ranges, for which local variances and their squares are safe in float32.
_FLOAT32_SPANS = (1e-6, 8.0)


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
    """Compare an image or a volume with a clean reference of the same shape.

    With three spatial axes or more, the last three are a volume. `data_range` scales PSNR, SSIM and FOM;
    by default it is 255 for an 8-bit reference, else the span of the reference's valid values. Only
    pixels inside `mask` that are finite in both arrays count. The mask has no channel axis and may leave
    out leading axes.
    """
    return measure(image, reference, data_range=data_range, mask=mask, channel_axis=channel_axis)


def measure(
    image: ArrayLike, reference: ArrayLike, *, mask: ArrayLike | None = None, **options: Any
) -> Metrics:
    """`evaluate`, with the options of `MetricAccumulator`."""
    accumulator = MetricAccumulator(**options)
    accumulator.add(image, reference, mask)
    return accumulator.result()


class MetricAccumulator:
    """Pools the figures of a file that comes in parts, with what only the file or its user can tell.

    `extent` is the lowest and highest valid value of the whole reference, where that is more than the
    first part. `window` is a centre and a width that clip both images. `eight_bit` overrides the
    reference's type. With `volume` false, every axis before the last two is a stack of frames.
    """

    def __init__(
        self,
        *,
        extent: tuple[float, float] | None = None,
        data_range: float | None = None,
        window: tuple[float, float] | None = None,
        eight_bit: bool | None = None,
        channel_axis: int | None = None,
        volume: bool = True,
    ) -> None:
        if data_range is not None and not 0 < data_range < math.inf:
            raise ValueError(f"the data range must be a finite number above 0, not {data_range}")
        if window is not None and not (math.isfinite(window[0]) and 0 < window[1] < math.inf):
            raise ValueError(f"the window needs a finite centre and a width above 0, not {window}")
        self._bounds = (
            (window[0] - window[1] / 2, window[0] + window[1] / 2) if window else (-math.inf, math.inf)
        )
        self._range = float(data_range or (window[1] if window else 0))
        self._extent, self._eight_bit = extent, eight_bit
        self._channel_axis, self._volume = channel_axis, volume
        self._totals: Totals | None = None
        self._scale, self._origins = 1.0, (0.0, 0.0)

    def add(self, image: ArrayLike, reference: ArrayLike, mask: ArrayLike | None = None) -> None:
        from denoise_cli.metrics import slabs  # This loads Numba.

        image, reference, mask = _aligned(image, reference, mask, self._channel_axis)
        if image.size == 0:
            return
        parts = list(slabs.cut(image, reference, mask, self._volume))
        extents = np.array(each(slabs.Slab.extents, parts))
        lows, highs = extents[..., 0].min(axis=0), extents[..., 1].max(axis=0)
        if lows[0] > highs[0]:
            return
        lows, highs = lows.clip(*self._bounds), highs.clip(*self._bounds)
        spans = highs - lows
        centres = (lows[0] + spans[0] / 2, lows[1] + spans[1] / 2)
        if self._totals is None:
            eight_bit = reference.dtype in (np.uint8, np.int8) if self._eight_bit is None else self._eight_bit
            low, high = self._extent or (lows[1], highs[1])
            self._range = self._range or (255.0 if eight_bit else float(high) - float(low))
            self._totals, self._scale, self._origins = (
                slabs.Totals(),
                1 / (self._range or spans[0] or 1),
                centres,
            )
        safe = all(
            span == 0 or _FLOAT32_SPANS[0] <= span * self._scale <= _FLOAT32_SPANS[1] for span in spans
        )
        scaling = slabs.Scaling(self._bounds, centres, self._scale, np.float32 if safe else np.float64)
        totals = sum(each(lambda part: part.totals(scaling), parts), slabs.Totals())
        self._totals += totals.shifted(*np.subtract(centres, self._origins))

    def result(self) -> Metrics:
        if self._totals is None:
            return Metrics()
        figures = _figures(self._totals, self._range)
        return figures if self._range else replace(figures, ssim=math.nan, fom=math.nan)


def _aligned(
    image: ArrayLike, reference: ArrayLike, mask: ArrayLike | None, channel_axis: int | None
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Views of all three with one shape, which starts with the channels."""
    pair = np.asarray(image), np.asarray(reference)
    if pair[0].shape != pair[1].shape:
        raise ValueError(f"the reference has shape {pair[1].shape}, but the image has {pair[0].shape}")
    for array in pair:
        if array.dtype.kind not in "biuf":
            raise ValueError(f"pixels must be real numbers, not {array.dtype}")
    first, second = (
        array[np.newaxis] if channel_axis is None else np.moveaxis(array, channel_axis, 0) for array in pair
    )
    spatial = first.shape[1:]
    if len(spatial) < 2:
        raise ValueError(f"an image needs two spatial axes, but this one has shape {pair[0].shape}")
    chosen = np.ones(spatial[-2:], bool) if mask is None else np.asarray(mask)
    if chosen.ndim < 2 or chosen.shape != spatial[-chosen.ndim :]:
        raise ValueError(f"the mask has shape {chosen.shape}, but the image has {spatial}")
    return first, second, np.broadcast_to(chosen, first.shape)


def _figures(totals: "Totals", data_range: float) -> Metrics:
    count, error, first, second, first_squares, second_squares, products = totals.moments.tolist()
    first_spread, second_spread = (
        first_squares - first * first / count,
        second_squares - second * second / count,
    )
    merit, found, ideal = totals.merit.tolist()
    return Metrics(
        psnr=_decibels(data_range * data_range, error / count) if error else math.inf,
        ssim=_ratio(*totals.similarity.tolist()),
        epi=_correlation(*totals.laplacians.tolist()),  # Each Laplacian sums to 0, so needs no centring.
        coc=_correlation(first_spread, second_spread, products - first * second / count),
        fom=_ratio(merit, max(found, ideal)),
        rmse=math.sqrt(error / count),
        snr=_decibels(second_spread, error),
        data_range=data_range,
    )


def _ratio(amount: float, whole: float) -> float:
    return amount / whole if whole > 0 else math.nan


def _correlation(first_squares: float, second_squares: float, products: float) -> float:
    if not (first_squares > 0 and second_squares > 0):
        return math.nan
    slope = products / first_squares  # In this order, equal images give exactly 1.
    return min(max(slope * math.sqrt(first_squares / second_squares), -1.0), 1.0)


def _decibels(signal: float, noise: float) -> float:
    if not signal > 0:
        return math.nan
    return 10 * (math.log10(signal) - math.log10(noise)) if noise else math.inf
