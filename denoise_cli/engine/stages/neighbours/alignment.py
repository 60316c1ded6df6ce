"""Lay the frames beside a frame onto it, and leave out what they show that it does not."""

from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.halving import halved, onto_children
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import local_mean, smooth
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.stages.findings.cells import cell_sums
from denoise_cli.engine.stages.neighbours.motion import find_flow
from denoise_cli.engine.stages.neighbours.warp import warped, with_margin

# A frame repeats the one before if their mean difference is under both of these shares: of the noise's
# deviation, and of the largest such difference. A codec leaves that much between two copies.
_REPEAT_OF_NOISE = 0.15
_REPEAT_OF_LARGEST = 0.3
_SAMPLES = 4096
# Spots are sought at half the resolution, after this blur and less the mean over this window.
_SPOT_BLUR = np.array([0.2, 0.6, 0.2], np.float32)
_SURROUNDINGS = 31
_SPOT = 3.5  # Deviations. A false alarm costs one frame of the average at that place.
_SPREAD = np.array([0.4, 0.9, 0.4], np.float32)  # A spot reaches beyond its significant pixels.
_RANK = 0.8  # The deviation is read at this rank of the absolute values, since most may be 0 in low counts.
_AT_RANK = 1.28  # A standard normal variable's value there.
# Over the nearest frame's, the most that another's difference can be noise. It is 1.8 five frames away where
# adjacent frames' noise correlates by 0.8.
_MOST_GROWTH = 1.8
_LEAST_RELATIVE_SIGMA = 0.5
_DETAIL_WINDOW = 7  # Detail is what differs from the mean over this window.
_PLACE = 8  # The side, at half the resolution, of the squares in which two frames' detail is compared.
_STRONGEST = 0.8  # Squares are compared from this rank of their detail on,
_OVER_NOISE = 8  # and if they have this many times the energy of the noise, which may be underestimated.
_FEWEST_PLACES = 4
_SPOT_GAIN = 0.042  # The share of white noise's variance that is in that detail.
# The energy of a frame's difference over that of the detail. Unrelated pictures measure 0.97 or more, even
# after they were aligned, and frames of one scene under 0.65.
_UNRELATED = 0.8


class Aligned(NamedTuple):
    """A frame and its neighbours, in their order, in the frame's own geometry.

    frames: where a neighbour is missing or differs, it holds the mean of the rest.
    own: the frame's index.
    weights: at half the resolution, how far each frame holds its own pixels.
    """

    frames: Array
    own: int
    weights: Array


def distinct(block: Block, sigma: float) -> Indices:
    """The indices of the neighbours that are no repeat of a nearer frame."""
    step = block.pixels.size // _SAMPLES | 1
    frames = [*block.neighbours[: block.earlier], block.pixels, *block.neighbours[block.earlier :]]
    changes = abs(np.diff([frame.ravel()[::step] for frame in frames], axis=0))
    known = np.isfinite(changes)
    change = changes.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1)
    return np.flatnonzero(change > min(_REPEAT_OF_NOISE * sigma, _REPEAT_OF_LARGEST * change.max()))


def in_noise_units(block: Block, chosen: Indices, sigma: float) -> tuple[Array, Array]:
    """The frame and the chosen neighbours, centred, with NaN where they are not valid."""
    frames = np.stack([block.pixels, *(block.neighbours[index] for index in chosen)])
    frames -= np.float32(block.pixels[::4, ::4].mean())
    frames /= np.float32(sigma)
    if block.valid is not None:
        np.copyto(frames[0], np.nan, where=~block.valid)
    return frames[0], frames[1:]


def motion_of(block: Block, chosen: Indices, sigma: float, *, thorough: bool) -> Array:
    offsets = chosen - block.earlier + (chosen >= block.earlier)
    return find_flow(*in_noise_units(block, chosen, sigma), offsets, thorough=thorough)


def align(block: Block, chosen: Indices, flow: Array, noise: NoiseModel) -> Aligned | None:
    """`noise` is that of the frame alone. It need only be roughly right."""
    own = int(np.count_nonzero(chosen < block.earlier))
    frames = np.empty((len(chosen) + 1, *block.pixels.shape), np.float32)
    for at, index in enumerate(chosen):
        target = frames[at + (at >= own), np.newaxis]
        warped(with_margin(block.neighbours[index][np.newaxis]), flow[at, np.newaxis], target)
    frames[own] = block.pixels
    frames -= block.pixels
    if block.valid is not None:
        np.copyto(frames, np.nan, where=~block.valid)
    differences = halved(frames)
    known = np.isfinite(differences)
    np.copyto(differences, 0, where=~known)
    blurred = smooth(differences, _SPOT_BLUR)
    detail = _excess(smooth(halved(block.pixels), _SPOT_BLUR), _DETAIL_WINDOW, noise)
    related = _are_related(_excess(blurred, _DETAIL_WINDOW, noise), known, detail, noise)
    if np.count_nonzero(related) < 2:
        return None
    if not related.all():
        frames, blurred, known, own = (
            frames[related],
            blurred[related],
            known[related],
            int(related[:own].sum()),
        )
    weights = _weights(_excess(blurred, _SURROUNDINGS, noise), known, own)
    _fill_with_mean(frames, weights, block.pixels)
    return Aligned(frames, own, weights)


def _excess(images: Array, window: int, noise: NoiseModel) -> Array:
    """How far each pixel is from the mean around it, against the sigma map."""
    scores = images - local_mean(images, window)
    np.abs(scores, out=scores)
    if noise.sigma_map is not None:
        shape = scores.shape[-2:]
        scores /= np.maximum(resample(noise.sigma_map, shape, box_of(shape, (0, 0))), _LEAST_RELATIVE_SIGMA)
    return scores


def _are_related(scores: Array, known: Mask, detail: Array, noise: NoiseModel) -> Mask:
    """Which frames show the strongest detail of this one. One from beyond a cut does not."""
    own = cell_sums(np.square(detail), _PLACE)
    variance = np.mean([noise.band_variance(level, way) for level in (1, 2) for way in range(6)])
    strong = own > max(quantile(own.ravel(), _STRONGEST), _OVER_NOISE * _PLACE**2 * _SPOT_GAIN * variance)
    related = np.ones(len(scores), bool)
    for at, (score, has) in enumerate(zip(scores, known, strict=True)):
        places = strong & (cell_sums(has.view(np.uint8), _PLACE) > _PLACE**2 / 2)
        if np.count_nonzero(places) >= _FEWEST_PLACES:
            related[at] = quantile(cell_sums(np.square(score), _PLACE)[places] / own[places]) < _UNRELATED
    return related


def _weights(scores: Array, known: Mask, own: int) -> Array:
    """0 where a frame is missing, or differs from its own by a spot or an edge that noise does not explain.

    A change of brightness over much of the frame is left in, since the transform along time follows it.
    """
    step = scores[0].size // _SAMPLES | 1
    samples = (score.ravel()[::step][has.ravel()[::step]] for score, has in zip(scores, known, strict=True))
    deviations = np.array([quantile(values, _RANK) / _AT_RANK if values.size else 0 for values in samples])
    least = deviations.min(where=deviations > 0, initial=np.inf)
    scores /= np.clip(deviations, least, _MOST_GROWTH * least).astype(np.float32).reshape(-1, 1, 1)
    scores -= np.float32(_SPOT)
    weights = np.subtract(1, smooth(scores.clip(0, 1, out=scores), _SPREAD), out=scores)
    weights.clip(0, 1, out=weights)
    # What neither adjacent frame has is this frame's alone, though it may not show against a noisier one.
    weights *= weights[[at for at in (own - 1, own + 1) if 0 <= at < len(weights)]].max(axis=0)
    weights *= known
    weights[own] = 1
    return weights


@kernel
def _fill_with_mean(differences: Array, weights: Array, frame: Array) -> None:
    """Turn the differences into frames, each moved to the weighted mean as far as it has no weight."""
    count, height, width = differences.shape
    wide, scratch = empty((count, width), np.float32), empty((2, width), np.float32)
    mean, total, zero = scratch[0], scratch[1], np.float32(0)
    for y in range(height):
        for x in range(width):
            mean[x] = total[x] = zero
        for index in range(count):
            row, weight = differences[index, y], wide[index]
            if y % 2 == 0:
                onto_children(weight, weights[index, y // 2])
            for x in range(width):
                row[x] = row[x] if row[x] == row[x] else zero
                mean[x] += weight[x] * row[x]
                total[x] += weight[x]
        for x in range(width):
            mean[x] /= total[x]
        for index in range(count):
            row, weight, own = differences[index, y], wide[index], frame[y]
            for x in range(width):
                row[x] = own[x] + (mean[x] + weight[x] * (row[x] - mean[x]))
