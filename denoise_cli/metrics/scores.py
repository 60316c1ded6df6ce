"""The seven metrics, for any pair of arrays."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.arrays import checked_mask
from denoise_cli.engine.runtime.threads import each

if TYPE_CHECKING:
    from denoise_cli.metrics.slabs import Totals

# Spans of values, in data ranges, for which local variances and their squares are safe in float32.
_FLOAT32_SPANS = (1e-6, 8.0)


@dataclass(frozen=True)
class Metrics:
    """How close an image is to its reference. A metric that is undefined is NaN."""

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

    Parameters
    ----------
    image, reference : array_like
        Real arrays of one shape. With three spatial axes or more, the last three are a volume.
    data_range : float, optional
        The scale of PSNR, SSIM and FOM. By default 255 for an 8-bit reference, else the span of the
        reference's valid values.
    mask : array_like, optional
        Only pixels that are nonzero here, and finite in both arrays, count. It has no channel axis and
        may leave out leading axes.
    channel_axis : int, optional
        The axis of colour channels, if there is one.

    Returns
    -------
    Metrics
        `psnr` and `snr` in dB, `ssim` [1]_, the edge preservation index `epi` [2]_, the correlation
        coefficient `coc`, Pratt's figure of merit `fom` [3]_, `rmse`, and the `data_range` used. A metric
        that is undefined is NaN.

    Raises
    ------
    ValueError
        If the shapes differ, the pixels are not real numbers, or `data_range` is not positive and finite.

    References
    ----------
    .. [1] Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment: from error
       visibility to structural similarity", IEEE Trans. Image Processing 13(4), 2004.
       :DOI:`10.1109/TIP.2003.819861`
    .. [2] F. Sattar, L. Floreby, G. Salomonsson and B. Lovstrom, "Image enhancement based on a nonlinear
       multiscale method", IEEE Trans. Image Processing 6(6), 1997.
    .. [3] I. E. Abdou and W. K. Pratt, "Quantitative design and evaluation of enhancement/thresholding
       edge detectors", Proceedings of the IEEE 67(5), 1979.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import evaluate
    >>> reference = np.zeros((32, 32))
    >>> reference[8:24, 8:24] = 100
    >>> metrics = evaluate(reference + 1, reference)
    >>> round(metrics.rmse, 3), round(metrics.psnr, 3), metrics.data_range
    (1.0, 40.0, 100.0)
    """
    accumulator = MetricAccumulator(data_range=data_range, channel_axis=channel_axis)
    accumulator.add(image, reference, mask)
    return accumulator.result()


class MetricAccumulator:
    """Pools the metrics over the parts of a file, such as the volumes of a series.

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
        parts = list(slabs.split_into_slabs(image, reference, mask, self._volume))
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
        metrics = _from_totals(self._totals, self._range)
        return metrics if self._range else replace(metrics, ssim=math.nan, fom=math.nan)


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
    chosen = np.ones(spatial[-2:], bool) if mask is None else checked_mask(mask, spatial)
    return first, second, np.broadcast_to(chosen, first.shape)


def _from_totals(totals: "Totals", data_range: float) -> Metrics:
    count, error, first, second, first_squares, second_squares, products = totals.moments.tolist()
    first_variation, second_variation = (
        first_squares - first * first / count,
        second_squares - second * second / count,
    )
    fom_terms, found, ideal = totals.fom_terms.tolist()
    return Metrics(
        psnr=_decibels(data_range * data_range, error / count) if error else math.inf,
        ssim=_ratio(*totals.similarity.tolist()),
        epi=_correlation(*totals.laplacians.tolist()),  # Each Laplacian sums to 0, so needs no centring.
        coc=_correlation(first_variation, second_variation, products - first * second / count),
        fom=_ratio(fom_terms, max(found, ideal)),
        rmse=math.sqrt(error / count),
        snr=_decibels(second_variation, error),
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
