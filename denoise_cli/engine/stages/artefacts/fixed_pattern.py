"""Learn the offset that each pixel of a thermal sensor adds to every frame, from a camera that moves.

The pattern is what the frames have and their aligned neighbours lack. It is learned twice, from the earlier
and the later frames, and kept as far as the two agree and it looks like a sensor's. The constants were set on
a bolometer in a car, and on thermal scenes with and without a simulated pattern.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, at_resolution
from denoise_cli.engine.devices import THERMAL
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.estimate import estimate
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.shrinkage.local_laplace import shrink_magnitudes
from denoise_cli.engine.stages.artefacts.stripes import destriped
from denoise_cli.engine.stages.findings.cells import cell_sums, spread
from denoise_cli.engine.stages.neighbours.motion import find_flow
from denoise_cli.engine.stages.neighbours.warp import CELL, warped, with_margin
from denoise_cli.engine.transforms.dtcwt import dual_tree

_FEWEST_FRAMES = 8
_OFFSETS = np.array([-8, -3, -1, 1, 3, 8])  # Far frames have moved enough to show the coarse pattern.
# Motion is found twice, without so many of the finest resolutions. The pattern would hold it at zero there.
_FINEST_LEFT_OUT = 2, 1
_ROUNDS = 3  # For each of those.
_MOMENTUM = np.float32(0.5)
_MOVED = 0.7  # Pixels. A cell that has moved less shows nothing of the pattern.
_LEAST_MOVING = 0.15  # The share of the cells that must have moved.
_MISFIT = 10  # A place with this many times the typical squared difference counts half.
_UNCHANGED = 3  # A cell that changes by no more than this many times the quietest ones has not moved,
_DETAILED = 5  # if its detail has this many times their energy,
_OVER_PATTERN = 0.3  # and more than what the first guess leaves of the pattern.
# The share of such cells from which the camera stands still. The flow beside a passer-by is then wrong, and
# would make a ghost of the background. It is 0.3 in such a scene, and 0.1 in the car.
_MOST_HELD = 0.15
_ALWAYS_HELD = (
    0.7  # A cell that is held in this share of the frames shows a bonnet, or what the camera follows.
)
_LEVELS = 5
_AGREEMENT_WINDOW = 11
_GROWTH = 4  # The most that a sensor's pattern gains in power with each coarser level.
_OVER_TYPICAL = 2  # And the most that it has in any place, over its median.
_SHOWN = 0.2, 0.8  # A frame that shows these shares of the pattern loses none of it, and all of it.


class _View(NamedTuple):
    """One frame of a run, and the offsets of the frames that it is compared with."""

    run: Array
    at: int
    offsets: Indices


def learn_pattern(runs: Sequence[Array]) -> Array | None:
    """Each run holds consecutive frames, with NaN where they are not valid. None if the scene stays put."""
    views = [
        _View(run, at, offsets)
        for run in runs
        for at in range(len(run))
        if (offsets := _OFFSETS[(at + _OFFSETS >= 0) & (at + _OFFSETS < len(run))]).size
    ]
    if len(views) < _FEWEST_FRAMES or min(runs[0].shape[1:]) < 4 * CELL:
        return None
    halves = views[: len(views) // 2], views[len(views) // 2 :]
    patterns = [_from_the_mean(half) for half in halves]
    if not (sigma := np.float32(patterns[0].std())):
        return None
    first_guess = (patterns[0] + patterns[1]) / np.float32(2)
    held = np.mean(each(partial(_held_still, first_guess, sigma), views), axis=0)
    if held.mean() > _MOST_HELD:
        return None
    free = held < _ALWAYS_HELD
    for finest in _FINEST_LEFT_OUT:
        both = (patterns[0] + patterns[1]) / np.float32(2)
        flows = [[flow * free for flow in each(partial(_flow, both, sigma, finest), half)] for half in halves]
        if np.mean([_has_moved(flow).mean() for flow in flows[0] + flows[1]]) < _LEAST_MOVING:
            return None
        patterns = [_improved(*own, sigma) for own in zip(patterns, halves, flows, strict=True)]
    return _agreed(patterns[0], patterns[1], free)


def _held_still(pattern: Array, sigma: np.float32, view: _View) -> Mask:
    """The cells that have detail, and differ from the furthest frame by no more than noise."""
    run, at, offsets = view
    halves = halved(
        np.stack([run[at] - pattern, run[at] - run[at + offsets[np.argmax(abs(offsets))]]]) / sigma
    )
    bands = np.nan_to_num(local_mean(halves, 3) - local_mean(halves, 7))
    detail, change = (local_mean(cell_sums(np.square(band), CELL // 2), 3) for band in bands)
    noise = quantile(change.ravel(), 0.1)
    return (change <= _UNCHANGED * noise) & (detail > max(_DETAILED * noise, _OVER_PATTERN))


def _from_the_mean(views: Sequence[_View]) -> Array:
    """A first guess. Motion blurs the scene in the mean frame, so its stripes and grain are the sensor's."""
    total, count = np.zeros((2, *views[0].run.shape[1:]), np.float32)
    for run, at, _ in views:
        total += np.nan_to_num(run[at])
        count += np.isfinite(run[at])
    valid = None if count.all() else count > 0
    mean = Block(fill_invalid(total / np.maximum(count, 1), valid), valid, levels=_LEVELS)
    plain = destriped(mean)[0]
    if not count.any() or not (noise := estimate([plain], "auto", THERMAL)[0]):
        return mean.pixels - plain.pixels
    pyramid = plain.take_pyramid()
    shrink_magnitudes(pyramid, noise, _LEVELS - 1)
    return mean.pixels - dual_tree.inverse(pyramid)


def _flow(pattern: Array, sigma: np.float32, finest: int, view: _View) -> Array:
    run, at, offsets = view
    return find_flow((run[at] - pattern) / sigma, (run[at + offsets] - pattern) / sigma, offsets, finest)


def _has_moved(flow: Array) -> Mask:
    return np.greater(np.hypot(flow[:, 0], flow[:, 1]), _MOVED)


def _improved(pattern: Array, views: Sequence[_View], flows: Sequence[Array], sigma: np.float32) -> Array:
    step, pairs = np.zeros_like(pattern), list(zip(views, flows, strict=True))
    for _ in range(_ROUNDS):
        total, weight = sum(each(partial(_lacking, pattern, sigma), pairs), np.zeros((2, 1, 1), np.float32))
        step = _MOMENTUM * step + total / (weight + len(_OFFSETS))
        pattern = pattern + sigma * step
    return pattern


def _lacking(pattern: Array, sigma: np.float32, pair: tuple[_View, Array]) -> Array:
    """The weighted sum of a frame's differences from its aligned neighbours, and the sum of the weights."""
    (run, at, offsets), flow = pair
    differences = np.empty((len(offsets), *pattern.shape), np.float32)
    warped(with_margin(run[at + offsets] - pattern), flow, differences)
    np.subtract(run[at] - pattern, differences, out=differences)
    differences /= sigma
    known = np.stack([spread(moved, CELL, pattern.shape) for moved in _has_moved(flow)])
    known &= np.isfinite(differences)
    if not known[:, ::3, ::3].any():
        return np.zeros((2, *pattern.shape), np.float32)
    np.copyto(differences, 0, where=~known)
    for difference, own in zip(differences, known, strict=True):  # A frame's brightness drifts as a whole.
        difference -= own * (difference.sum() / np.float32(own.sum() or 1))
    misfit = local_mean(np.square(differences), 5)
    misfit /= np.float32(_MISFIT * quantile(misfit[:, ::3, ::3][known[:, ::3, ::3]]) + 1e-6)
    weights = known / (1 + np.square(misfit, out=misfit))
    return np.stack([np.einsum("tyx,tyx->yx", weights, differences), weights.sum(axis=0)])


def _agreed(first: Array, second: Array, free: Mask) -> Array:
    """A Wiener filter on their mean. Their difference has as much noise as that, and no pattern.

    A ghost of the scene may be in both. Unlike a sensor's pattern, it is strong in few places, and coarse.
    """
    mean, error = (dual_tree.forward((first + sign * second) / 2, _LEVELS) for sign in (1, -1))
    typical = np.full(6, np.inf, np.float32)
    for bands, errors in zip(mean.levels, error.levels, strict=True):
        total, wrong = (local_mean(np.square(own).sum(axis=1), _AGREEMENT_WINDOW) for own in (bands, errors))
        agreed, places = np.maximum(total - wrong, 0), at_resolution(free, total.shape[1:])
        typical = np.minimum(np.median(agreed[:, places | ~places.any()], axis=1), _GROWTH * typical)
        agreed = np.minimum(agreed, _OVER_TYPICAL * typical.reshape(6, 1, 1))
        bands *= (agreed / np.maximum(total, np.float32(1e-30)))[:, np.newaxis]
    mean.low[:] = 0  # Shading so smooth cannot be told from a scene that keeps its layout, as a road does.
    return dual_tree.inverse(mean)


def without_pattern(block: Block, pattern: Array) -> tuple[Block, float]:
    """The frame less as much of the pattern as it shows, and the variance of that.

    A camera corrects itself now and then, and the frames after that have less of it.
    """
    fine = pattern - local_mean(pattern, 5)
    fine *= True if block.valid is None else block.valid
    detail = block.pixels - local_mean(block.pixels, 5)
    shown = np.sum(detail * fine, dtype=float) / (np.sum(fine * fine, dtype=float) or 1)
    share = np.float32(np.interp(shown, _SHOWN, (0, 1)))
    pixels = fill_invalid(block.pixels - share * pattern, block.valid)
    return replace(block, pixels=pixels), float(share**2 * pattern.var())
