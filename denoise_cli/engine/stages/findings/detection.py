"""Find points and short lines in a residual, by matched filters at a constant false-alarm rate."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import MAD_OF_GAUSSIAN, Array, Mask, gaussian
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.simd import LANES, aligned, broadcast, lane_sum, load, load_scalar, store
from denoise_cli.engine.stages.findings.cells import short_taps
from denoise_cli.engine.stages.findings.filter_bank import FilterBank
from denoise_cli.engine.stages.findings.padded import Padded
from denoise_cli.engine.stages.findings.peaks import cube, peaks
from denoise_cli.engine.stages.findings.standardise import MEAN_OF_GAUSSIAN
from denoise_cli.engine.stages.findings.templates import RADIUS, templates

# The aim is one false alarm in a million pixels, half among points and half among lines. A Gaussian passes
# 5.2 either way once in 5 million, and the bank makes 2 or 3 independent tests for points at a pixel, and
# about 7 for lines. A voxel has twice as many, and a volume so many voxels that the aim is a fifth of that.
_POINT, _LINE = {2: 5.2, 3: 5.7}, {2: 5.7, 3: 6.0}
# Neighbours that correlate by 0.6 or more make a fifth as many independent tests for points.
_FULL_CORRELATION, _RELIEF = 0.6, 0.3
_RAMP = 0.4  # A finding's weight goes from 0 to 1 over this span around the threshold.
_FALSE_ALARMS = 5e-6  # For each pixel and sign, in an exponential tail. Real tails give a fifth as many.
_NEAR_MISS = 0.6  # The width of a band of peaks under the threshold, in deviations.
_MANY_FINDINGS = 3, 9  # In one tile: as many as chance gives a uniform phantom, and clearly more.
_HEAVIEST_TAIL = 0.6  # The peaks are taken to thin out by this factor at least, from one band to the next.
# The bank is applied only at peaks over this many deviations, of the scores or of their blur.
_SCREEN, _SCREEN_BLUR = 3.1, 1.0
# Pixels this near to a peak of this height may hold a finding, and are not used to measure the noise.
_CENSORED, _CENSORED_RADIUS = 4.0, {2: 3, 3: 2}
_SAMPLES = 2048  # They measure each filter's deviation to 1.7%. Half as many give more false specks.
_FEWEST_SAMPLES = 100
# The reference cells around a peak are every other pixel up to the first distance, and beyond the second.
_REFERENCE, _GUARD, _FEWEST_REFERENCES = {2: 16, 3: 6}, {2: 4, 3: 2}, 20
# Whitening magnifies what is rare and sharp, such as a JPEG block's edge or a null of speckle. So the
# spectrum is smoothed by a lag window, white noise of this power is added to it, and a whitened score counts
# for at most this much over the plain one.
_LAG_WINDOW, _WHITE_POWER, _MOST_WHITENING_GAIN = 3.0, 0.3, 0.25


class Detections(NamedTuple):
    """Flat indices, strongest first; the template that fits each best; and a weight from 0 to 1."""

    places: Indices
    shapes: Indices
    weights: Array


NOTHING = Detections(np.arange(0), np.arange(0), np.zeros(0, np.float32))


def detect(
    scores: Array, layout: Padded, most_rise: Sequence[float], quiet: Mask, loud: Mask | None = None
) -> Detections:
    """`scores` are noise of deviation 1 but for findings, and 0 where not valid and in the border.

    The noise is measured in the `quiet` pixels, which lose those around high peaks. Its spectrum is measured
    in those that are also `loud`.
    The thresholds for dark and for bright findings rise with the noise's own tails, by `most_rise` at most.
    """
    ndim, bank, taps = scores.ndim, templates(scores.ndim), layout.taps
    samples = _spread_over(loud if loud is not None and loud.any() else quiet)
    if len(samples) < _FEWEST_SAMPLES:
        return NOTHING
    places = _screen(scores, samples, quiet)
    samples = samples[quiet.take(samples)]
    if len(samples) < _FEWEST_SAMPLES or not places.size:
        return NOTHING

    def scales(filters: FilterBank) -> Array:
        """For each filter, what gives its response to the noise a deviation of 1."""
        sizes = filters.mean_sizes(scores, samples, taps)
        return np.divide(MEAN_OF_GAUSSIAN, np.maximum(sizes, 1e-6), dtype=np.float32)

    correlation = _correlation(scores, samples, layout.lines)
    neighbours = sum(sorted(correlation.take(_adjacent(ndim)).tolist())[-4:]) / 4
    relief = _RELIEF * min(max(neighbours / _FULL_CORRELATION, 0), 1)
    thresholds = np.where(bank.is_point, _POINT[ndim] - relief, _LINE[ndim]) - _RAMP / 2

    signs, ceilings = _plain(ndim).strongest(scores, places, taps, scales(_plain(ndim)))
    ceilings += _MOST_WHITENING_GAIN
    margins, count = ceilings - thresholds.min(), int(np.count_nonzero(quiet))
    slight = np.zeros_like(ceilings)
    for sign, most in zip((-1, 1), most_rise, strict=True):
        rise = _rise_for_tail(margins[signs == sign], count)
        if most == math.inf:
            ceilings[signs == sign] -= rise
        else:
            slight[signs == sign] = min(rise, most)
    passed = np.flatnonzero(ceilings > thresholds.min())
    if not passed.size:
        return NOTHING
    passed = passed[np.argsort(-ceilings[passed])]

    filters = _whitened(correlation, ndim)
    filters *= scales(FilterBank(filters))[:, np.newaxis]
    patches = scores.take(places[passed, np.newaxis] + taps) * signs[passed, np.newaxis]
    whitened = np.minimum(patches @ filters.T, ceilings[passed, np.newaxis])
    best = (whitened - thresholds).argmax(axis=1)
    heights = whitened[np.arange(len(best)), best]
    over = heights > thresholds[best]
    passed, best, heights, patches = passed[over], best[over], heights[over], patches[over]
    heights /= np.maximum(_reference_deviations(scores, layout, quiet, places[passed], filters[best]), 1)
    # Where many findings stand clear of the threshold, the near misses are probably findings too.
    clear = np.count_nonzero(heights - thresholds[best] > _NEAR_MISS)
    heights -= slight[passed] * np.float32(np.interp(clear, _MANY_FINDINGS, (1, 0)))
    weights = np.minimum((heights - thresholds[best]) / _RAMP, 1).astype(np.float32)
    passed = passed[weights > 0]
    fits = (patches[weights > 0] @ bank.shapes.T / bank.norms).argmax(axis=1)
    return Detections(places[passed], fits, weights[weights > 0])


def _rise_for_tail(margins: Array, pixels: int) -> float:
    """By how much a threshold must rise, given by how much each peak of one sign passes it.

    Findings stand well over the threshold, and the noise's own peaks thin out towards it. So the near misses
    in two bands below it give an exponential tail, which is followed to the rate of false alarms aimed at.
    """
    under = [int(np.count_nonzero(margins < -bands * _NEAR_MISS)) for bands in (2, 1, 0)]
    further, nearer = under[1] - under[0] + 1, under[2] - under[1] + 1
    ratio = min(nearer / further, _HEAVIEST_TAIL)
    expected = max(nearer - 3, 0) * ratio / (1 - ratio)
    rise = _NEAR_MISS * math.log(_FALSE_ALARMS * pixels / (expected + 1e-9)) / math.log(ratio)
    return max(rise, 0)


def fit_points(scores: Array, layout: Padded, places: Indices, signed_weights: Array) -> Detections:
    """Choose the templates for points that are known to be there."""
    bank = templates(scores.ndim)
    shapes, norms = bank.shapes[bank.is_point], bank.norms[bank.is_point]
    fits = (
        signed_weights[:, np.newaxis] * (scores.take(places[:, np.newaxis] + layout.taps) @ shapes.T) / norms
    )
    return Detections(places, fits.argmax(axis=1), abs(signed_weights) * (fits.max(axis=1) > 0))


def _spread_over(valid: Mask) -> Indices:
    """About _SAMPLES valid places."""
    count = min(_SAMPLES * valid.size // max(int(np.count_nonzero(valid)), 1), valid.size)
    places = _golden_places(count, valid.size)
    return places[valid.take(places)]


@lru_cache(8)
def _golden_places(count: int, size: int) -> Indices:
    """Steps of the golden ratio fall in with no grid."""
    turns = np.arange(count) * (5**0.5 - 1) / 2
    return np.sort(((turns - np.floor(turns)) * size).astype(np.int64))


def _screen(scores: Array, samples: Indices, quiet: Mask) -> Indices:
    """The places worth a closer look. Clears `quiet` around the highest."""
    censored = cube(_CENSORED_RADIUS[scores.ndim], scores.shape)
    found = []
    for image in (scores, blur(scores, short_taps(_SCREEN_BLUR))):
        deviation = quantile(abs(image.take(samples))) / MAD_OF_GAUSSIAN
        places = peaks(image, deviation, _SCREEN)
        places = places[scores.take(places) != 0]
        quiet.ravel()[places[abs(image.take(places)) > _CENSORED * deviation, np.newaxis] + censored] = False
        found.append(places)
    places = np.sort(np.concatenate(found), kind="stable")  # That merges the two sorted runs.
    return np.concatenate((places[:1], places[1:][places[1:] > places[:-1]]))


@cache
def _plain(ndim: int) -> FilterBank:
    return FilterBank(templates(ndim).shapes)


@cache
def _adjacent(ndim: int) -> Indices:
    return np.flatnonzero(abs(templates(ndim).offsets).sum(axis=1) == 1)


def _correlation(scores: Array, samples: Indices, lines: Indices) -> Array:
    """Of a pixel with each of those under a template around it."""
    sums = np.empty((len(lines), LANES), np.float32)
    _weighted_lines(scores.ravel(), samples, scores.take(samples).clip(-3, 3), lines, sums)
    products = sums[:, : 2 * RADIUS[scores.ndim] + 1].ravel()
    return (products + products[::-1]) / (2 * products[len(products) // 2])


@cache
def _transform(ndim: int) -> tuple[Array, Array, Array]:
    """A patch's Hartley transform as a matrix, the templates so transformed, and the lag window."""
    bank = templates(ndim)
    angles = 2 * np.pi / (2 * RADIUS[ndim] + 1) * (bank.offsets @ bank.offsets.T)
    hartley = (np.cos(angles) + np.sin(angles)).astype(np.float32)
    window = gaussian(np.linalg.norm(bank.offsets, axis=1), _LAG_WINDOW).astype(np.float32)
    return hartley, bank.shapes @ hartley, window


def _whitened(correlation: Array, ndim: int) -> Array:
    """The templates over the noise's power spectrum, at any scale."""
    hartley, spectra, window = _transform(ndim)
    power = np.maximum(hartley @ (correlation * window), 0) + np.float32(_WHITE_POWER)
    return np.matmul(spectra / power, hartley)


def _reference_deviations(
    scores: Array, layout: Padded, quiet: Mask, places: Indices, filters: Array
) -> Array:
    """Each place's own filter's deviation around it, which CT's streaks raise along their direction."""
    ndim, starts = scores.ndim, layout.lines
    cells = cube(_REFERENCE[ndim], scores.shape, 2, _GUARD[ndim])
    rows = aligned(len(places), len(starts), LANES)
    rows[..., : 2 * RADIUS[ndim] + 1] = filters.reshape(len(places), len(starts), 2 * RADIUS[ndim] + 1)
    means = np.zeros(len(places), np.float32)
    _mean_responses(scores.ravel(), quiet.ravel(), places, cells, starts, rows.ravel(), means)
    return means / np.float32(MEAN_OF_GAUSSIAN)


@kernel
def _weighted_lines(scores: Array, places: Indices, weights: Array, lines: Indices, sums: Array) -> None:
    for line in range(len(lines)):
        total = broadcast(0)
        for index in range(len(places)):
            total += load_scalar(weights, index) * load(scores, places[index] + lines[line])
        store(sums, line * LANES, total)


@kernel
def _mean_responses(
    scores: Array, quiet: Mask, places: Indices, cells: Indices, starts: Indices, rows: Array, means: Array
) -> None:
    for index in range(len(places)):
        total, count = 0.0, 0
        for cell in cells:
            centre = places[index] + cell
            if 0 <= centre < len(quiet) and quiet[centre]:
                response = broadcast(0)
                for row in range(len(starts)):
                    weights = load(rows, (index * len(starts) + row) * LANES)
                    response += weights * load(scores, centre + starts[row])
                total += min(abs(lane_sum(response)), _CENSORED)
                count += 1
        if count > _FEWEST_REFERENCES:
            means[index] = total / count
