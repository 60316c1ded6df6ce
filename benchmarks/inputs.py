"""The seeded noisy and clean pairs that the benchmarks share. docs/benchmarks.md describes the folder."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
from numpy.typing import ArrayLike

from denoise_cli import formats
from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.noise.simulate import Recipe, add_noise

SAMPLES = Path(__file__).parents[1] / "sample_data"
LENA = "photo/08.png"
BRAIN = "mri/brainweb_t1.nii.gz"
CT_SLICES = "scans/ct-slices"
CT_SERIES = "scans/ct-abdomen-series"
NEEDED = (LENA, BRAIN, CT_SLICES, CT_SERIES, "ct-lowdose/noisy", "ct-lowdose/reference", "thermal", "texture")
SOFT_TISSUE = (-160, 240)
CT_OFFSET = 1024
SMOKE_SIDE = 48


@dataclass(frozen=True)
class Pair:
    noisy: Array
    clean: Array
    sigma: float
    window: tuple[float, float] = (0, 255)
    scored: Mask | None = None

    @property
    def size(self) -> str:
        return "x".join(map(str, self.noisy.shape))

    def psnr(self, result: ArrayLike) -> float:
        """With both images clipped to the window. Independent of the product's own metrics."""
        error = np.clip(np.asarray(result, float), *self.window) - np.clip(self.clean, *self.window)
        error = error if self.scored is None else error[self.scored]
        return float(10 * np.log10(np.ptp(self.window) ** 2 / np.mean(error**2)))


@dataclass(frozen=True)
class Inputs:
    """`smoke` shrinks every image, `full` gives slow peers whole inputs, and stand-ins are not `real`."""

    folder: Path
    smoke: bool = False
    full: bool = False
    real: bool = True
    against: str = "HEAD"  # The commit that this checkout is timed beside.

    def names(self, subfolder: str) -> list[str]:
        found = sorted(f"{subfolder}/{path.name}" for path in (self.folder / subfolder).iterdir())
        return found[:1] if self.smoke else found

    def picture(self, name: str, recipe: Recipe, seed: int = 0) -> Pair:
        clean = self._read(name)
        noisy = np.asarray(add_noise(clean, recipe, seed=seed), np.float32)
        return Pair(noisy, clean, recipe.sigma or float(np.std(noisy - clean)))

    def pictures(self, subfolder: str, recipe: Recipe) -> list[Pair]:
        return [self.picture(name, recipe, seed) for seed, name in enumerate(self.names(subfolder))]

    def ct(self) -> list[Pair]:
        """Low-dose slices in HU, scored in the soft-tissue window."""
        pairs = []
        for name in self.names("ct-lowdose/noisy"):
            noisy, clean = (
                self._read(path) - CT_OFFSET for path in (name, name.replace("noisy", "reference"))
            )
            pairs.append(Pair(noisy, clean, float(np.std((noisy - clean)[clean > -500])), SOFT_TISSUE))
        return pairs

    def ct_series(self) -> Iterator[Pair]:
        """Consecutive slices, back and forth without end, each with the noise of another low-dose slice."""
        (volume,) = formats.group_volumes(map(formats.probe, (self.folder / CT_SERIES).iterdir()))
        slices = [np.asarray(formats.read(header.path).pixels, np.float32) for header in volume.slices]
        for clean, other in zip(cycle(slices + slices[-2:0:-1]), cycle(self.ct())):
            noisy = np.maximum(clean + (other.noisy - other.clean), -CT_OFFSET)
            yield replace(other, noisy=noisy, clean=clean)

    def brain(self, percent: float = 9) -> Pair:
        """The head with Rician noise, scored inside it."""
        pair = self.picture(BRAIN, Recipe("rician", 2.55 * percent))
        return replace(pair, scored=pair.clean > 10)

    def middle(self, pair: Pair, *sides: int | None) -> Pair:
        """The central part that a slow peer is given, unless the run is `full`. None keeps an axis whole."""
        if self.full:
            return pair
        part = tuple(
            slice(None) if side is None or side >= size else slice((size - side) // 2, (size + side) // 2)
            for side, size in zip(sides, pair.noisy.shape, strict=True)
        )
        scored = None if pair.scored is None else pair.scored[part]
        return replace(pair, noisy=pair.noisy[part].copy(), clean=pair.clean[part], scored=scored)

    def for_method(self, identifier: str) -> Pair:
        """What a method is timed on: the head, a series, or a picture with the noise that it is meant for."""
        if identifier == "nlm3d":
            return self.brain()
        if identifier == "mp_pca":
            noisy, clean = (
                nibabel.load(SAMPLES / kind / "diffusion/brain.nii.gz").get_fdata(dtype=np.float32).T
                for kind in ("noisy", "clean")
            )
            return Pair(noisy, clean, float(np.std(noisy - clean)), (0, float(clean.max())))
        if identifier == "ct_mixture":
            return self.ct()[0]
        if identifier != "pixon_diffusion":
            return self.picture(LENA, Recipe("white", 25))
        pair = self.picture(LENA, Recipe("speckle", looks=4))
        return replace(pair, noisy=pair.noisy.round().clip(0, 255))  # OpenCV takes only 8 bits.

    def _read(self, name: str) -> Array:
        path = self.folder / name
        pixels = nibabel.load(path).get_fdata() if ".nii" in name else iio.imread(path)
        if self.smoke:
            pixels = pixels[tuple(slice(None, None, max(size // SMOKE_SIDE, 1)) for size in pixels.shape)]
        return np.ascontiguousarray(pixels, np.float32)


def write_stand_ins(folder: Path) -> None:
    """Lay out the simulated samples as the folder of public images is laid out."""

    def save(name: str, pixels: np.ndarray) -> None:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if ".nii" in name:
            nibabel.save(nibabel.Nifti1Image(pixels, np.eye(4)), folder / name)
        else:
            iio.imwrite(folder / name, pixels)

    def stretched(name: str) -> np.ndarray:
        scan = formats.read(SAMPLES / "clean" / name)
        grey = scan.pixels if scan.channel_axis is None else scan.pixels.mean(axis=-1)
        return np.rint((grey - grey.min()) * 255 / np.ptp(grey)).astype(np.uint8)

    photo = stretched("photo/still-life.png")
    save(LENA, np.pad(photo, [(0, 512 - size) for size in photo.shape], "symmetric"))
    save("texture/still-life.png", photo)
    save("thermal/street.png", stretched("thermal/street.png"))
    save(BRAIN, stretched("mri/head.nii.gz"))
    shutil.copytree(SAMPLES / "noisy/ct", folder / CT_SLICES)
    shutil.copytree(SAMPLES / "clean/ct", folder / CT_SERIES)
    for source, target in (("noisy", "noisy"), ("clean", "reference")):
        for path in (SAMPLES / source / "ct").iterdir():
            counts = np.maximum(formats.read(path).pixels + CT_OFFSET, 0)
            save(f"ct-lowdose/{target}/{path.stem}.png", counts.astype(np.uint16))
