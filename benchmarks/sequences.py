"""The stage along time: beside other tools for video, and beside frame by frame."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import tifffile
from scipy import ndimage

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import duel_header, duel_row, header, race, row
from denoise_cli.engine.arrays import Array

SIGMA = 20
PEER_FRAMES = 5


def frames(inputs: Inputs) -> None:
    clean = _panned(inputs.for_method("laplace_map").clean, 6 if inputs.smoke else 32)
    noisy = np.random.default_rng(0).normal(clean, SIGMA).round().clip(0, 255).astype(np.float32)
    duel_header()
    middle = slice(len(clean) // 2, len(clean) // 2 + 2)
    ours = partial(denoise_cli.laplace_map, axes="TYX")
    ours(noisy[:3])
    own, peer = race(partial(ours, noisy), partial(_opencv, noisy, middle), budget=0)
    peer = type(peer)(peer.seconds * len(clean) / 2, peer.result, peer.rounds)  # It gets two of the frames.
    names = "`laplace_map`", _size(clean), f"OpenCV `fastNlMeansDenoisingMulti` on {PEER_FRAMES} frames"
    duel_row(
        names, [own, peer], 8, (_psnr(result, clean[middle]) for result in (own.result[middle], peer.result))
    )

    part = np.s_[:16, :192, :192]
    ours(noisy[:3, :64, :64], preset="best")
    timings = race(partial(ours, noisy[part], preset="best"), partial(_bm4d, noisy[part]), budget=0, rounds=1)
    names = "`laplace_map`, `best`", _size(clean[part]), "`bm4d`, told sigma"
    duel_row(names, timings, 10, (_psnr(timing.result, clean[part]) for timing in timings))

    header("Gain in dB", "Frames", "Frame by frame", "`standard`", "`best`")
    for title, function, given, reference in _pairs(inputs):
        results = (
            function(given, axes="TYX", **options)
            for options in ({"across_frames": False}, {}, {"preset": "best"})
        )
        gains = (_psnr(result, reference) - _psnr(given, reference) for result in results)
        row(title, len(given), *(f"{gain:.2f}" for gain in gains))


def _pairs(inputs: Inputs) -> Iterator[tuple[str, partial[Array], Array, Array]]:
    folder, laplace = inputs.folder / "devices/sequences", partial(denoise_cli.laplace_map)
    for path in sorted(folder.glob("still/*/noisy.tif")):
        noisy, reference = (tifffile.imread(path.with_name(name)) for name in ("noisy.tif", "reference.tif"))
        yield f"Real noise: {path.parent.name}", laplace, noisy, reference
    for path in sorted(folder.glob("video/*/clean.tif")):
        clean = tifffile.imread(path).astype(np.float32)
        noisy = np.random.default_rng(0).normal(clean, SIGMA)
        yield f"White noise of {SIGMA}: {path.parent.name.removeprefix('clean-')}", laplace, noisy, clean
    clean, random = _panned(inputs.for_method("ir_hybrid").clean[:256, :320], 24), np.random.default_rng(0)
    pattern = random.normal(0, 6, clean.shape[1:]) + random.normal(0, 4, clean.shape[2])
    title = "A thermal scene panned behind a simulated fixed pattern"
    yield title, partial(denoise_cli.ir_hybrid), random.normal(clean + pattern, 3), clean


def _panned(picture: Array, count: int) -> Array:
    return np.stack([ndimage.shift(picture, (-0.6 * t, -1.7 * t), mode="reflect") for t in range(count)])


def _opencv(noisy: Array, chosen: slice) -> Array:
    import cv2

    given = list(noisy.astype(np.uint8))
    places = (min(at, len(given) - 1 - PEER_FRAMES // 2) for at in range(len(given))[chosen])
    return np.stack([cv2.fastNlMeansDenoisingMulti(given, at, PEER_FRAMES, h=0.75 * SIGMA) for at in places])


def _bm4d(noisy: Array) -> Array:
    import bm4d

    return bm4d.bm4d(noisy, SIGMA)


def _psnr(image: Array, clean: Array) -> float:
    return float(-10 * np.log10(np.mean((image.astype(float) - clean) ** 2) / 255**2))


def _size(clean: Array) -> str:
    return f"{len(clean)} frames of {clean.shape[2]}x{clean.shape[1]}"
