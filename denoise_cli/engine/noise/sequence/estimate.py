"""Measure the noise of a frame from its differences to the aligned frames beside it.

A cosine transform along time puts what the frames share into its first component, their mean. The other
components hold noise, and whatever changes. Change is least in the fastest of them and where the picture is
flat, so the noise is measured there. The estimate from the frame alone only bounds the result.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, at_resolution
from denoise_cli.engine.devices import THERMAL
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane import power_spectrum as nps
from denoise_cli.engine.noise.plane.cell_statistics import Cells, cell_energies, summarise
from denoise_cli.engine.noise.plane.fitting import FLAT_SHARE
from denoise_cli.engine.noise.sequence.lasting import band_variances, evenness, is_echo, lasting_noise
from denoise_cli.engine.noise.sequence.sigma_map import FREQUENCIES, LEVELS, local_variances
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.transforms.dtcwt.dual_tree import DIAGONALS, Pyramid

_LEAST_PRESENT = 0.7  # A cell is measured if it has this share of the frames that the best one has.
_FEWEST_CELLS = 4
_EVERYWHERE = 0.1  # What nine cells in ten reach holds everywhere.
# The slowest component's power over the fast ones' there, from noise that is new in each frame to noise that
# is not.
_SLOW_OVER_FAST = 1.3, 2.2
_IN_CALM_CELLS = 0.8  # The same ratio in the calmest cells alone counts for this much.
# The most that the variance may be over the frame's own estimate, where nothing casts doubt on it. That
# estimate takes coarse noise for scene: in the two-photon and angiography runs it is up to 3.5 times too low.
_MOST_OVER_ALONE = 4.0
# The mean's power over the changes', from frames that have nothing in common to frames that plainly do.
_IN_COMMON = 1.1, 1.4
_BY_CHANCE = np.float32(1.15)  # The flattest cells of one frame may hold this many times too little.
_STILL_SHARE = 0.2, 0.5  # Of the cells: from a scene that moves to one that stands still.
_LEAST_POWER = np.float32(1e-8)  # Of a subband, as for a plane.
_TINY = np.float32(1e-30)


class SequenceNoise(NamedTuple):
    """The noise of one frame among others.

    total: all of it.
    changing: the part that differs from frame to frame.
    powers: the power in each component after the mean, against that of `changing`. It is 1 in all of them
        if each frame's noise is independent.
    in_mean: by wavelet level, the share of the total that the mean of all the frames keeps.
    """

    total: NoiseModel
    changing: NoiseModel
    powers: Array
    in_mean: Array

    def scaled(self, factor: float) -> "SequenceNoise":
        return self._replace(total=self.total.scaled(factor), changing=self.changing.scaled(factor))


def estimate_sequence(
    frame: Block,
    mean: Block,
    changes: Sequence[Pyramid],
    spans: Array,
    present: Array,
    still: float,
    alone: NoiseModel,
) -> SequenceNoise | None:
    """None if the frames have too little in common, or do not differ.

    Each of the `changes` `spans` so many frequencies. `present` is by place the share of their full noise
    that they hold, `still` is the share of the scene that does not move, and `alone` is the estimate from the
    frame by itself.
    """
    cells = summarise(mean)
    share = np.maximum(at_resolution(local_mean(present, 5), cells.mean.shape), np.float32(0.01))
    usable = cells.known & (share > _LEAST_PRESENT * max(share.max(), 1 / spans.sum()))
    if 2 * np.count_nonzero(usable & cells.usable) >= np.count_nonzero(usable):
        usable &= cells.usable  # Else clipping is part of the noise, as in low counts.
    if np.count_nonzero(usable) < _FEWEST_CELLS:
        return None
    energies = np.stack([cell_energies(pyramid) for pyramid in changes]) / share
    fast = slice(int(np.searchsorted(spans.cumsum(), spans.sum() // 3, "right")), None)
    levels = energies[fast, :LEVELS].mean(axis=(0, 2))
    medians = np.array([quantile(level[usable]) for level in levels], np.float32)
    if not mean.resolves(float(medians @ FREQUENCIES) ** 0.5):
        return None
    variances, calm, sigma_map = local_variances(
        mean, cells, levels, medians, usable, energies[fast, 0][:, DIAGONALS].mean(axis=(0, 1))
    )
    power = energies[..., calm] @ (1 / variances[calm]) / np.float32(np.count_nonzero(calm))
    power = np.maximum(power, _TINY)

    bands, count = power[fast].mean(axis=0), spans.sum() + 1
    by_time = (power.mean(axis=2) / bands.mean(axis=1))[:, :LEVELS].min(axis=1)
    correlated = _correlated(energies[0, :2].mean(axis=1), levels[:2], usable, by_time[0])

    # Texture that changes passes for noise, so the frame itself sets a bound.
    own, blind = summarise(frame), band_variances(alone)
    texture = nps.texture_index(cells._replace(energy=energies[fast].mean(axis=0)), calm, variances)[1]
    in_common = count * cells.levels[1:LEVELS, usable].sum() / levels[1:, usable].sum()
    doubt = max(texture / nps.TEXTURED - 1, float(np.interp(in_common, _IN_COMMON, (1, 0))))
    most = blind * np.float32(np.interp(doubt, (0, 1), (_MOST_OVER_ALONE, 1)))
    np.minimum(most[:-1], np.maximum(_flat_power(own, variances), blind[:-1]), out=most[:-1])
    bands = np.maximum(np.minimum(nps.capped(bands, 2), most), _TINY)

    # Slow changes, and what lasts, are taken for noise only as far as the frame by itself shows that much.
    credible = blind if is_echo(alone) else blind * np.float32(evenness(own, alone))
    room = max(nps.total_variance(credible) / nps.total_variance(bands) - 1, 0)
    excess = correlated * (by_time - 1)
    admitted = min(room / (excess.clip(0) @ spans / count + 1e-6), 1)
    by_time = np.asarray(1 + np.minimum(excess, excess * admitted), np.float32)
    in_changes = bands * np.float32(by_time @ spans / count)
    in_mean = np.maximum(bands * (by_time[0] / count), np.float32(correlated) * (credible - in_changes))
    is_expected = is_echo(alone) or alone.device is THERMAL or alone.kind == "speckle"
    trust = 1.0 if is_expected else float(np.interp(still, _STILL_SHARE, (0, 1)))
    if trust and (lasting := lasting_noise(mean, cells, alone)):
        in_mean = np.maximum(in_mean, np.float32(trust) * np.minimum(band_variances(lasting), credible))
    total = in_mean + in_changes
    mostly_lasts = nps.total_variance(total) > 2 * nps.total_variance(bands)
    return SequenceNoise(
        _model(alone, total, alone.sigma_map if mostly_lasts else sigma_map),
        _model(alone, bands, sigma_map),
        by_time,
        in_mean.mean(axis=1) / total.mean(axis=1),
    )


def _correlated(slow: Array, fast: Array, usable: Mask, in_calm_cells: float) -> float:
    """From 0 to 1, how plainly the noise lasts a few frames. Misalignment shows only amid detail."""
    ratios = local_mean(slow, 3) / (local_mean(fast, 3) + _TINY)
    everywhere = min(quantile(level[usable], _EVERYWHERE) for level in ratios)
    return float(np.interp(max(everywhere, _IN_CALM_CELLS * in_calm_cells), _SLOW_OVER_FAST, (0, 1)))


def _flat_power(cells: Cells, variances: Array) -> Array:
    """What the flattest cells of the frame itself hold. The noise can be no more."""
    among = cells.usable if cells.usable.any() else np.ones_like(cells.usable)
    flat = nps.flattest(nps.relative_activity(cells._replace(usable=among), variances), among, FLAT_SHARE)
    return nps.without_selection_bias(nps.mean_power(cells, flat, variances), FLAT_SHARE) * _BY_CHANCE


def _model(like: NoiseModel, bands: Array, sigma_map: Array | None) -> NoiseModel:
    variance = nps.total_variance(bands)
    relative = np.maximum(bands / np.float32(variance), _LEAST_POWER)
    return NoiseModel(like.kind, variance**0.5, sigma_map, bands=relative, device=like.device)


def steadied(noise: NoiseModel, others: Sequence[NoiseModel]) -> NoiseModel:
    """A frame's own estimate with the median power of its neighbours', which differ from it by chance."""
    bands = np.median([band_variances(model) for model in (noise, *others)], axis=0)
    return replace(_model(noise, bands, noise.sigma_map), lowered=noise.lowered)
