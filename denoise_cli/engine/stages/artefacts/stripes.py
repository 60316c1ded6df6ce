"""Find the offsets that a sensor's amplifiers add to whole columns and rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.image import Block
from denoise_cli.engine.quantiles import mad_sigma, quantile
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import zeros
from denoise_cli.engine.runtime.threads import each, threads_for

Vector = NDArray[np.float64]

_RUN = 8  # Pixels averaged along a line before it is compared with the next.
_SCALE_SAMPLE = 4096
_FEWEST_RUNS, _FEWEST_LINES = 4, 16
# Stripes are what both halves of the frame agree on, by this ratio of variances.
_AGREEMENT, _BAND_AGREEMENT = 1.5, 2.0
_BANDS = (3, 8)
# A step this many times the stripes' own is the scene's: a pole, or the edge of a wall.
_SCENE_STEP = 3.5
# So is a step that this share of the line does not show.
_OUTLIER_SHARE = 0.3
_LEAST_STRIPES = 0.2  # Fainter stripes than this share of the noise do not make a frame thermal.
# Independent offsets bend as much over two lines as over one, and real sensors' up to 2.2 times as much.
# Lines that optics have blurred by half a pixel give 2.8 or more.
_UNBLURRED = 2.4
# The robust deviation of the bends, over their plain one. It is 1 if all lines have offsets.
_EVERY_LINE = 0.7
_LEAST_SCENE = 0.004  # Against the stripes' variance. It leaves waves over 100 lines long to the scene.


def stripe_offsets(block: Block, axis: int) -> Array | None:
    """One offset for each column (`axis` 0) or row (1), of mean zero; None if the frame shows no stripes."""
    if block.pixels.shape[axis] < _RUN * _FEWEST_RUNS:
        return None
    means = _run_means(block.pixels, axis)
    if block.valid is not None:
        means[_run_means(block.valid.astype(np.float32), axis) < 1] = np.nan
    offsets = _independent_offsets(means, _AGREEMENT, block)
    if offsets is None:
        return None
    # Neighbouring lines drift together too, which shows once they are averaged in bands.
    for width in _BANDS:
        count = len(means) // width
        bands = (means - offsets[:, np.newaxis])[: count * width].reshape(count, width, means.shape[1])
        if (drift := _independent_offsets(bands.mean(axis=1), _BAND_AGREEMENT, block)) is None:
            break
        offsets += np.interp(np.arange(len(means)), (np.arange(count) + 0.5) * width - 0.5, drift)
    return offsets - offsets.mean()


def has_sensor_stripes(block: Block, axis: int, sigma: float) -> bool:
    """Whether the lines have offsets that only a row of amplifiers gives, and no scene.

    Every line has its own, and it is unrelated to the next line's. The lines of a kymograph or of print are
    few, or blurred by the optics into their neighbours.
    """
    if (offsets := stripe_offsets(block, axis)) is None or offsets.std() < _LEAST_STRIPES * sigma:
        return False
    means = _run_means(block.pixels, axis)
    bends, wide = (_medians(means[2 * lag :] - 2 * means[lag:-lag] + means[: -2 * lag]) for lag in (1, 2))
    deviation = mad_sigma(bends)
    is_everywhere = deviation**2 > _EVERY_LINE**2 * np.nanmean(bends**2)
    # A second difference has six times the variance of the offsets.
    return bool(
        is_everywhere
        and mad_sigma(wide) < _UNBLURRED * deviation
        and deviation > 6**0.5 * _LEAST_STRIPES * sigma
    )


def _independent_offsets(means: Array, agreement: float, block: Block) -> Array | None:
    if len(means) < _FEWEST_LINES:
        return None
    steps, half = means[1:] - means[:-1], (means.shape[1] + 1) // 2
    first, second = _medians(steps[:, :half]), _medians(steps[:, half:])
    shared, differing = mad_sigma(np.diff(first + second)), mad_sigma(np.diff(first - second))
    if not shared**2 > agreement * differing**2 or not block.resolves(shared):
        return None

    step, step_variance = _typical_steps(steps / np.float32(shared))
    centred = step - quantile(step)
    is_scene = ~np.isfinite(step_variance) | (abs(centred) > _SCENE_STEP * mad_sigma(centred))
    if is_scene.all():
        return None
    step = np.where(is_scene, 0, step - step[~is_scene].mean())  # The scene's slope is no stripe.
    stripe_variance, scene_variance = _split_variance(step)
    offsets = _solve(step, np.where(is_scene, 0, stripe_variance / (scene_variance + step_variance)))
    return (offsets * shared).astype(np.float32)


def _run_means(image: Array, axis: int) -> Array:
    """By line, the mean of each run along it."""
    end, shares = image.shape[axis] // _RUN * _RUN, np.full(_RUN, 1 / _RUN, np.float32)
    if axis == 0:
        return np.ascontiguousarray((shares @ image[:end].reshape(-1, _RUN, image.shape[1])).T)
    return (image[:, :end].reshape(-1, _RUN) @ shares).reshape(len(image), -1)


def _medians(values: Array) -> Array:
    """Of each row, leaving out NaN."""
    ordered = np.sort(values, axis=1)
    if np.isfinite(ordered[:, -1:]).all():
        return (ordered[:, (values.shape[1] - 1) // 2] + ordered[:, values.shape[1] // 2]) / 2
    counts, rows = np.isfinite(values).sum(axis=1), np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


def _typical_steps(steps: Array) -> tuple[Vector, Vector]:
    """The step from each line to the next, where the scene is flat, and the variance of that figure."""
    known = np.isfinite(steps)
    centre = _medians(steps)
    errors = steps - centre[:, np.newaxis]
    scale = max(mad_sigma(errors.ravel()[:: errors.size // _SCALE_SAMPLE | 1]), 1e-3)
    errors = np.where(known, errors, np.float32(0))
    weights = known * np.square(np.maximum(1 - np.square(errors / np.float32(4.7 * scale)), 0))
    total, counts = weights.sum(axis=1, dtype=np.float64), known.sum(axis=1)
    step = np.nan_to_num(centre) + (weights * errors).sum(axis=1) / np.maximum(total, 1e-9)
    outlier_share = 1 - np.count_nonzero(weights, axis=1) / np.maximum(counts, 1)
    step_variance = (scale * outlier_share / _OUTLIER_SHARE) ** 2 / np.maximum(total, 1e-9) + (
        outlier_share > _OUTLIER_SHARE
    ) * step**2
    return step, np.where(counts >= _FEWEST_RUNS, step_variance, np.inf)


def _split_variance(step: Vector) -> tuple[float, float]:
    """The likeliest variances of the offsets, whose steps alternate, and of the scene's, which do not."""
    power = abs(np.fft.rfft(step)[1:]) ** 2 / len(step)
    alternation = 4 * np.sin(np.pi * np.fft.rfftfreq(len(step))[1:]) ** 2
    ratios = np.geomspace(_LEAST_SCENE, 10, 24)
    shapes = alternation + ratios[:, np.newaxis]
    variances = np.maximum((power / shapes).mean(axis=1), 1e-30)
    best = np.argmin(np.log(variances) + np.log(shapes).mean(axis=1))
    return variances[best], variances[best] * ratios[best]


@kernel
def _solve(step: Vector, weights: Vector) -> Vector:
    """Minimise sum(offset^2) + sum(weight * (step - difference of offsets)^2), a tridiagonal system."""
    count = len(step) + 1
    offsets, carries = zeros(count, np.float64), zeros(count, np.float64)
    for index in range(count):
        before = weights[index - 1] if index else 0.0
        after = weights[index] if index < count - 1 else 0.0
        pull = before * (step[index - 1] + offsets[index - 1]) - (after * step[index] if after else 0.0)
        pivot = 1 + before * (1 - carries[index - 1]) + after
        offsets[index], carries[index] = pull / pivot, after / pivot
    for index in range(count - 2, -1, -1):
        offsets[index] += carries[index] * offsets[index + 1]
    return offsets


def destriped(block: Block) -> tuple[Block, float]:
    """The frame without its column and row offsets, and their variance."""
    pixels, variance = block.pixels, 0.0
    with threads_for(pixels.size):
        found = each(partial(stripe_offsets, block), (0, 1))
    for axis, offsets in enumerate(found):
        if offsets is not None:
            pixels = pixels - np.expand_dims(offsets, axis)
            variance += float(offsets.var())
    return (replace(block, pixels=fill_invalid(pixels, block.valid)) if variance else block), variance
