"""Find what a scanner drew and did not measure: padding, black surrounds, saturated areas and text."""

from functools import reduce

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, has_few_levels, is_faintly_noisy
from denoise_cli.engine.filters.morphology import over_squares, run_starts
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.threads import in_strips, strip_rows
from denoise_cli.engine.stages.mask.background3d import lines_in

_BLOCK = 4
# Blocks from a flat one within which its value still counts as blank. Further on it is a clipped pixel.
_REACH = 2
# A lowest or highest value that stands this share of the range apart from all others was never measured.
_GAP = 0.05
_COMMON_READING = 0.2  # A value was measured if this share of the blocks hold it, far from any flat block.
_SLIVERS = 1.2  # Thin ends add at most this to padding. More are the zeros of low counts.
# A drawn stroke is this many pixels long at least, and this share of the range brighter than its side.
_STROKE, _STROKE_CONTRAST = 5, 0.3
_ALONE_FOR_EACH_RUN = 25  # Lettering has about one lone pixel for each stroke, and saturated counts hundreds.
# Flat greys above this share of the range mark a drawing if they are this common.
_DARK, _DRAWN = 0.15, 0.25


def foreground_mask_2d(plane: np.ndarray, valid: Mask | None) -> Mask | None:
    """Narrow `valid` to the pixels that can hold noise. None stands for all."""
    height, width = plane.shape
    image = np.ascontiguousarray(plane, np.float32)
    if valid is not None:
        image = np.where(valid, image, np.float32(np.nan))
    if height % (2 * _BLOCK) or width % (2 * _BLOCK):
        image = np.pad(image, [(0, -size % (2 * _BLOCK)) for size in image.shape], mode="reflect")
    lows, highs = np.empty((2, len(image) // _BLOCK, image.shape[1] // _BLOCK), np.float32)
    in_strips(_block_extremes, len(lows), strip_rows(image.shape[1]) // _BLOCK, image, lows, highs)
    lowest, highest = lows.min(), highs.max()
    if lowest > highest:
        return valid

    flat, blank = lows == highs, None
    if flat.any():
        flat = _unmeasured_blocks(image, lows, highs)
    if flat.any():
        levels = np.where(lows == highs, lows, np.float32(np.nan))
        blank = _around_flat_blocks(image, np.where(flat, levels, np.float32(np.nan)))
        if lowest < highest and (flat & (lows == highest)).any():
            blank &= ~_thin(image == highest)  # Beside a saturated area, stripes and noise saturate too.
        if (flat & (lows == lowest)).any():
            padding = image == lowest
            count = np.count_nonzero(padding)
            if count < _SLIVERS * np.count_nonzero(blank):
                apart = np.count_nonzero(image < lowest + _GAP * (highest - lowest)) == count
                blank |= padding if apart else lines_in(padding)
        islands = _islands(blank)
        if _is_drawing(levels, lowest, highest, int(np.count_nonzero(~islands))):
            islands[:] = True
        blank |= _enlarged(islands, _BLOCK)
    inked = highs == highest  # A stroke is longer than a block.
    if (inked[1:] & inked[:-1]).any() or (inked[:, 1:] & inked[:, :-1]).any():
        strokes = _strokes(image, lowest, highest)
        if strokes is not None:
            blank = strokes if blank is None else blank | strokes
    if blank is None:
        return valid
    return ~blank[:height, :width] if valid is None else valid & ~blank[:height, :width]


def _unmeasured_blocks(image: Array, lows: Array, highs: Array) -> Mask:
    """The blocks of one value that chance does not explain."""
    at_lowest = lows == lows.min()
    at_ends = at_lowest | (lows == highs.max())
    # Faint noise can leave a small block flat by chance, so a middling value has to fill a large one.
    large = _enlarged(_pooled(np.minimum, lows, 2) == _pooled(np.maximum, highs, 2), 2)
    flat = (lows == highs) & (large | at_ends)
    if flat.any() and is_faintly_noisy(image):  # Rounding has made them, unless they are a surround.
        flat &= large & at_ends
    elif flat.any() and has_few_levels(image):
        flat &= large
    if (black := flat & at_lowest).any():
        # In low counts the lowest value is a common reading, and fills a block here and there by chance.
        touching = np.count_nonzero(at_lowest & ~over_squares(np.logical_or, black, _REACH))
        if touching > _COMMON_READING * np.count_nonzero(~black):
            flat &= ~black
    return np.asarray(flat)


@kernel
def _block_extremes(image: Array, lows: Array, highs: Array, start: int, stop: int) -> None:
    """Each block's least and greatest value, passing over NaN. A block of nothing else gets inf and -inf."""
    least, most = empty(image.shape[1], np.float32), empty(image.shape[1], np.float32)
    for y in range(start, stop):
        for x in range(len(least)):
            low, high = np.float32(np.inf), np.float32(-np.inf)
            for row in range(_BLOCK):
                value = image[_BLOCK * y + row, x]
                low, high = value if value < low else low, value if value > high else high
            least[x], most[x] = low, high
        for x in range(lows.shape[1]):
            low, high = least[_BLOCK * x], most[_BLOCK * x]
            for column in range(1, _BLOCK):
                under, over = least[_BLOCK * x + column], most[_BLOCK * x + column]
                low, high = under if under < low else low, over if over > high else high
            lows[y, x], highs[y, x] = low, high


def _pooled(combine: np.ufunc, values: np.ndarray, size: int) -> np.ndarray:
    rows = reduce(combine, (values[row::size] for row in range(size)))
    return np.asarray(reduce(combine, (rows[:, column::size] for column in range(size))))


def _enlarged(mask: Mask, size: int) -> Mask:
    """By 2 or 4. A product fills each byte of a wider integer, several times as fast as `repeat` would."""
    wide = mask.astype(f"u{size}") * int.from_bytes(b"\1" * size)
    return wide.repeat(size, axis=0).view(bool)


def _around_flat_blocks(image: Array, levels: Array) -> Mask:
    near = np.where(np.isnan(levels), over_squares(np.fmin, levels, _REACH), levels)
    strips = image.reshape(len(levels), _BLOCK, -1)
    return np.equal(strips, near.repeat(_BLOCK, axis=1)[:, np.newaxis]).reshape(image.shape)


def _thin(area: Mask) -> Mask:
    """The parts that are one pixel across."""
    padded = np.pad(area, 1)
    return area & ~((padded[:-2, 1:-1] | padded[2:, 1:-1]) & (padded[1:-1, :-2] | padded[1:-1, 2:]))


def _islands(blank: Mask) -> Mask:
    """Letters, rulers and traces: what is too thin, amid the blank, to be part of a scan."""
    broad = over_squares(np.logical_and, ~_pooled(np.logical_or, blank, _BLOCK), 1)
    return ~over_squares(np.logical_or, broad, 1 + _REACH)


def _is_drawing(levels: Array, lowest: float, highest: float, other_blocks: int) -> bool:
    """Whether flat areas of several greys make up the picture, so that the rest is their edges."""
    greys = levels[(levels > lowest + _DARK * (highest - lowest)) & (levels < highest)]
    if greys.size <= _DRAWN * other_blocks:
        return False
    surrounds = np.concatenate((levels[0], levels[-1], levels[:, 0], levels[:, -1]))
    greys = greys[~np.isin(greys, surrounds)]
    return greys.size > _DRAWN * other_blocks and len(np.unique(greys)) > 2


def _strokes(image: Array, lowest: float, highest: float) -> Mask | None:
    """Text and callipers over the scan: runs of the highest value with a sharp side, and what they touch."""
    ink = image == highest
    seeds = np.zeros_like(ink)
    dark = highest - _STROKE_CONTRAST * (highest - lowest)
    for lines, found, axis in ((image, seeds, 1), (image.T, seeds.T, 0)):
        places = run_starts(ink, axis, _STROKE)
        line, start = places[1 - axis], places[axis]
        run = start[:, np.newaxis] + np.arange(_STROKE)
        for side in (-1, 1):
            beside = np.clip(line + side, 0, len(lines) - 1)
            brightest = lines[beside[:, np.newaxis], run].max(axis=1)
            sharp = brightest < dark
            if sharp.any():
                sharp[sharp] = brightest[sharp] + _stripe_steps(lines, line[sharp], side, highest) < dark
                found[line[sharp], start[sharp]] = True
    if not seeds.any():
        return None
    # Noise that saturates makes a few runs by chance, among far more pixels that stand alone.
    alone = ink[1:-1, 1:-1] & ~(ink[:-2, 1:-1] | ink[2:, 1:-1] | ink[1:-1, :-2] | ink[1:-1, 2:])
    is_chance = np.count_nonzero(alone) > _ALONE_FOR_EACH_RUN * np.count_nonzero(seeds)
    return None if is_chance else ink & over_squares(np.logical_or, seeds, 3 * _STROKE)


def _stripe_steps(lines: Array, chosen: np.ndarray, side: int, highest: float) -> Array:
    """How far each chosen line is above the next where it has no ink. A saturated stripe is no stroke."""
    own, repeats = np.unique(chosen, return_inverse=True)
    steps = np.where(lines[own] < highest, lines[own] - lines[own + side], np.float32(np.nan))
    counts = np.isfinite(steps).sum(axis=1)
    medians = np.sort(steps, axis=1)[np.arange(len(own)), counts // 2]
    return np.where(counts > lines.shape[1] / 2, np.maximum(medians, 0), np.float32(0))[repeats]
