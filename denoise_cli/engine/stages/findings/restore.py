"""The last stage of `standard` and `best`: put back points and lines that noise does not explain."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.threads import each, thread_limit
from denoise_cli.engine.runtime.tiling import Chunk, Tile, tiles
from denoise_cli.engine.stages.findings.detection import Detections, detect, fit_points
from denoise_cli.engine.stages.findings.padded import Padded, padded
from denoise_cli.engine.stages.findings.refit import dimmed_contrast, dimmed_points, fine_detail
from denoise_cli.engine.stages.findings.standardise import (
    expected_mean,
    gaussianised,
    model_deviation,
    standardised,
)
from denoise_cli.engine.stages.findings.templates import templates

# Tiles are measured apart, which bounds the memory and lets the spectrum change from one to the next.
_TILE, _MARGIN = {2: 640, 3: 80}, {2: 16, 3: 4}
_FOOTPRINT = np.float32(0.3)  # A finding reaches to where its template falls to this share.
# Beside a finding, a line through it is detected too. Once the finding is out, it must fit by this score.
_STILL_THERE = 2.0
# The noise's spectrum is measured where it has this share of its top decile's deviation. In the faint noise
# of air it may be quite another, and a false finding there is faint too.
_LOUD = 0.5
_ROWS_APART = 16


def restore_findings(
    noisy: Array, denoised: Array, noise: NoiseModel, valid: Mask | None = None, *,
    single_pixels: bool = True, chunk: Chunk | None = None,
) -> Array:  # fmt: skip
    """A copy of a denoised image or volume, with small findings at the contrast that they have in `noisy`.

    It does not matter how `denoised` was made. `noisy` must be without any stripes and bad pixels that the
    method removed. The model says where the noise is stronger; its level and spectrum are measured again.
    Without `single_pixels`, a lone pixel is not a finding. A `chunk` is judged in the tiles of its whole.
    """
    result = np.array(denoised, np.float32, order="C")
    if sum(length > 1 for length in noisy.shape) < 2:
        return result

    @cache
    def extremes(step: int) -> tuple[float, float]:
        some = noisy[::step], denoised[::step]
        return min(image.min() for image in some), max(image.max() for image in some)

    def restore(tile: Tile) -> None:
        inside = None if valid is None else valid[tile.outer].squeeze()
        if inside is not None and not inside.any():
            return
        is_whole = noisy[tile.core].size == noisy.size
        after = result if is_whole else np.array(denoised[tile.outer], np.float32, order="C")
        deviation = model_deviation(noise, noisy.shape, tile.outer).squeeze()
        with thread_limit(1):
            places, change = _changes(
                noisy[tile.outer].squeeze(), after.squeeze(), noise, deviation, inside, single_pixels
            )
        np.add.at(after.ravel(), places, change)
        # A fitted shape may pass the input a little, but never leaves its range. Most stay within that of a
        # few rows.
        values, (low, high) = after.take(places), extremes(_ROWS_APART)
        if values.size and not low <= values.min() <= values.max() <= high:
            after.put(places, values.clip(*extremes(1)))
        if not is_whole:
            result[tile.core] = after[tile.inner]

    each(
        restore, chunk.own(findings_tiles(chunk.whole), noisy.shape) if chunk else findings_tiles(noisy.shape)
    )
    return result


def findings_tiles(shape: Sequence[int]) -> list[Tile]:
    ndim = max(sum(length > 1 for length in shape), 2)
    return tiles(shape, [_TILE[ndim]] * len(shape), [_MARGIN[ndim]] * len(shape))


def _changes(
    noisy: Array, denoised: Array, noise: NoiseModel, deviation: Array | np.float32, valid: Mask | None,
    single_pixels: bool,
) -> tuple[Indices, Array]:  # fmt: skip
    """Flat indices, which may repeat, and what to add to `denoised` there."""
    layout, bank = padded(noisy.shape), templates(noisy.ndim)
    residual, deviations, quiet = standardised(
        noisy, expected_mean(denoised, noise, deviation), deviation, valid, layout
    )
    scores, most_rise = gaussianised(residual, noise.kind, quiet, layout.sampled)
    if scores is not residual:  # Those between 0 and the median have become 0, and would lower the deviation.
        quiet &= scores != 0
    strong = detect(scores, layout, most_rise, quiet, _loud(deviations, quiet, layout))
    detail, changes = fine_detail(denoised), []

    def take_out(found: Detections, least: float) -> None:
        weights = found.weights if single_pixels else found.weights * (found.shapes > 0)
        places = np.empty(len(weights) * len(layout.taps), np.int64)
        taken = np.empty(len(places), np.float32)
        count = _take_out(
            residual.ravel(), *found[:2], weights, bank.shapes, layout.taps, least, places, taken
        )
        places = layout.to_tile(places[:count])
        changes.append((places, taken[:count] * deviations.take(places)))

    # A peak's height says little in noise with heavy tails.
    points = dimmed_points(denoised, detail, residual, deviations, layout) if scores is residual else None
    take_out(strong, _STILL_THERE)
    if points and len(points[0]):
        take_out(fit_points(residual, layout, *points), 0.0)
    places, dimmed = dimmed_contrast(detail, residual, deviations, layout)
    changes.append((places, dimmed if valid is None else dimmed * valid.take(places)))
    return np.concatenate([own[0] for own in changes]), np.concatenate([own[1] for own in changes])


def _loud(deviations: Array, quiet: Mask, layout: Padded) -> Mask | None:
    """Those of the `quiet` pixels in which the spectrum is measured. None stands for all."""
    least = _LOUD * quantile(deviations.ravel()[:: deviations.size // 1024 | 1], 0.9)
    if deviations.min() > least:
        return None
    loud = np.zeros_like(quiet)
    np.greater(deviations, least, out=loud[layout.inner])
    return np.logical_and(loud, quiet, out=loud)


@kernel
def _take_out(
    residual: Array, places: Indices, shapes: Indices, weights: Array, bank: Array, offsets: Indices,
    least: float, changed: Indices, taken: Array,
) -> int:  # fmt: skip
    """Subtract each template's least-squares fit, and the misfit by the share that noise does not explain.

    So a finding that is like its template comes back without noise, and any other in its own shape.
    Returns how many entries of `changed` and `taken` were filled, with a place and what it lost.
    """
    count = 0
    for index in range(len(places)):
        shape, place = bank[shapes[index]], places[index]
        shared = energy = misfit = area = 1e-12
        for k in range(len(offsets)):
            shared += shape[k] * residual[place + offsets[k]]
            energy += shape[k] * shape[k]
        if shared * shared < least * least * energy:
            continue
        for k in range(len(offsets)):
            inside = min(shape[k] / _FOOTPRINT, 1)
            error = residual[place + offsets[k]] - shared / energy * shape[k]
            misfit += inside * error * error
            area += inside
        unexplained = max(1 - area / misfit, 0)
        for k in range(len(offsets)):
            fit, value = shared / energy * shape[k], residual[place + offsets[k]]
            if shape[k] and value:  # The border and the pixels that are not valid stay 0.
                rest = unexplained * min(shape[k] / _FOOTPRINT, 1) * (value - fit)
                changed[count], taken[count] = place + offsets[k], weights[index] * (fit + rest)
                residual[place + offsets[k]] = value - taken[count]
                count += 1
    return count
