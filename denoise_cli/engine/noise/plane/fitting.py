"""Fit one plane's noise: its spectrum and its local variance, each with the other divided out."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from denoise_cli.engine import devices
from denoise_cli.engine.arrays import Array, Mask, between
from denoise_cli.engine.devices import Device
from denoise_cli.engine.noise.plane import power_spectrum as nps
from denoise_cli.engine.noise.plane.cell_statistics import Cells
from denoise_cli.engine.noise.plane.noise_level_function import (
    EXPONENTS,
    VarianceFunction,
    fit_variance_function,
    named_variance_function,
)
from denoise_cli.engine.noise.plane.sigma_map import spatial_variances

# The share of the cells that is measured. Fewer hold less scene, and more chance. Under a sigma map more
# are measured, since the flattest are those where the map is too high.
FLAT_SHARE, _MAPPED_SHARE = 0.08, 0.3
CHROMA_SHARE = 0.25  # Colour differences hold little scene, so more of their cells are measured.
# Pure noise keeps a cell's activity under this many times its mean nine times in ten. The logarithm of
# speckle has a long tail, and a coarser grain in tissue than in fluid.
_NOISE_ALONE, _SPECKLE_ALONE = 1.25, 2.5
# The second rise of a noise's power, over its first: Gaussian blurs of up to 1.2 pixels stay under the
# first figure, and B-mode's wider grain under the second. In a scene the excess grows at least fourfold.
_LEVELS_OFF, _LEVELS_OFF_IF_ECHO, _LEAST_SCENE_GROWTH = 0.56, 0.68, 4
# As the flat cells' share of the image's variance goes from the first figure to the second, they are taken
# to hold texture and no flat area. Set on the Brodatz textures; Set12 loses nothing by it.
_TEXTURE_SHARES = 0.05, 0.2
_TEXTURE_GROWTH = 4  # A texture's power grows by this factor with each level.
_STEEPEST_SCENE = 3  # No scene's power rises by more than this, in logarithms, from the first level.
_EVEN = 0.04  # A variance of the logarithm under this leaves sigma right to 10%.
NOTABLY_LOWER = 0.7  # A variance that texture has lowered to this share is worth a note.


@dataclass(frozen=True)
class Fit:
    """`bands` holds where `variances`, one for each cell and of mean 1, are 1.

    `count` cells were measured. `texture` is their `texture_index`, and `lowered` says that it has lowered
    `bands` notably.
    """

    bands: Array
    variances: Array
    activity: Array
    count: int
    function: VarianceFunction | None = None
    texture: float = 0.0
    lowered: bool = False


@dataclass(frozen=True)
class Fitter:
    """One plane's cells, and how to read them.

    Compression makes a camera's chroma noise patchy, so its flat cells are chosen by the luminance's
    activity, the `guide`. `activity` is the cells' own under an even variance, if that is known already.
    """

    cells: Cells
    kind: str
    expected: Device = devices.GENERIC
    share: float = FLAT_SHARE
    camera: bool = False
    guide: Array | None = None
    compressed: bool = False
    activity: Array | None = None

    def best(self) -> Fit:
        """With a variance that follows the brightness, or else the place, or else neither."""
        fit = self.following(None)
        # Flat cells are chosen better the second time.
        for _ in range(0 if self.expected is devices.THERMAL else 2):
            function = fit_variance_function(self.cells, fit.bands, fit.activity, self.camera)
            if self.kind in EXPONENTS and (not function or function.exponent != EXPONENTS[self.kind]):
                function = named_variance_function(self.kind, self.cells)
            if function or fit.function:
                fit = self.following(function)
            if not function:
                break
        if self.camera or (fit.function and self.kind in EXPONENTS):
            return self._widened(fit)
        unexplained = self._unevenness(fit) if fit.function else np.inf
        if unexplained > _EVEN and (variances := spatial_variances(self.cells, fit.bands)) is not None:
            mapped = replace(self, share=_MAPPED_SHARE).fit(variances)
            if mapped.texture < nps.TEXTURED and self._unevenness(mapped) < unexplained / 2:
                fit = mapped
        return self._widened(fit)

    def following(self, function: VarianceFunction | None) -> Fit:
        return self.fit(function(self.cells.mean) if function else None, function)

    def fit(self, variances: Array | None, function: VarianceFunction | None = None) -> Fit:
        activity = self.activity if self.guide is None and variances is None else self.guide
        if variances is None:
            variances = np.ones_like(self.cells.mean)
        else:
            variances = variances / variances[self.cells.known].mean()
        if activity is None:
            activity = nps.relative_activity(self.cells, variances)
        return self._measured(
            nps.flattest(activity, self.cells.usable, self.share), variances, activity, function
        )

    def _unevenness(self, fit: Fit) -> float:
        """The variance of the logarithm of the finest energy, beyond chance and the fit, but for edges."""
        plain = nps.flattest(fit.activity, self.cells.usable, 0.8)
        return float(nps.texture_index(self.cells, plain, fit.variances)[0])

    def _widened(self, fit: Fit) -> Fit:
        """Measure again on all cells that hold no more than this fit's noise would, if they are more."""
        cells, limit = self.cells, _SPECKLE_ALONE if self.kind == "log-speckle" else _NOISE_ALONE
        activity = nps.local_activity(
            cells.levels / fit.variances, fit.bands[: len(cells.levels)].sum(axis=1) / 6
        )
        flat = cells.usable & (activity < limit)
        if np.count_nonzero(flat) <= max(self.share * np.count_nonzero(cells.usable), nps.FEWEST_FLAT):
            return fit
        return self._measured(flat, fit.variances, fit.activity, fit.function)

    def _measured(
        self, flat: Mask, variances: Array, activity: Array, function: VarianceFunction | None
    ) -> Fit:
        count = int(np.count_nonzero(flat))
        share = count / np.count_nonzero(self.cells.usable)
        power = nps.without_selection_bias(nps.mean_power(self.cells, flat, variances), share)
        if self.guide is not None:
            return Fit(
                nps.without_scene(power, 3, devices.CAMERA_CHROMA_GROWTH),
                variances,
                activity,
                count,
                function,
            )
        white, confidence = np.float32(nps.white_power(power)), self._confidence(power)
        growth = between(self._flat_share(power), _TEXTURE_SHARES, (nps.SCENE_GROWTH, _TEXTURE_GROWTH))
        found = nps.without_scene(power, 2, growth, wide=self.expected is devices.ULTRASOUND)
        found = found**confidence * white ** (1 - confidence)
        if self._is_patchy:
            return Fit(found, variances, activity, count, function)
        # With a variance v of the logarithm, the cells' mean is exp(v / 2) times their median, and their
        # lowest tenth lies further below it. Only power beyond white noise is judged by the second level.
        fine, coarse = nps.texture_index(self.cells, flat, variances).tolist()
        bands = np.maximum(found * math.exp(-2 * coarse), np.minimum(found, white)) * math.exp(-fine)
        bands = np.maximum(bands, np.float32(1e-30))
        lowered = nps.total_variance(bands) < NOTABLY_LOWER * nps.total_variance(found)
        return Fit(bands, variances, activity, count, function, coarse, lowered)

    @property
    def _is_patchy(self) -> bool:
        """Whether the noise is known to be coarse, and to vary from cell to cell as texture does."""
        return self.camera or self.compressed or self.kind == "log-speckle" or self.cells.is_clipped

    def _flat_share(self, power: Array) -> float:
        return nps.total_variance(power) / self._image_variance

    @cached_property
    def _image_variance(self) -> float:
        levels, known = self.cells.levels[:3], self.cells.known
        shares = known.ravel() / np.float32(np.count_nonzero(known))
        within, means = levels.reshape(3, -1) @ shares, self.cells.mean.ravel()
        among = float(np.square(means - means @ shares) @ shares)
        return max(among + nps.total_variance(within[:, np.newaxis]), 1e-30)

    def _confidence(self, power: Array) -> float:
        """From 1 if the power levels off as correlated noise does, to 0 if it rises as a scene's does.

        A scene on white noise has an excess that grows by a steady factor from level to level. Where the flat
        cells hold much of the image's variance, a mistake would remove the picture, so the test is stricter.
        """
        first, second = nps.rises(power)
        if self.kind in ("white", "correlated") or first > _STEEPEST_SCENE or self._is_patchy:
            return float(self.kind != "white")
        first = max(first, 0)
        strict = first * (_LEVELS_OFF_IF_ECHO if self.expected is devices.ULTRASOUND else _LEVELS_OFF)
        lenient = math.log1p(max(_LEAST_SCENE_GROWTH, math.exp(strict)) * -math.expm1(-first))
        # The second rise of pure noise varies by about 0.1 in 80 cells.
        excess = second - between(self._flat_share(power), _TEXTURE_SHARES, (lenient, strict))
        return between(excess, (0.05, 0.25), (1, 0))
