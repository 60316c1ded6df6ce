"""PSNR of both presets, always blind, beside peers that run blind and that are told the true noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import denoise_cli
from benchmarks import peers
from benchmarks.inputs import Inputs, Pair
from benchmarks.timing import header, row
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.noise.simulate import Recipe

PRESETS = ("standard", "best")
# What each case keeps unless the run is full: more is more typical, and BM3D and BM4D take longer.
IMAGES, SIDE, BLOCK = 3, 256, (96, 96, 24)
WHOLE_CT = "Low-dose CT"  # Kept whole, since a slice with no air around it is a harder case.
# BM3D and DnCNN on Set12, both told sigma, as commonly quoted.
PUBLISHED = {15: (32.37, 32.86), 25: (29.97, 30.44), 50: (26.72, 27.18)}

Peers = Callable[[Pair], Iterator[Array]]


def quality(inputs: Inputs) -> None:
    others = (f"{peer}, {state}" for peer in ("NLM", "BM3D or BM4D") for state in ("blind", "told"))
    header("Noise", "Images", "Method", "Noisy", *(f"`{preset}`" for preset in PRESETS), *others)
    for title, identifier, pairs, run_peers in _cases(inputs):
        if not inputs.full:
            pairs = pairs[:: max(len(pairs) // IMAGES, 1)][:IMAGES]
        if title != WHOLE_CT:
            sides = BLOCK if pairs[0].noisy.ndim == 3 else (SIDE, SIDE)
            pairs = [inputs.middle(pair, *sides) for pair in pairs]
        scores = [
            [pair.psnr(result) for result in (pair.noisy, *_ours(identifier, pair), *run_peers(pair))]
            for pair in pairs
        ]
        sizes = {pair.size for pair in pairs}
        images = f"{len(pairs)} of {sizes.pop()}" if len(sizes) == 1 else len(pairs)
        row(title, images, f"`{identifier}`", *_means(scores))


def set12(inputs: Inputs) -> None:
    if not inputs.real:
        print("\nThis section needs Set12 itself, from --data.")
        return
    header(
        "Sigma", *(f"`laplace_map`, `{preset}`" for preset in PRESETS), "BM3D, published", "DnCNN, published"
    )
    for sigma, published in PUBLISHED.items():
        pairs = inputs.pictures("photo", Recipe("white", sigma))
        scores = [[pair.psnr(result) for result in _ours("laplace_map", pair)] for pair in pairs]
        row(sigma, *_means(scores), *published)


def _cases(inputs: Inputs) -> Iterator[tuple[str, str, list[Pair], Peers]]:
    yield "Photographs, white, sigma 25", "laplace_map", inputs.pictures("photo", Recipe("white", 25)), _white
    yield WHOLE_CT, "ct_mixture", inputs.ct(), _correlated
    if not inputs.full:
        yield "Low-dose CT, cut off inside the body", "ct_mixture", inputs.ct(), _correlated
    for percent in (3, 9):
        yield f"MR, Rician, {percent}%", "nlm3d", [inputs.brain(percent)], _rician
    yield "Thermal, white, sigma 20", "ir_hybrid", inputs.pictures("thermal", Recipe("white", 20)), _white
    frames = [_with_faults(pair) for pair in inputs.pictures("thermal", Recipe("white", 8))]
    yield "Thermal, stripes and dead pixels", "ir_hybrid", frames, _correlated
    for title, subfolder, recipe, run_peers in (
        ("Speckle, 1 look", "photo", Recipe("speckle", looks=1), _speckle),
        ("Speckle on textures, 4 looks", "texture", Recipe("speckle", looks=4), _speckle),
        ("B-mode speckle", "photo", Recipe("log-speckle", 20), _correlated),
    ):
        yield title, "pixon_diffusion", inputs.pictures(subfolder, recipe), run_peers


def _with_faults(pair: Pair) -> Pair:
    """Add an uncooled sensor's column offsets, and 0.2% of dead or hot pixels."""
    random, shape = np.random.default_rng(1), pair.noisy.shape
    striped = pair.noisy + 6 * random.standard_normal(shape[1])
    noisy = np.where(random.random(shape) < 0.002, 255 * random.integers(0, 2, shape), striped)
    return replace(pair, noisy=noisy.astype(np.float32), sigma=float(np.std(noisy - pair.clean)))


def _ours(identifier: str, pair: Pair) -> list[Array]:
    return [getattr(denoise_cli, identifier)(pair.noisy, preset=preset) for preset in PRESETS]


def _white(pair: Pair) -> Iterator[Array]:
    sigmas = peers.usual_sigma(pair.noisy), pair.sigma
    return (peer(pair.noisy, sigma) for peer in (peers.skimage_means, peers.bm3d) for sigma in sigmas)


def _rician(pair: Pair) -> Iterator[Array]:
    sigmas = peers.usual_sigma(pair.noisy), pair.sigma
    return (peer(pair.noisy, sigma) for peer in (peers.dipy_means, peers.bm4d) for sigma in sigmas)


def _correlated(pair: Pair) -> Iterator[Array]:
    """The peers are told the noise where it counts: in CT, that of the soft tissue and not of the air."""
    shown = pair.clean == pair.clean.clip(*pair.window)
    noise = (pair.noisy - pair.clean) * shown / np.sqrt(shown.mean())
    guess = peers.usual_sigma(pair.noisy)
    yield from (peers.skimage_means(pair.noisy, sigma) for sigma in (guess, float(noise.std())))
    yield from (peers.bm3d(pair.noisy, told) for told in (guess, peers.spectrum(noise)))


def _speckle(pair: Pair) -> Iterator[Array]:
    """The peers work on the logarithm, and their results get the input's brightness back."""
    noisy, clean = (np.log(np.maximum(image, 1)) for image in (pair.noisy, pair.clean))
    for result in map(np.exp, _white(Pair(noisy, clean, float(np.std(noisy - clean))))):
        yield result * (pair.noisy.mean() / result.mean())


def _means(scores: list[list[float]]) -> list[str]:
    return [f"{mean:.2f}" for mean in np.mean(scores, axis=0)]
