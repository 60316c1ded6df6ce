"""Recognise phase that wraps. Averaging across a wrap gives values that the phase never had."""

import numpy as np

from denoise_cli.engine.arrays import Mask
from denoise_cli.engine.catalog import MAGNITUDE

_WITHOUT_PHASE = ("CT", "PT", "NM", "US", "IVUS", "CR", "DX", "MG", "XA", "RF")
# In turns. Beside a wrap the phase changes by less than this from pixel to pixel, which noise that fills the
# range does at all six places once in 700 times.
_STEP = 1 / 6
# Wraps number at least this many, and this share of all jumps across the range.
_FEWEST_WRAPS, _LEAST_SHARE = 16, 0.02
# Phase comes as close to the ends of its range as it likes: the nearest tenth of the pixels at a wrap are
# within 0.15 of the median's distance. At an edge between two noisy levels it is 0.7.
_NEAREST_TENTH = 0.4
# The share of values in the middle half of the range: the least in any phase, and in a ramp.
_LEAST_MIDDLE, _RAMP_MIDDLE = 0.005, 0.3
_STEADY = 0.8  # Of the steps beside a ramp's wraps, this share go its way.
_PLANES, _ROW_PAIRS = 3, 64


def wraps(image: np.ndarray, valid: Mask | None, modality: str | None, quantity: str | None = None) -> bool:
    """Whether a grey image or volume jumps from one end of its range to the other, and is else smooth."""
    if modality in _WITHOUT_PHASE or quantity == MAGNITUDE:
        return False
    planes = [image if valid is None else np.where(valid, image, np.nan)]
    if image.ndim == 3:
        planes = [
            np.moveaxis(planes[0], axis, 0)[at]
            for axis, length in enumerate(image.shape)
            for at in {(2 * step + 1) * length // (2 * _PLANES) for step in range(_PLANES)}
        ]
    views = [lines for plane in planes if min(plane.shape) > 3 for lines in (plane, plane.T)]
    if not views or not _has_jumps([lines[: -1 : _row_step(lines)] for lines in views]):
        return False
    strips = list(map(_row_pairs, views))
    low = float(np.fmin.reduce([np.fmin.reduce(strip, axis=None) for strip in strips]))
    span = float(np.fmax.reduce([np.fmax.reduce(strip, axis=None) for strip in strips])) - low
    if not 0 < span < 1e30:
        return False
    around = np.concatenate([_around_jumps(strip, (1 - _STEP) * span) for strip in strips])
    if len(around) < _FEWEST_WRAPS:
        return False
    turns = (around - low) / span
    steps = np.concatenate((np.diff(turns)[:, :, ::2].reshape(-1, 4), np.diff(turns, axis=1)[:, 0, 1:3]), 1)
    smooth = (abs(steps - np.round(steps)) < _STEP).all(axis=1)
    if np.count_nonzero(smooth) < max(_FEWEST_WRAPS, _LEAST_SHARE * len(turns)):
        return False
    sides = turns[smooth, 0, 1:3]
    values = (np.concatenate([strip.ravel() for strip in strips]) - low) / span
    middle = np.count_nonzero(abs(values - 0.5) < 0.25) / np.count_nonzero(np.isfinite(values))
    # An even ramp may meet every wrap at the same two values. It goes the same way on both sides.
    slopes = steps[smooth, :2] * np.sign(sides[:, :1] - sides[:, 1:])
    if middle > _RAMP_MIDDLE and np.mean(slopes > 0) > _STEADY:
        return True
    return bool(middle > _LEAST_MIDDLE) and all(
        _reaches_end(at_wraps, everywhere)
        for at_wraps, everywhere in ((sides.min(axis=1), values), (1 - sides.max(axis=1), 1 - values))
    )


def _has_jumps(rows: list[np.ndarray]) -> bool:
    """A cheap first test, on the first row of each pair. Their range lies within that of the pairs."""
    flat = np.concatenate([own.ravel() for own in rows])
    span = float(np.fmax.reduce(flat)) - float(np.fmin.reduce(flat))
    return span < 1e30 and bool(
        np.count_nonzero(abs(flat[1:] - flat[:-1]) > (1 - _STEP) * span) >= _FEWEST_WRAPS
    )


def _row_step(plane: np.ndarray) -> int:
    return max(len(plane) // _ROW_PAIRS, 1)


def _row_pairs(plane: np.ndarray) -> np.ndarray:
    step = _row_step(plane)
    return np.stack((plane[:-1:step], plane[1::step]), axis=1)


def _around_jumps(pairs: np.ndarray, least: float) -> np.ndarray:
    """The 2x4 pixels around each step along a pair's first row that is larger than `least`."""
    jumps = abs(np.diff(pairs[:, 0, 1:-1])) > least
    pair, column = np.divmod(np.flatnonzero(jumps), jumps.shape[1])
    return np.stack([pairs[pair, :, column + offset] for offset in range(4)], axis=-1).astype(float)


def _reaches_end(at_wraps: np.ndarray, everywhere: np.ndarray) -> bool:
    """Whether these distances from an end of the range go down to it, without piling up as clipping does."""
    levels, counts = np.unique(everywhere[everywhere < _STEP], return_counts=True)
    if len(levels) < 8 or counts[0] > 3 * counts[1:4].max() + 0.05 * len(at_wraps):
        return False
    tenth, half = np.quantile(at_wraps, (0.1, 0.5))
    return bool(tenth <= _NEAREST_TENTH * half)
