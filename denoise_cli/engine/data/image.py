"""What a method is given and what it returns."""

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from operator import add

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]

UNMEASURED = "no noise could be measured; the image is unchanged"
WRAPPED = "phase is not denoised, since it wraps; the image is unchanged"
FLOOR_KEPT = "the values are not MR magnitudes, so no Rician floor is removed"
REMOVED_LESS = "removed less"  # Begins every note of a doubt about the measured noise.


@dataclass(frozen=True)
class MaskedImage:
    """One grey image, or for a 3-D method one volume.

    `pixels` is finite, C-contiguous and must not be written to. Where `valid` is False (None means all
    True) it holds the mean of nearby valid pixels, which stay out of every estimate. `neighbours` are the
    adjacent slices that may share its anatomy, with NaN where they are not valid.
    """

    pixels: Image
    valid: Mask | None = None
    spacing: tuple[float, ...] | None = None
    modality: str | None = None
    neighbours: tuple[Image, ...] = ()

    @cached_property
    def extremes(self) -> tuple[np.float32, np.float32]:
        return self.pixels.min(), self.pixels.max()

    def inside(self, image: Image) -> Image:
        """The values of a same-shaped image at the valid pixels."""
        return image if self.valid is None else image[self.valid]

    def resolves(self, sigma: float) -> bool:
        """Whether noise of this deviation is more than float32 rounding of the pixels."""
        return sigma > 2e-7 * float(max(-self.extremes[0], self.extremes[1]))


@dataclass(frozen=True)
class Removal:
    """Estimated energies, which add over images: the input's `noise` and what is `left` of it; and all
    that was `removed`, and the `structure` in that."""

    noise: float = 0.0
    left: float = 0.0
    removed: float = 0.0
    structure: float = 0.0

    def __add__(self, other: "Removal") -> "Removal":
        return Removal(*map(add, astuple(self), astuple(other)))

    def __mul__(self, factor: float) -> "Removal":
        return Removal(*(factor * energy for energy in astuple(self)))

    @property
    def noise_left(self) -> float:
        """The noise's deviation in the result over that in the input."""
        return math.sqrt(self.left / self.noise) if self.noise else 1.0

    @property
    def detail_lost(self) -> float:
        return min(self.structure / self.removed, 1.0) if self.removed else 0.0


@dataclass(frozen=True)
class DenoiseResult:
    """A denoised array, the noise's total deviation in real units if known, and remarks for the user.

    Over a stack, `notes` are merged, the counts of `repaired` pixels are added, and the middle item's
    `description` and kind of `noise` are kept. `sigma_map` is the noise's deviation at each pixel, in real
    units and shaped like `pixels`; it is made only when asked for, as is the `removal`.
    """

    pixels: NDArray[np.floating]
    sigma: float | None = None
    notes: tuple[str, ...] = ()
    repaired: int = 0
    description: str | None = None
    noise: str | None = None
    sigma_map: Image | None = None
    removal: Removal | None = None
    has_findings: bool = False  # The method has put back small findings itself.
    no_counts: float | None = None  # If the pixels are sparse counts, the value that stands for none.
