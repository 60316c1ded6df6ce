"""What a method returns for a block, and what the pipeline returns for an image."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from denoise_cli.engine.arrays import Array, Floats, median
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel

UNMEASURED = "no noise could be measured; the image is unchanged"
WRAPPED = "phase is not denoised, since it wraps; the image is unchanged"
FLOOR_KEPT = "the values are not MR magnitudes, so no Rician floor is removed"
MEASURED_BLIND = "so the noise was measured blind"  # Ends every note of a profile that was not used.
FELL_BACK = "so nlm3d was used"
REMOVED_LESS = "removed less"  # Begins every note of a doubt about the measured noise.
NO_PIXELS = np.empty(0, np.float32)
_STRUCTURE_BY_CHANCE = 0.01  # Pure noise seems to hold this share of structure.


@dataclass(frozen=True)
class Removal:
    """Estimated energies, which add over images: the input's `noise` and what is `left` of it; and all
    that was `removed`, and the `structure` in that; and the fine detail that was `kept`."""

    noise: float = 0.0
    left: float = 0.0
    removed: float = 0.0
    structure: float = 0.0
    kept: float = 0.0

    def __add__(self, other: "Removal") -> "Removal":
        return Removal(*map(add, astuple(self), astuple(other)))

    def __mul__(self, factor: float) -> "Removal":
        return Removal(*(factor * energy for energy in astuple(self)))

    @property
    def noise_left(self) -> float:
        """The noise's deviation in the result over that in the input."""
        return math.sqrt(self.left / self.noise) if self.noise else 1.0

    @property
    def structure_share(self) -> float:
        return min(self.structure / self.removed, 1.0) if self.removed else 0.0

    @property
    def detail_lost(self) -> float:
        """The larger of the structure's share in what was removed, and in all the detail that there was.

        Faint stars are little of what is removed, and yet may be all that the picture held.
        """
        chance = _STRUCTURE_BY_CHANCE * self.removed
        of_detail = (self.structure - chance) / (self.structure + self.kept + chance or 1)
        return max(self.structure_share, of_detail)


def pooled(parts: Iterable[Removal | None]) -> Removal | None:
    """The total over those that could be judged."""
    judged = [part for part in parts if part is not None]
    return reduce(add, judged) if judged else None


@dataclass(frozen=True)
class Filtered:
    """One denoised block.

    noise: what a `published` method measured for itself.
    description: a remark on the noise. Of a stack, only the middle one's is shown.
    removal: set if a stage has judged all these pixels already.
    has_findings: whether small findings have been put back already.
    is_residual: whether `pixels` holds what is to be removed, which spares a series a second copy.
    ranks: for a series, the number of components that were kept at each voxel.
    """

    pixels: Array
    noise: NoiseModel | None = None
    notes: tuple[str, ...] = ()
    description: str | None = None
    removal: Removal | None = None
    has_findings: bool = False
    is_residual: bool = False
    ranks: Array | None = None


@dataclass(frozen=True)
class Result:
    """A denoised array, the noise's total deviation in real units if known, and remarks for the user.

    sigma_map: the deviation at each pixel, shaped like `pixels`. It and `removal` are made when asked for.
    no_counts: if the pixels are sparse counts, the value that stands for none.
    fallback: the method that ran, if the one that was asked for could not.
    model: from `measure` only, the noise of the middle window's first block.
    covariance: from `measure` only, the spectrum of a colour picture's noise, as a profile holds it.
    rank_map: from `mp-pca`, the number of components kept, shaped like `pixels`.
    """

    pixels: Floats
    sigma: float | None = None
    notes: tuple[str, ...] = ()
    repaired: int = 0
    description: str | None = None
    kind: NoiseKind | None = None
    sigma_map: Array | None = None
    removal: Removal | None = None
    no_counts: float | None = None
    fallback: str | None = None
    model: NoiseModel | None = None
    spikes: int = 0
    covariance: np.ndarray | None = None
    rank_map: Array | None = None

    @property
    def noise(self) -> str | None:
        return self.kind.name if self.kind else None

    def arrays(self) -> dict[str, Any]:
        """The pixels, and those of the maps that it has."""
        fields = {name: getattr(self, name) for name in ("pixels", "sigma_map", "rank_map")}
        return {name: own for name, own in fields.items() if own is not None}

    def without_arrays(self) -> "Result":
        return replace(self, pixels=NO_PIXELS, sigma_map=None, rank_map=None)

    def noted(self, *notes: str | None) -> "Result":
        return replace(self, notes=(*self.notes, *filter(None, notes)))


def merged(results: Sequence[Result]) -> Result:
    """The figures and remarks of all windows. Counts are added, and the middle one's description is kept."""
    measured = [result for result in results if result.sigma is not None]
    middle = (measured or results)[len(measured) // 2]
    notes = [note for result in results for note in result.notes]
    if 0 < (count := sum(UNMEASURED in result.notes for result in results)) < len(results):
        notes = [note for note in notes if note != UNMEASURED]
        notes.append(f"no noise could be measured in {count} of {len(results)} images; those are unchanged")
    if repaired := sum(result.repaired for result in results):
        notes.append(f"{repaired} dead or hot {'pixel' if repaired == 1 else 'pixels'} repaired")
    if spikes := sum(result.spikes for result in results):
        notes.append(f"{spikes} {'pixel' if spikes == 1 else 'pixels'} of spikes replaced")
    if descriptions := [result.description for result in results if result.description]:
        notes.append(descriptions[len(descriptions) // 2])
    return Result(
        middle.pixels,
        median(result.sigma or 0 for result in measured) if measured else None,
        tuple(dict.fromkeys(notes)),
        kind=middle.kind if measured else None,
        removal=pooled(result.removal for result in results),
        no_counts=min((result.no_counts for result in results if result.no_counts is not None), default=None),
        fallback=middle.fallback,
        model=middle.model,
        covariance=middle.covariance,
    )
