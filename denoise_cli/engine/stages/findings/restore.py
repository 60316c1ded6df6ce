"""The last stage of `standard` and `best`: put back points and lines that noise does not explain."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, quantile
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.threads import each, thread_limit
from denoise_cli.engine.runtime.tiling import Chunk, Tile, tiles
from denoise_cli.engine.stages.findings.cells import flat_offsets
from denoise_cli.engine.stages.findings.detection import BORDER, detect, fit_points
from denoise_cli.engine.stages.findings.refit import dimmed_contrast, dimmed_points, fine_detail
from denoise_cli.engine.stages.findings.standardise import (
    gaussianised,
    local_deviation,
    model_deviation,
    removed_noise,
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
    ndim = sum(length > 1 for length in noisy.shape)
    if ndim < 2:
        return result

    @cache
    def extremes(step: int) -> tuple[float, float]:
        some = noisy[::step], denoised[::step]
        return min(image.min() for image in some), max(image.max() for image in some)

    def restore(tile: Tile) -> None:
        before, after = noisy[tile.outer], denoised[tile.outer]
        inside = None if valid is None else valid[tile.outer].squeeze()
        if inside is None or inside.any():
            deviation = model_deviation(noise, noisy.shape, tile.outer).squeeze()
            with thread_limit(1):
                places, change = _changes(
                    before.squeeze(), after.squeeze(), noise, deviation, inside, single_pixels
                )
            index = np.unravel_index(places, before.shape)
            index = tuple(at + outer.start for at, outer in zip(index, tile.outer, strict=True))
            own = np.all(
                [(core.start <= at) & (at < core.stop) for at, core in zip(index, tile.core, strict=True)],
                axis=0,
            )
            index = tuple(at[own] for at in index)
            # A fitted shape may pass the input a little, but never leaves its range. Most stay within
            # that of a few rows.
            values, (low, high) = denoised[index] + change[own], extremes(_ROWS_APART)
            within = not values.size or low <= values.min() <= values.max() <= high
            result[index] = values if within else np.clip(values, *extremes(1))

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
    """Flat indices, and what to add to `denoised` there."""
    residual = np.ascontiguousarray(removed_noise(noisy, denoised, noise, deviation), np.float32)
    residual /= deviation
    if valid is not None:
        residual *= valid
    deviations, typical = local_deviation(residual, valid)
    residual /= deviations
    deviations *= deviation

    border, bank = BORDER[noisy.ndim], templates(noisy.ndim)
    inner = (slice(border, -border),) * noisy.ndim
    padded = np.zeros(np.add(noisy.shape, 2 * border), np.float32)
    scores, most_rise = gaussianised(residual, noise.kind, typical)
    padded[inner] = scores
    loud = deviations > _LOUD * quantile(deviations.ravel()[:: deviations.size // 1024 | 1], 0.9)
    masks = (None if mask is None or mask.all() else np.pad(mask, border) for mask in (typical, loud))
    places, shapes, weights = detect(padded, most_rise, *masks)
    if scores is not residual:
        padded[inner] = residual
    offsets = flat_offsets(bank.offsets, padded)
    weights = weights if single_pixels else weights * (shapes > 0)
    _take_out(padded.ravel(), places, shapes, weights, bank.shapes, offsets, _STILL_THERE)

    detail = fine_detail(denoised)
    if scores is residual:  # A peak's height says little in noise with heavy tails.
        places, weights = dimmed_points(denoised, detail, residual, deviations)
        places = flat_offsets(np.transpose(np.unravel_index(places, noisy.shape)) + border, padded)
        places, shapes, weights = fit_points(padded, places, weights)
        weights = weights if single_pixels else weights * (shapes > 0)
        _take_out(padded.ravel(), places, shapes, weights, bank.shapes, offsets, 0.0)

    left = padded[inner].copy()
    places, dimmed = dimmed_contrast(detail, left, deviations)
    change = np.subtract(residual, left, out=left).ravel()
    change[places] += dimmed / deviations.ravel()[places]
    places = np.flatnonzero(change != 0 if valid is None else (change != 0) & valid.ravel())
    return places, change[places] * deviations.ravel()[places]


@kernel
def _take_out(
    residual: Array, places: Indices, shapes: Indices, weights: Array, bank: Array, offsets: Indices,
    least: float,
) -> None:  # fmt: skip
    """Subtract each template's least-squares fit, and the misfit by the share that noise does not explain.

    So a finding that is like its template comes back without noise, and any other in its own shape.
    """
    for index in range(len(places)):
        shape, place = bank[shapes[index]], places[index]
        shared = energy = misfit = area = 1e-12
        for k in range(len(offsets)):
            shared += shape[k] * residual[place + offsets[k]]
            energy += shape[k] * shape[k]
        if shared**2 < least**2 * energy:
            continue
        for k in range(len(offsets)):
            inside = min(shape[k] / _FOOTPRINT, 1)
            misfit += inside * (residual[place + offsets[k]] - shared / energy * shape[k]) ** 2
            area += inside
        unexplained = max(1 - area / misfit, 0)
        for k in range(len(offsets)):
            fit, value = shared / energy * shape[k], residual[place + offsets[k]]
            rest = unexplained * min(shape[k] / _FOOTPRINT, 1) * (value - fit)
            residual[place + offsets[k]] = value - weights[index] * (fit + rest)
