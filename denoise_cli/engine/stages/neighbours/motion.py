"""Find where each cell of a frame lies in the frames beside it.

The search goes from coarse to fine. At each resolution a cell takes the best of a few candidates, and then
steps of Lucas and Kanade's method. At the end it takes the simplest of no motion, one shift of the whole
frame and its own flow, unless another fits clearly better. The constants were set on two filmed scenes, a
time-lapse and a photograph that was turned, zoomed and bent.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.filters.smoothing import local_mean, smooth
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.stages.neighbours.warp import CELL, cell_grid, mismatch, with_margin

_LEAST_SIDE = 3 * CELL  # Of the coarsest resolution.
_CORRELATED_PIXELS = 1 << 14  # The whole frame's shift is first sought at a resolution with no more.
_SHIFT_PENALTY = 0.02  # By this share one shift must lower the squared error against no motion.
_FLOW_PENALTY = 0.03  # The same for a cell's own flow, and for a flow that it takes from another cell.
_FULL_VOTE = 0.3  # A cell whose errors differ by this, in logarithms, has its full say in that.
_NO_SHIFT = 0.05  # Pixels.
_BESIDE = 2  # Cells. A cell at the edge of a moving object tries the flows of those this far away.
_ROUGHNESS_PENALTY = 0.1  # More for each pixel by which a cell's flow differs from that around it,
_ROUGHEST = 3.0  # up to this many.
_CHANCE_IF_WHITE = 0.17  # The median step in the logarithm of white noise's energy from a cell to the next.
_LONGEST_STEP = 2.0  # Pixels. The error is linear in the displacement only over about this distance.
_DAMPING = np.float32(1)  # The inverse variance of a step, in pixels, before anything is measured.
_LEAST_VARIANCE = np.float32(1e-3)  # Of a difference, against the noise's.
_LEAST_OVERLAP = CELL**2 // 4  # Pixels that a cell must share with the other frame to be judged.
_BINOMIAL = np.array([0.25, 0.5, 0.25], np.float32)
_POOLED = np.array([0.25, 1, 0.25], np.float32)  # The weight of each cell in its neighbours' steps.


def find_flow(
    frame: Array, others: Array, offsets: Indices, finest: int = 0, *, thorough: bool = False
) -> Array:
    """For each of the `others`, the displacement in pixels by axis and cell, as `warp.warped` takes it.

    The frames are in units of their noise, with NaN where they are not valid. `offsets` are the places of
    the others in time, counted from the frame. The `finest` resolutions are left out. Only a
    `thorough` search tries every candidate at the full resolution, which gains 0.1 dB for twice the time.
    """
    frames, stacks = [frame], [others]
    while min(frames[-1].shape) >= 2 * _LEAST_SIDE:
        frames.append(halved(smooth(frames[-1], _BINOMIAL)))
        stacks.append(halved(smooth(stacks[-1], _BINOMIAL)))
    coarsest = len(frames) - 1
    searched = next((at for at, own in enumerate(frames) if own.size <= _CORRELATED_PIXELS), coarsest)
    shift = _whole_shifts(frames[searched], stacks[searched]) * np.float32(2**searched)
    finest, flow = min(finest, coarsest), shift
    for depth in reversed(range(finest, len(frames))):
        level = _Level(frames[depth], stacks[depth])
        zero, scale = np.zeros((len(others), 2, *level.grid), np.float32), np.float32(2**depth)
        if depth >= searched:
            terms = level.tried(zero + shift / scale).terms.sum(axis=(2, 3), keepdims=True)
            shift = shift + scale * _step(terms)
        still = level.tried(zero)
        moved = level.tried(zero + shift / scale) if abs(shift).max() > _NO_SHIFT * scale else still
        shift = moved.flow[..., :1, :1] * scale
        shift = shift + scale * _step(moved.terms.sum(axis=(2, 3), keepdims=True))
        # Where a cell cannot tell, it goes with the whole frame.
        votes = np.log((still.cost + _LEAST_VARIANCE) / (moved.cost + _LEAST_VARIANCE)).clip(
            -_FULL_VOTE, _FULL_VOTE
        )
        gain = np.nansum(votes - _SHIFT_PENALTY, axis=(1, 2), keepdims=True)
        simple = _better(moved, still, np.where(gain > 0, _SHIFT_PENALTY, -_SHIFT_PENALTY))
        best = simple if depth == coarsest else _better(level.tried(_enlarged(flow, level.grid)), simple, 0)
        for candidate in _borrowed(best.flow, offsets, thorough) if depth or thorough else ():
            best = _better(best, level.tried(candidate), _FLOW_PENALTY)
        if thorough or depth > 1:
            best = level.tried(best.flow + _pooled_step(best))
        flow = best.flow + _pooled_step(best)
    best = level.tried(flow, slopes=False)
    simple = simple._replace(sums=simple.sums[:, :2])
    flow = _better(simple, best, _penalty(best)).flow
    for depth in reversed(range(finest)):
        flow = _enlarged(flow, cell_grid(frames[depth].shape))
    return flow


class _Trial(NamedTuple):
    """A flow, the sums of `warp.mismatch` under it, and the mean squared error around each cell."""

    flow: Array
    sums: Array
    cost: Array

    @property
    def terms(self) -> Array:
        """The five sums of each cell's normal equations. A cell that fits badly counts for less."""
        variance = self.sums[:, 1] / np.maximum(self.sums[:, 0], 1)
        typical = _medians(variance[:, ::3, ::3]) + _LEAST_VARIANCE
        return np.multiply(self.sums[:, 2:], (2 / (variance + typical))[:, np.newaxis], dtype=np.float32)


class _Level:
    """The frames at one resolution."""

    def __init__(self, frame: Array, others: Array) -> None:
        self.grid, self._others = cell_grid(frame.shape), with_margin(others)
        height, width = frame.shape
        self._own = np.zeros((3, CELL * self.grid[0], 2 * CELL * -(-self.grid[1] // 2)), np.float32)
        self._own[0] = np.nan
        self._own[0, :height, :width] = frame
        self._own[1, 1 : height - 1, :width] = (frame[2:] - frame[:-2]) / 2
        self._own[2, :height, 1 : width - 1] = (frame[:, 2:] - frame[:, :-2]) / 2
        np.copyto(self._own[1:], 0, where=np.isnan(self._own[1:]))

    def tried(self, flow: Array, *, slopes: bool = True) -> _Trial:
        flow = np.ascontiguousarray(flow, np.float32)
        sums = mismatch(self._others, flow, self._own, slopes=slopes)
        counts, errors = smooth(sums[:, :2], _BINOMIAL).swapaxes(0, 1)
        cost = errors / np.maximum(counts, 1)
        np.copyto(cost, np.nan, where=sums[:, 0] < _LEAST_OVERLAP)
        return _Trial(flow, sums, cost)


def _medians(values: np.ndarray) -> Array:
    """Of each frame's cells."""
    rows = values.reshape(len(values), -1)
    return np.partition(rows, rows.shape[1] // 2, axis=1)[:, rows.shape[1] // 2, np.newaxis, np.newaxis]


def _better(usual: _Trial, other: _Trial, penalty: np.ndarray | float) -> _Trial:
    """Cell by cell. A cell that has left the frame under either flow keeps the usual one."""
    wins = other.cost * np.asarray(1 + penalty, np.float32) < usual.cost
    return _Trial(
        np.where(wins[:, np.newaxis], other.flow, usual.flow),
        np.where(wins[:, np.newaxis], other.sums, usual.sums),
        np.where(wins, other.cost, usual.cost),
    )


def _penalty(trial: _Trial) -> Array:
    """A flow that follows the noise is rough. It also gains more where the noise is coarse or sparse."""
    roughness = smooth(abs(trial.flow - smooth(trial.flow, _BINOMIAL)).sum(axis=1), _BINOMIAL)
    steps = abs(np.diff(np.log(trial.sums[:, 1] + _LEAST_VARIANCE), axis=2))
    chance = np.maximum(_medians(steps[:, ::2]) / _CHANCE_IF_WHITE, 1)
    return np.multiply(
        _FLOW_PENALTY + _ROUGHNESS_PENALTY * np.minimum(roughness, _ROUGHEST), chance, dtype=np.float32
    )


def _enlarged(flow: Array, grid: tuple[int, int]) -> Array:
    return smooth(2 * flow.repeat(2, axis=2).repeat(2, axis=3)[..., : grid[0], : grid[1]], _BINOMIAL)


def _borrowed(flow: Array, offsets: Indices, thorough: bool) -> Iterable[Array]:
    """The flows of nearby cells, and those that a steady motion would give from the nearer frames."""
    rows, columns = (np.arange(length) for length in flow.shape[2:])
    for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)) if thorough else ((1, 1), (-1, -1)):
        yield flow.take(rows + _BESIDE * down, 2, mode="clip").take(
            columns + _BESIDE * across, 3, mode="clip"
        )
    if len(offsets) > 2:
        nearer = np.where(abs(offsets) > 1, offsets - np.sign(offsets), 2 * offsets)
        for wanted in (np.sign(offsets), nearer)[: 1 + thorough]:
            sources = abs(offsets - wanted[:, np.newaxis]).argmin(axis=1)
            yield flow[sources] * (offsets / offsets[sources]).astype(np.float32).reshape(-1, 1, 1, 1)


def _whole_shifts(frame: Array, others: Array) -> Array:
    """In whole pixels, from the peak of the cross-correlation of the frames' detail."""
    frames = np.concatenate((frame[np.newaxis], others))
    taper = np.outer(*(np.sqrt(np.hanning(length + 2)[1:-1]) for length in frame.shape)).astype(np.float32)
    spectra = np.fft.rfft2(np.nan_to_num(frames - local_mean(frames, 5)) * taper)
    correlation = np.fft.irfft2(spectra[1:] * spectra[0].conj(), frame.shape)
    peaks = np.transpose(np.unravel_index(correlation.reshape(len(others), -1).argmax(axis=1), frame.shape))
    half = np.array(frame.shape) // 2
    return np.asarray((peaks + half) % frame.shape - half, np.float32)[..., np.newaxis, np.newaxis]


def _pooled_step(trial: _Trial) -> Array:
    """Cells have different flows, so their equations are pooled as those of the whole displacement."""

    def at_flow(terms: Array) -> Array:
        return terms[:, 2:4] * trial.flow[:, :1] + terms[:, 3:] * trial.flow[:, 1:]

    terms = trial.terms
    terms[:, :2] += at_flow(terms)
    terms = smooth(terms, _POOLED)
    terms[:, :2] -= at_flow(terms)
    return _step(terms)


def _step(terms: Array) -> Array:
    down, across, first, mixed, second = terms.astype(np.float64).swapaxes(0, 1)
    first, second = first + _DAMPING, second + _DAMPING
    step = np.stack([second * down - mixed * across, first * across - mixed * down], axis=1)
    step /= np.maximum(first * second - mixed * mixed, _DAMPING**2)[:, np.newaxis]
    return np.clip(step, -_LONGEST_STEP, _LONGEST_STEP).astype(np.float32)
