"""The noise power spectrum before and after, from the flattest patches of the input.

As for a phantom, each patch loses a quadratic surface, and the periodograms are averaged over rings. Anatomy
that is left in a patch adds to both curves. The result has no part in choosing the patches. In a series,
subtracting a like volume cancels most anatomy, and doubles the power of noise that the two do not share.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from denoise_cli.report.images import Array, DisplayOptions, Plane

_SIDES = ((256, 32), (64, 16), (0, 8))  # A patch's side, by the least side of the image.
_MOST_PATCHES = 1024  # Tried in each plane.
_COMPARED_SIDE = 128  # Pixels along a side that are enough to tell which volumes are alike.
_FLAT_SHARE = 0.15  # More gives smoother curves, and lets in more anatomy.
_LEAST_TISSUE = -200  # HU. Air is clipped and lung is all vessels, so CT is measured in tissue.


def between_volumes(planes: Sequence[Plane], display: DisplayOptions) -> dict[str, Any] | None:
    """The curves from one slice in several volumes, each less the nearest one that is not a copy."""
    spectrum = NoiseSpectrum(planes[0].valid.shape, display)
    skip = math.ceil(max(planes[0].valid.shape) / _COMPARED_SIDE)
    samples = np.stack(
        [np.nan_to_num(np.atleast_3d(plane.before)[::skip, ::skip, 0]).ravel() for plane in planes],
        dtype=float,
    )
    for plane, sample in zip(planes, samples, strict=True):
        distances = abs(samples - sample).sum(axis=1)
        if distances.any():
            spectrum.add(plane, planes[int(np.where(distances > 0, distances, np.inf).argmin())])
    curves = spectrum.curves()
    return curves and curves | {"differences": True}


class NoiseSpectrum:
    def __init__(self, shape: tuple[int, ...], display: DisplayOptions) -> None:
        self._display = display
        self._side = side = next(side for least, side in _SIDES if min(shape[:2]) >= least)
        self._power, self._count = np.zeros((3, side, side)), 0
        y, x = np.indices((side, side)).reshape(2, -1) / side
        self._trends = np.linalg.qr(np.stack([x**0, x, y, x * x, x * y, y * y], axis=1))[0]

    def add(self, plane: Plane, like: Plane | None = None) -> list[list[int]]:
        """`like` is subtracted. Returns the top, left and side of each patch that was used."""
        side = self._side
        if min(plane.valid.shape) < side:
            return []
        stride = max(side // 2, math.ceil(math.sqrt(plane.valid.size / _MOST_PATCHES)))

        def patches(image: Array) -> Array:
            windows = sliding_window_view(np.atleast_3d(image), (side, side), (0, 1))[::stride, ::stride]
            return windows.mean(axis=2, dtype=float).reshape(-1, side * side)

        before, after = patches(plane.before), patches(plane.after)
        usable = (patches(plane.valid & (like or plane).valid) == 1).all(axis=1)
        candidates = self._with_noise(
            before, np.flatnonzero(usable & np.isfinite(before + after).all(axis=1))
        )
        if like:
            before, after = (before - patches(like.before)) / 2**0.5, (after - patches(like.after)) / 2**0.5
        order = np.argsort(self._detrended(before[candidates]).var(axis=1), kind="stable")
        chosen = candidates[order[: math.ceil(_FLAT_SHARE * len(order))]]
        taper = np.outer(*[np.hanning(side + 2)[1:-1]] * 2)
        for power, values in zip(self._power, (before, after, before - after), strict=True):
            tapered = self._detrended(values[chosen]).reshape(-1, side, side) * taper
            power += (abs(np.fft.fft2(tapered)) ** 2).sum(axis=0) / (taper**2).sum()
        self._count += len(chosen)
        across = (plane.valid.shape[1] - side) // stride + 1
        return [[at // across * stride, at % across * stride, side] for at in chosen.tolist()]

    def curves(self) -> dict[str, Any] | None:
        """Power per unit of area in frequency, so that its integral is the variance; None with no patch."""
        if not self._count or not np.isfinite(self._power).all():
            return None
        display, side = self._display, self._side
        down, across = display.steps[1:] if display.millimetres else (1, 1)
        width = 1 / (side * max(down, across))
        radii = np.hypot.outer(np.fft.fftfreq(side, down), np.fft.fftfreq(side, across))
        rings = np.rint(radii / width)
        # Removing the trend takes power from the first ring.
        kept = range(2, side // 2 + 1)
        before, after, removed = (
            [float(f"{power[rings == ring].mean() * down * across / self._count:.4g}") for ring in kept]
            for power in self._power
        )
        return {
            "frequencies": [ring * width for ring in kept],
            "before": before,
            "after": after,
            "removed": removed,
            "length": "mm" if display.millimetres else "pixel",
            "patches": self._count,
            "side": side,
        }

    def _with_noise(self, patches: Array, usable: Array) -> Array:
        """Patches that are blank or clipped in part hold too little noise, and so does a dark background."""
        values = patches[usable]
        means = values.mean(axis=1)
        repeats = (values == values.min(axis=1, keepdims=True)) | (
            values == values.max(axis=1, keepdims=True)
        )
        noisy = repeats.mean(axis=1) < 0.25
        if not noisy.any():
            return usable[noisy]
        signed = -means if self._display.inverted else means
        bright = means > _LEAST_TISSUE if self._display.units == "HU" else signed >= signed.mean()
        return usable[noisy & bright if (noisy & bright).any() else noisy]

    def _detrended(self, patches: Array) -> Array:
        return patches - patches @ self._trends @ self._trends.T
