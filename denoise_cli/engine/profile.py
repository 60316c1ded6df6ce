"""A device's noise as it is stored. Light enough for an idle rerun: no NumPy."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

LEVELS = 5  # Octaves of the spectrum. The last stands for all coarser ones.
ORIENTATIONS = 6
LAGS = 4  # Of the correlation along each axis, from 0.
KINDS = ("white", "correlated", "poisson", "rician", "speckle", "log-speckle")
REPEATS, TWINS, BLIND = SOURCES = ("repeats", "reference", "blind")

Numbers = tuple[float, ...]
Matrix = tuple[Numbers, ...]


@dataclass(frozen=True)
class Curve:
    """One channel's variance at some rising brightnesses, both in real units."""

    brightness: Numbers
    variance: Numbers


@dataclass(frozen=True)
class Sensor:
    """The offset that each pixel adds to every frame, as float32 row by row, and the pixels that are bad."""

    shape: tuple[int, int]
    pattern: bytes
    bad_pixels: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True)
class Profile:
    """Noise whose variance in a channel follows its curve.

    spectrum: by octave and orientation, the covariance of the channels once each is divided by its deviation.
        White noise that is independent between channels has the identity in every band.
    correlation: by lag, along z, y and x. That along z is None unless it was measured on volumes.
    sigma: the deviation over the images that were measured. It describes them, and no filter reads it.
    source, images: how it was measured, and on how many planes or volumes.
    """

    kind: str
    curves: tuple[Curve, ...]
    spectrum: tuple[tuple[Matrix, ...], ...]
    correlation: tuple[Numbers | None, Numbers, Numbers]
    sigma: float
    source: str = BLIND
    images: int = 1
    modality: str | None = None
    sensor: Sensor | None = None

    @cached_property
    def digest(self) -> str:
        """Of all that affects pixels. Records hold it, so it must not change between releases."""
        curves = [(curve.brightness, curve.variance) for curve in self.curves]
        sensor = self.sensor and (self.sensor.shape, self.sensor.bad_pixels)
        text = repr((self.kind, curves, self.spectrum, self.correlation, self.modality, sensor))
        return hashlib.sha256(text.encode() + (self.sensor.pattern if self.sensor else b"")).hexdigest()[:12]
