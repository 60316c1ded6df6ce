"""Take from a frame the noise that its aligned neighbours do not share.

The frames are transformed along time with a DCT, and each component in space with the DT-CWT. A local Wiener
filter shrinks all components but the mean, and the frame is put together again. What noise is left, chiefly
that of the mean, is the method's to remove.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, at_resolution
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.image import MEASURED_LEVELS, Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.sequence.estimate import SequenceNoise
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty, zeros
from denoise_cli.engine.shrinkage.local_energy import energy, mean_row, noise_at, scratch_rows
from denoise_cli.engine.stages.neighbours.alignment import Aligned
from denoise_cli.engine.transforms.dct import dct_basis
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

_WINDOW = 3
_NOISE_ALONE = np.float32(1.2)  # A local energy of up to this many times the noise's is all taken for noise.
_ADJACENT = np.float32(0.25)  # The weight of each adjacent component in a component's local energy.
_PASSED = np.float32(0.7)  # Of the noise that the filter lets pass, the share that the method is told of.
_OWN_WINDOW = 5
# The noise left at the third level over that at the first. It is under 1.4 in the filmed scenes, and over 2.9
# in slices of a head that are 2 mm or more apart.
_MUCH_CHANGE = 2.5
_BANDS = 1, 3, 5, 7  # The frequencies at which bands start. Single ones gain under 0.1 dB.


class Components(NamedTuple):
    """The transform along time of some aligned frames.

    mean: the frames' mean.
    changes: the other components, slowest first.
    basis: each of those as weights of the frames. Each `spans` so many frequencies.
    own: the index of the frame itself.
    averaged: at half the resolution, the share of the noise's variance that the mean keeps.
    """

    mean: Block
    changes: list[Pyramid]
    basis: Array
    spans: Array
    own: int
    averaged: Array

    @property
    def present(self) -> Array:
        """At half the resolution, the share of their full noise that the `changes` hold."""
        return (1 / self.averaged - 1) / self.spans.sum()


class Slab(NamedTuple):
    """Aligned frames, the index of their own, where each is `present`, and how it differs once denoised."""

    frames: Array
    own: int
    present: Mask
    differences: Array
    noise: NoiseModel
    changes_much: bool  # Whether merging has kept so much of the changes that it has blurred some.


def components_of(block: Block, aligned: Aligned, *, every_one: bool) -> Components:
    count, depth = len(aligned.frames), max(block.levels, MEASURED_LEVELS)
    basis, spans = _basis(count, aligned.own, every_one)
    rows = np.vstack((np.full(count, 1 / count, np.float32), basis))
    mean, *changes = (rows @ aligned.frames.reshape(count, -1)).reshape(-1, *block.pixels.shape)
    weights = aligned.weights
    return Components(
        replace(block, pixels=mean.copy(), neighbours=()),
        [dual_tree.forward(change, depth, block.transform) for change in changes],
        basis,
        spans,
        aligned.own,
        np.einsum("tyx,tyx->yx", weights, weights) / np.square(weights.sum(axis=0)),
    )


def _basis(count: int, own: int, every_one: bool) -> tuple[Array, Array]:
    """Orthonormal rows that give frame `own` back, and how many of the DCT's frequencies each stands for.

    One frame needs only one mixture of each band of frequencies, which saves most of the transforms.
    """
    cosines = dct_basis(count)
    starts = (
        list(range(1, count)) if every_one or count <= _BANDS[2] else [k for k in _BANDS if k < count - 1]
    )
    bands = [cosines[start:stop] for start, stop in pairwise([*starts, count])]
    rows = [
        band[0] if len(band) == 1 else band[:, own] @ band / np.linalg.norm(band[:, own]) for band in bands
    ]
    return np.array(rows, np.float32), np.array(list(map(len, bands)), np.float32)


def merged(frame: Pyramid, components: Components, noise: SequenceNoise) -> tuple[Pyramid, list[Array]]:
    """The frame's transform, and for each level the share of the noise's variance that is left by place.

    The `changes` are shrunk in place.
    """
    pyramid, averaged = components.mean.take_pyramid(), components.averaged
    parts, count = components.basis[:, components.own], components.basis.shape[1]
    # Each component's share of the noise that the mean lacks, for one orientation.
    shares = parts**2 * noise.powers / (parts**2 @ noise.powers * np.float32(6))
    remaining = []
    for level, bands in enumerate(pyramid.levels):
        sigma_maps, scales = noise_at(noise.changing, level)
        stacked = [change.levels[level] for change in components.changes]
        energies = np.empty((len(stacked), 6, *bands.shape[2:]), np.float32)
        for own, power, out in zip(stacked, noise.powers, energies, strict=True):
            _energies(own, sigma_maps, scales / np.sqrt(power), out)
        passed = np.zeros(bands.shape[2:], np.float32)
        for at, own in enumerate(stacked):
            around = energies[max(at - 1, 0)], energies[at], energies[min(at + 1, len(stacked) - 1)]
            _add_shrunk(own, *around, parts[at], shares[at], bands, passed)
        present = (1 - at_resolution(averaged, passed.shape)) / np.float32(1 - 1 / count)
        gone = (1 - noise.in_mean[min(level, len(noise.in_mean) - 1)]) * present * (1 - _PASSED * passed)
        _restore_own(frame.levels[level], *noise_at(noise.total, level), gone, bands)
        remaining.append(np.maximum(1 - gone, np.float32(1 / count)))
        averaged = halved(averaged)
    for part, change in zip(parts, components.changes, strict=True):
        pyramid.low += part * change.low
    return pyramid, remaining


def slab_of(aligned: Aligned, components: Components, noise: NoiseModel, remaining: list[Array]) -> Slab:
    """For after `merged`, with `every_one` of the components."""
    basis = components.basis.T
    changes = np.stack([dual_tree.inverse(change) for change in components.changes])
    height, width = changes.shape[1:]
    present = (aligned.weights > 0.5).repeat(2, axis=1).repeat(2, axis=2)[:, :height, :width]
    differences = np.tensordot(basis - basis[aligned.own], changes, 1)
    return Slab(
        aligned.frames,
        aligned.own,
        present,
        differences,
        noise,
        bool(remaining[2].mean() > _MUCH_CHANGE * remaining[0].mean()),
    )


@kernel
def _energies(bands: Array, sigma_maps: Array, scales: Array, out: Array) -> None:
    for orientation in range(6):
        energy(bands[orientation], sigma_maps[0], scales[orientation], out[orientation])


@kernel
def _add_shrunk(
    bands: Array, before: Array, own: Array, after: Array, part: np.float32, share: np.float32, total: Array,
    passed: Array,
) -> None:  # fmt: skip
    """Shrink a component. Add `part` of it to the frame and `share` of its squared gains to `passed`."""
    height, width = passed.shape
    pooled, rows = empty((height, width), np.float32), scratch_rows(2, width)
    line, near, one = rows[0], rows[1], np.float32(1)
    for orientation in range(6):
        for y in range(height):
            a, b, c, out = before[orientation, y], own[orientation, y], after[orientation, y], pooled[y]
            for x in range(width):
                out[x] = (one - _ADJACENT - _ADJACENT) * b[x] + _ADJACENT * (a[x] + c[x])
        for y in range(height):
            mean_row(pooled, y, _WINDOW, line, near)
            left = passed[y]
            for x in range(width):
                gain = one - _NOISE_ALONE / max(near[x], _NOISE_ALONE)
                left[x] += share * gain * gain
                near[x] = gain
            for half in range(2):
                source, target = bands[orientation, half, y], total[orientation, half, y]
                for x in range(width):
                    source[x] *= near[x]
                for x in range(width):
                    target[x] += part * source[x]


@kernel
def _restore_own(frame: Array, sigma_maps: Array, scales: Array, gone: Array, total: Array) -> None:
    """Put back what was taken from the frame, by the share of its local energy that noise does not explain.

    Detail that only this frame has is spread thinly over all components, and passes for noise in each.
    `gone` is the share of the noise that was taken out, and is lowered by what comes back. It
    counts as noise up to about twice its energy, or single photons would come back.
    """
    height, width = gone.shape
    taken, own = empty((2, height, width), np.float32), empty((height, width), np.float32)
    back, rows, one = zeros((height, width), np.float32), scratch_rows(2, width), np.float32(1)
    line, near = rows[0], rows[1]
    for orientation in range(6):
        for half in range(2):
            for y in range(height):
                given, kept, out = frame[orientation, half, y], total[orientation, half, y], taken[half, y]
                for x in range(width):
                    out[x] = given[x] - kept[x]
        energy(taken, sigma_maps[0], scales[orientation], own)
        for y in range(height):
            mean_row(own, y, _OWN_WINDOW, line, near)
            share, sums = gone[y], back[y]
            for x in range(width):
                noise = one + share[x]
                near[x] = one - noise / max(near[x], noise)
                sums[x] += near[x] * near[x]
            for half in range(2):
                source, target = taken[half, y], total[orientation, half, y]
                for x in range(width):
                    target[x] += near[x] * source[x]
    for y in range(height):
        for x in range(width):
            gone[y, x] *= one - back[y, x] * _PASSED / np.float32(6)
