"""Real sensors' noise, against references that are means of many frames or full-dose scans."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import imageio.v3 as iio
import numpy as np

import denoise_cli
from benchmarks import peers
from benchmarks.inputs import CT_OFFSET, SOFT_TISSUE, Inputs, Pair
from benchmarks.timing import header, row

# By folder under real/. `auto` picks `laplace-map` for all but CT.
SETS = {
    "camera": "Camera, ISO 1600 to 6400",
    "fluorescence": "Fluorescence microscopy",
    "widefield": "Widefield, single frames",
    "oct": "Retinal OCT",
    "ct-soft": "Quarter-dose CT, soft kernel",
    "ct-sharp": "Quarter-dose CT, sharp kernel",
}
SIDE = 256
STEP = 1.3  # Between the sigmas that BM3D is tried with.
ABSENT = "\nThis section needs the real pairs, from --data."


def real(inputs: Inputs) -> None:
    if not (inputs.folder / "real").is_dir():
        print(ABSENT)
        return
    header("Gain in dB over the noisy input", "Images", "`standard`", "`best`", "BM3D, blind", "BM3D, tuned")
    for name, title in SETS.items():
        method = denoise_cli.ct_mixture if name.startswith("ct") else denoise_cli.laplace_map
        gains = [list(_gains(inputs, method, pair)) for pair in _pairs(inputs, name)]
        row(title, len(gains), *(f"{gain:.2f}" for gain in np.mean(gains, axis=0)))


def sigmas(inputs: Inputs) -> None:
    if not (inputs.folder / "real").is_dir():
        print(ABSENT)
        return
    header("Real noise", "Measured sigma over the deviation of noisy minus reference")
    for name, title in SETS.items():
        measure = partial(denoise_cli.estimate_noise, modality="CT" if name.startswith("ct") else None)
        ratios = [measure(pair.noisy, **_colour(pair)).sigma / pair.sigma for pair in _pairs(inputs, name)]
        row(title, f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


def _pairs(inputs: Inputs, name: str) -> Iterator[Pair]:
    for path in inputs.names(f"real/{name}/noisy"):
        noisy, clean = (
            iio.imread(inputs.folder / one).astype(np.float32)
            for one in (path, path.replace("/noisy/", "/reference/"))
        )
        if name.startswith("ct"):
            noisy, clean = noisy - CT_OFFSET, clean - CT_OFFSET
            yield Pair(noisy, clean, float(np.std((noisy - clean)[clean > -500])), SOFT_TISSUE)
            continue
        if name == "widefield":  # Its two sides were scaled to 8 bits apart.
            clean = np.polyval(np.polyfit(clean.ravel().astype(float), noisy.ravel(), 1), clean)
        yield Pair(noisy, clean, float(np.std(noisy - clean)))


def _colour(pair: Pair) -> dict[str, int]:
    return {"channel_axis": -1} if pair.noisy.ndim == 3 else {}


def _gains(inputs: Inputs, method: Callable[..., np.ndarray], pair: Pair) -> Iterator[float]:
    """Noise is measured on the whole image. BM3D gets only the middle, and all are scored there."""
    from skimage.restoration import estimate_sigma

    def middle(image: np.ndarray) -> Pair:
        return inputs.middle(replace(pair, noisy=image), *(SIDE, SIDE, None)[: image.ndim])

    part = middle(pair.noisy)

    def gain(result: np.ndarray) -> float:
        return part.psnr(np.rint(result)) - part.psnr(part.noisy)

    for preset in ("standard", "best"):
        yield gain(middle(method(pair.noisy, preset=preset, **_colour(pair))).noisy)
    yield gain(peers.bm3d(part.noisy, estimate_sigma(pair.noisy, average_sigmas=True, **_colour(pair))))
    yield _peak(cache(lambda steps: gain(peers.bm3d(part.noisy, pair.sigma * STEP**steps))))


def _peak(gain_at: Callable[[int], float]) -> float:
    """Climb from a little over the true sigma, which is where correlated noise has BM3D's best."""
    steps = 1
    for direction in (1, -1):
        while gain_at(steps + direction) > gain_at(steps):
            steps += direction
    return gain_at(steps)
