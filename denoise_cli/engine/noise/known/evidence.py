"""What one image shows of a device's noise, and the profile that many such images give together."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise.known.differences import Difference
from denoise_cli.engine.noise.known.models import BRIGHTNESS_WINDOW, variance_at
from denoise_cli.engine.noise.known.spectra import is_white
from denoise_cli.engine.profile import BLIND, LAGS, LEVELS, ORIENTATIONS, Curve, Profile
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers

_SAMPLES = 1 << 17  # Pixels that are kept of each image for the curve.
_BINS = 16
_FEWEST_IN_BIN = 1500  # Pixels of white noise, which give a variance to 4%.
# A curve is flat unless its variances span this ratio, and its brightnesses so many deviations of the noise.
_CLEAR_CURVE = 1.15
_LEAST_RANGE = 2
_POISSON_RISE = 1.5  # White noise whose variance rises by this ratio with the brightness is called Poisson.
# Where the mean energy over this window is so many times the usual one at that brightness, something moved.
# Correlated and compressed noise stays under 5.
_MOVED_WINDOW = 9
_MOVED = 8
_FEWEST_COEFFICIENTS = 16  # In a band. A coarser one has the power of the last that was measured.
_SLICES_TRANSFORMED = 16


class Evidence(NamedTuple):
    """`brightness` and `variance` are samples, by channel. The next two are as in `Profile`."""

    brightness: np.ndarray
    variance: np.ndarray
    spectrum: np.ndarray
    correlation: np.ndarray  # NaN along z for a plane.
    weight: float = 1.0


def sampled(values: np.ndarray, valid: Mask) -> np.ndarray:
    """By channel, the values at evenly spread valid pixels."""
    places = np.flatnonzero(valid)
    return values.reshape(len(values), -1)[:, places[:: len(places) // _SAMPLES | 1]].astype(float)


def evidence_in(found: Difference) -> Evidence | None:
    """None if the two images do not differ, or have too few pixels."""
    brightness, valid = local_mean(found.scene, BRIGHTNESS_WINDOW), found.valid
    for is_last in (False, True):
        levels, squares = sampled(brightness, valid), np.square(sampled(found.noise, valid))
        if not squares.any(axis=1).all():
            return None
        curves = [_curve(*channel, np.mean) for channel in zip(levels, squares, strict=True)]
        deviations = np.sqrt([variance_at(*channel) for channel in zip(curves, brightness, strict=True)])
        scores = (found.noise * valid / deviations).astype(np.float32)
        if not is_last:
            energy = local_mean(np.square(scores).mean(axis=0), _MOVED_WINDOW)
            moved = energy > _MOVED * max(quantile(energy[valid]), 1 / _MOVED)
            valid = valid & (local_mean(moved.astype(np.float32), _MOVED_WINDOW) < 1e-3)
    return Evidence(
        levels, squares, _spectrum(scores, valid), _correlation(scores, valid), float(valid.sum())
    )


def _spectrum(scores: Array, valid: Mask) -> np.ndarray:
    count = len(scores)
    sums, shares = np.zeros((LEVELS, ORIENTATIONS, count, count)), np.zeros(LEVELS)
    for z in range(0, len(valid), math.ceil(len(valid) / _SLICES_TRANSFORMED)):
        pyramids = [dual_tree.forward(channel[z], LEVELS) for channel in scores]
        for level in range(LEVELS):
            bands = np.stack([pyramid.levels[level] for pyramid in pyramids], axis=1)
            flat = bands.reshape(ORIENTATIONS, count, -1)
            sums[level] += flat @ flat.swapaxes(1, 2)
            shares[level] += valid[z].mean() * bands[0, 0, 0].size
    spectrum = sums / (np.maximum(shares, 1e-9)[:, None] * white_powers(LEVELS))[..., None, None]
    for level in range(1, LEVELS):
        if shares[level] < _FEWEST_COEFFICIENTS:
            spectrum[level] = spectrum[level - 1]
    return spectrum


def _correlation(scores: Array, valid: Mask) -> np.ndarray:
    """Of the mean of the channels."""
    grey, found = scores.mean(axis=0), np.full((3, LAGS), np.nan)
    for axis in range(3):
        values, known = np.moveaxis(grey, axis, 0), np.moveaxis(valid, axis, 0)
        if len(values) >= LAGS:
            pairs = [(slice(lag, None), slice(len(values) - lag)) for lag in range(LAGS)]
            found[axis] = [
                np.sum(values[one] * values[other], dtype=float) / max(np.sum(known[one] & known[other]), 1)
                for one, other in pairs
            ]
    return found / found[:, :1]


def _curve(brightness: np.ndarray, variance: np.ndarray, average: Any) -> Curve:
    """Bins are halfway between equal in count and equal in width. A small one joins the next."""
    order = np.argsort(brightness, kind="stable")
    brightness, variance, count = brightness[order], variance[order], len(order)
    typical, (low, high) = float(variance.mean()), brightness[[count // 200, -1 - count // 200]]
    flat = Curve((float(brightness.mean()),), (float(average(variance)) or typical,))
    if high - low < _LEAST_RANGE * math.sqrt(typical):
        return flat
    position = np.searchsorted(brightness, brightness) / count + np.clip(
        (brightness - low) / (high - low), 0, 1
    )
    cuts = [0]
    for cut in np.searchsorted(position, np.arange(1, _BINS) * 2 / _BINS):
        cuts += [cut] * bool(min(cut - cuts[-1], count - cut) >= _FEWEST_IN_BIN)
    levels = [float(part.mean()) for part in np.split(brightness, cuts[1:])]
    variances = [max(float(average(part)), 1e-4 * typical) for part in np.split(variance, cuts[1:])]
    return Curve(tuple(levels), tuple(variances)) if max(variances) > _CLEAR_CURVE * min(variances) else flat


def pooled_profile(
    found: Sequence[Evidence], source: str, images: int, kind: str | None = None, modality: str | None = None
) -> Profile:
    """Direct evidence is averaged. Of blind estimates, some of which texture has misled, the median counts.

    The `kind` is what the blind estimate named. It holds only if it says more than spectrum and curve do.
    """
    is_blind, weights = source == BLIND, np.array([each.weight for each in found])
    brightness = np.concatenate([each.brightness for each in found], axis=1)
    variance = np.concatenate([each.variance for each in found], axis=1)
    average = np.median if is_blind else np.mean
    curves = tuple(_curve(*channel, average) for channel in zip(brightness, variance, strict=True))

    def pooled(values: list[np.ndarray]) -> Any:
        known = [at for at, own in enumerate(values) if np.isfinite(own).all()]
        if not known:
            return None
        stack = np.array(values)[known]
        return np.median(stack, axis=0) if is_blind else np.average(stack, 0, weights[known])

    spectrum = pooled([each.spectrum for each in found])
    powers = np.maximum(np.einsum("locc->loc", spectrum), 1e-8)
    most = np.sqrt(powers[..., None] * powers[..., None, :])
    spectrum = np.where(np.eye(len(curves)), most, spectrum.clip(-most, most))
    rows = (pooled([each.correlation[axis] for each in found]) for axis in range(3))
    across, down, along = (None if row is None else (1.0, *row[1:].clip(-1, 1).tolist()) for row in rows)
    assert down and along
    if kind not in ("rician", "speckle", "log-speckle"):
        rises = curves[0].variance[-1] > _POISSON_RISE * curves[0].variance[0]
        kind = "correlated" if not is_white(powers.mean(axis=-1)) else "poisson" if rises else "white"
    sigma = math.sqrt(
        np.mean([variance_at(*channel).mean() for channel in zip(curves, brightness, strict=True)])
    )
    return Profile(kind, curves, _tuples(spectrum), (across, down, along), sigma, source, images, modality)


def _tuples(values: np.ndarray) -> Any:
    return tuple(values.tolist()) if values.ndim == 1 else tuple(map(_tuples, values))
