"""Give a series of volumes the noise of a profile or a sigma map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Floats, Mask
from denoise_cli.engine.catalog import spread_over
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.noise.known.models import correlation_under, deviations_under
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.profile import Curve, Profile
from denoise_cli.engine.runtime.tiling import box_of

_SAMPLED_VOLUMES = 8


def with_sigma_maps(blind: NoiseModel, maps: Sequence[Array], measured: Mask) -> NoiseModel:
    """There is a map for each volume. The model has one map, and a level for each volume."""
    mean: Array = np.asarray(np.mean(spread_over(maps, _SAMPLED_VOLUMES), axis=0, dtype=np.float32))
    if not (known := measured & (mean > 0)).any():
        return blind
    levels = np.array([np.median(own[known] / mean[known]) or 1 for own in maps], np.float64)
    return _known(blind, fill_invalid(mean, known), levels, measured)


def with_curve(blind: NoiseModel, curve: Curve, values: Floats, measured: Mask) -> NoiseModel:
    """A voxel's variance is the mean over the volumes of what its brightness gives."""
    variances = [
        np.square(deviations_under([curve], volume[np.newaxis], measured)[0])
        for volume in spread_over(list(values), _SAMPLED_VOLUMES)
    ]
    coarse = np.sqrt(np.mean(variances, axis=0)).astype(np.float32)
    return _known(
        blind, resample(coarse, measured.shape, box_of(measured.shape)), np.ones(len(values)), measured
    )


def with_correlation(noise: NoiseModel, profile: Profile, white: bool) -> NoiseModel:
    correlation = correlation_under(profile, white)
    if profile.correlation[0] is None and noise.correlation is not None:
        correlation[0] = noise.correlation[0]
    return replace(noise, kind="correlated" if correlation[:, 1].any() else "white", correlation=correlation)


def _known(blind: NoiseModel, deviations: Array, levels: np.ndarray, measured: Mask) -> NoiseModel:
    unit = float(np.median(deviations[blind.tissue]))
    return replace(
        blind, sigma=unit * float(np.median(levels)), sigma_map=deviations / np.float32(unit) * measured,
        volume_levels=unit * levels, confidence=1.0, is_known=True,
    )  # fmt: skip
