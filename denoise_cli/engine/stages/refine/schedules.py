"""The rounds that each kind of image gets. `python -m benchmarks ideas` prints what each choice gains.

These gained 0.02 dB or less: overlapping reference patches, matching mirrored or turned patches, weighting a
group's members by likeness or distance, a tapered window, averaging two runs, and a last DCT Wiener filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from denoise_cli.engine.noise.model import NoiseModel


@dataclass(frozen=True)
class Filter:
    """How one round treats a group.

    mix_patches: whether an estimate mixes the group's patches (white noise only), or else its own pixels.
    pixels, members: the most in a patch and in a group. More average better, and fit detail worse.
    variance_scale: scales the noise's variance; more is smoother.
    """

    mix_patches: bool
    pixels: int
    members: int
    variance_scale: float


@dataclass(frozen=True)
class Schedule:
    """The rounds at one resolution.

    rounds: each round's filter, and the share of the noise that is left in its input.
    reach: how far the search goes, in pixels; along the last axis, in steps of 8. Further is slower.
    match_noise_fraction: how much of a round's noise is in the image that patches are matched on. With none,
        matches only confirm the last estimate; with all, they also follow the noise.
    sigma_scale: multiplies sigma. Understating it costs about four times as much PSNR as overstating it.
    feedback: how far a group that has lost less than its noise is filtered harder. More gains where the
        noise is known well, and blurs where it is overstated.
    coarser: the schedule at half the resolution, for a 2-D image.
    blur: the filter that picks which low frequencies are taken from there.
    """

    rounds: tuple[tuple[Filter, float], ...]
    reach: int
    match_noise_fraction: float
    sigma_scale: float = 1.0
    feedback: float = 1.0
    coarser: "Schedule | None" = None
    blur: tuple[int, ...] = (1, 4, 6, 4, 1)


def linear_rounds(
    first: Filter, later: Sequence[Filter], count: int, start: float, end: float
) -> tuple[tuple[Filter, float], ...]:
    """One round on all of the noise, then `count` that take turns while its share falls evenly."""
    return ((first, 1.0), *zip(cycle(later), np.linspace(start, end, count).tolist()))


_BY_PIXELS = Filter(False, 64, 48, 1.5)
_COARSE = Schedule(linear_rounds(_BY_PIXELS, [Filter(True, 36, 32, 1.1), _BY_PIXELS], 3, 0.6, 0.2), 16, 1.0)

WHITE = Schedule(
    linear_rounds(
        replace(_BY_PIXELS, variance_scale=0.7), [Filter(True, 25, 32, 1.0), _BY_PIXELS], 7, 0.75, 0.08
    ),
    reach=24,
    match_noise_fraction=0.8,
    sigma_scale=1.04,
    coarser=_COARSE,
)

# For optics that blur over several pixels, as thermal cameras' do.
SMOOTH = Schedule(
    linear_rounds(
        Filter(False, 64, 64, 0.5), [Filter(True, 49, 48, 1.3), Filter(False, 64, 64, 2.0)], 5, 0.7, 0.02
    ),
    reach=24,
    match_noise_fraction=0.8,
    sigma_scale=1.04,
    coarser=replace(_COARSE, coarser=_COARSE, blur=(1, 2, 1)),
    blur=(1, 2, 1),
)

_WIDE = Filter(False, 64, 64, 1.5)
_FIRST_WIDE = replace(_WIDE, variance_scale=1.1)

# CT's noise is known least well, and further rounds only blur where it is overstated.
_STREAKED = Schedule(
    linear_rounds(_WIDE, [_WIDE], 2, 0.5, 0.1), reach=16, match_noise_fraction=0.4, feedback=0.8
)
STREAKED = replace(
    _STREAKED,
    reach=24,
    sigma_scale=0.95,  # `ct-mixture` has overstated sigma already.
    coarser=replace(_STREAKED, match_noise_fraction=1.5, feedback=0.5),
    blur=(1, 2, 1),
)

_COARSE_CORRELATED = Schedule(
    linear_rounds(_WIDE, [_WIDE], 3, 0.6, 0.3), reach=16, match_noise_fraction=1.5, feedback=0.5
)
CORRELATED = Schedule(
    linear_rounds(_FIRST_WIDE, [_WIDE], 4, 0.65, 0.3),
    reach=24,
    match_noise_fraction=2.0,
    sigma_scale=1.04,
    feedback=0.5,
    coarser=replace(_COARSE_CORRELATED, coarser=_COARSE_CORRELATED),
)

_CUBES = Filter(False, 64, 40, 1.55)
VOLUME = Schedule(
    linear_rounds(_CUBES, [_CUBES], 2, 0.6, 0.3), reach=5, match_noise_fraction=0.4, sigma_scale=1.06
)

# For aligned frames, of which only one is wanted. Further rounds gain 0.05 dB, since the others' guides stay.
FRAMES = replace(VOLUME, rounds=((Filter(False, 64, 64, 1.0), 1.0),))


def for_noise(axes: int, noise: NoiseModel) -> Schedule:
    if axes == 3:
        return VOLUME
    if noise.spectrum is None:
        return WHITE
    return CORRELATED if noise.streaks is None else STREAKED
