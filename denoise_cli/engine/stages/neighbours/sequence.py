"""The stage along time or depth: align the frames beside a frame, measure their noise, and merge them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.remaining import remaining_noise
from denoise_cli.engine.noise.sequence.estimate import estimate_sequence
from denoise_cli.engine.noise.sequence.lasting import is_echo
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.neighbours.alignment import align, distinct, motion_of
from denoise_cli.engine.stages.neighbours.merging import Slab, components_of, merged, slab_of
from denoise_cli.engine.stages.neighbours.slice_correlation import noise_correlation
from denoise_cli.engine.stages.neighbours.warp import CELL
from denoise_cli.engine.transforms.dtcwt import dual_tree

# The correlation of two frames' grain where the scene has moved. A fixed pattern that rules the noise gives
# over 0.7, and the filmed scenes under 0.37.
_ON_THE_SENSOR = 0.45
_MOVED = 3.0  # Pixels. The scene's own grain is no longer alike after that.
_LEAST_MOVING = 0.1  # The share of the frame that must have moved for that test.
_STILL = 0.5  # A cell that moves by fewer pixels than this, on average over the frames, stands still.
_ALL_STILL = 0.95  # Of the cells.
_NEW_NOISE = 1.5  # The most that the mean then keeps, over what it would of independent noise.
_MOST_SHARED = 0.3  # With more of each frame's noise in all the others, groups across frames gain nothing.


class Merged(NamedTuple):
    """A frame after the stage.

    block, left: the frame with less noise, and that noise.
    measured, assumed: the noise that the frame had, and the same at the level that the user stated.
    slab: for `best`, the aligned frames.
    is_steady: whether nothing moves, and all the noise is new in each frame.
    """

    block: Block
    left: NoiseModel
    measured: NoiseModel
    assumed: NoiseModel
    slab: Slab | None = None
    is_steady: bool = False


class _Motion(NamedTuple):
    chosen: Indices
    flow: Array


def with_neighbours(
    blocks: Sequence[Block], measured: Sequence[NoiseModel | None], assumed: Sequence[NoiseModel | None],
    settings: Settings,
) -> list[Merged | None]:  # fmt: skip
    """For the channels of one frame, which move together. None where the neighbours cannot help."""
    results: list[Merged | None] = []
    motion = None
    for block, alone, stated in zip(blocks, measured, assumed, strict=True):
        level = stated.sigma if stated and (settings.states_level or stated.is_known) else None
        alone = alone or stated
        if alone is None or min(block.pixels.shape[-2:]) < 2 * CELL:
            results.append(None)
        elif block.pixels.ndim == 3:
            results.append(_volume(block, alone, level, settings))
        else:
            motion = motion or _motion(block, alone, settings)
            results.append(motion and _plane(block, motion, alone, level, settings))
    return results


def _motion(block: Block, noise: NoiseModel, settings: Settings) -> _Motion | None:
    chosen = distinct(block, noise.sigma)
    if not chosen.size:
        return None
    motion = _Motion(chosen, motion_of(block, chosen, noise.sigma, thorough=settings.preset == "best"))
    return None if not is_echo(noise) and _stays_on_the_sensor(block, motion) else motion


def _stays_on_the_sensor(block: Block, motion: _Motion) -> bool:
    """Whether the noise stays in place where the scene moves. Motion is then found only here and there."""
    distances = np.hypot(*motion.flow.swapaxes(0, 1))
    furthest = int(np.argmax((distances > _MOVED).sum(axis=(1, 2))))
    moved = (distances[furthest] > _MOVED).repeat(CELL, axis=0).repeat(CELL, axis=1)
    height, width = block.pixels.shape
    moved = moved[:height, :width] if block.valid is None else moved[:height, :width] & block.valid
    if moved.mean() < _LEAST_MOVING:
        return False
    other = block.neighbours[motion.chosen[furthest]]
    return noise_correlation(replace(block, valid=moved), other) > _ON_THE_SENSOR


def _plane(
    block: Block, motion: _Motion, alone: NoiseModel, stated: float | None, settings: Settings
) -> Merged | None:
    aligned = align(block, *motion, alone)
    if aligned is None:
        return None
    components = components_of(block, aligned, every_one=settings.preset == "best")
    still = float(np.mean(np.hypot(*motion.flow.swapaxes(0, 1)).mean(axis=0) < _STILL))
    measured = estimate_sequence(
        block, components.mean, components.changes, components.spans, components.present, still, alone
    )
    if measured is None:
        return None
    noise = measured.scaled(stated / measured.total.sigma) if stated else measured
    pyramid, remaining = merged(block.pyramid, components, noise.scaled(settings.boost))
    result = block.with_pyramid(pyramid, pixels=dual_tree.inverse(pyramid), neighbours=())
    is_independent = noise.in_mean[:2].max() < _MOST_SHARED + 1 / len(aligned.frames)
    slab = (
        slab_of(aligned, components, noise.total, remaining)
        if settings.preset == "best" and is_independent
        else None
    )
    is_steady = still > _ALL_STILL and noise.in_mean[0] * len(aligned.frames) < _NEW_NOISE
    left = remaining_noise(noise.total, remaining, block.valid)
    return Merged(result, left, measured.total, noise.total, slab, is_steady)


def _volume(block: Block, alone: NoiseModel, stated: float | None, settings: Settings) -> Merged | None:
    """Slice by slice, so motion is followed within the slices only."""
    shape, standard = block.pixels.shape, replace(settings, preset="standard")
    coarse = halved(halved(block.pixels[0])).shape
    noise = alone.scaled(stated / alone.sigma) if stated else alone
    pixels, deviations = block.pixels.copy(), np.full((shape[0], *coarse), noise.sigma, np.float32)
    if noise.sigma_map is not None:
        deviations *= resample(noise.sigma_map, deviations.shape, box_of(deviations.shape))

    def one(z: int) -> bool:
        valid = None if block.valid is None else block.valid[z]
        if valid is not None and not valid.any():
            return False
        beside = tuple(volume[z] for volume in block.neighbours)
        plane = replace(block, pixels=block.pixels[z], valid=valid, neighbours=beside)
        sigma = float(np.sqrt(np.mean(np.square(deviations[z]))))
        own = NoiseModel("white", sigma, deviations[z] / np.float32(sigma))
        motion = _motion(plane, own, standard)
        found = motion and _plane(plane, motion, own, stated and sigma, standard)
        if found:
            pixels[z], deviations[z] = found.block.pixels, found.left.sigma
            if found.left.sigma_map is not None:
                deviations[z] *= resample(found.left.sigma_map, coarse, box_of(coarse, (0, 0)))
        return bool(found)

    if not any(each(one, range(shape[0]))):
        return None
    sigma = math.sqrt(np.mean(np.square(deviations)))
    left = replace(
        noise, sigma=sigma, sigma_map=np.divide(deviations, sigma, dtype=np.float32), confidence=1.0
    )
    if noise.kind == "rician":  # A mean of magnitudes has their bias, and nearly Gaussian noise.
        left = replace(left, kind="correlated", floor=noise)
    return Merged(replace(block, pixels=pixels, neighbours=()), left, alone, noise)
