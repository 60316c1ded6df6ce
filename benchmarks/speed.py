"""Each method beside the tool a user would otherwise pick: the default preset, blind and warm."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import denoise_cli
from benchmarks import peers
from benchmarks.inputs import Inputs, Pair
from benchmarks.timing import duel_header, duel_row, race
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.transforms.dtcwt import dual_tree

Filter = Callable[[Array], Any]

LEVELS = 4
WARMING_SIDE = 20
# Slices that the slowest peers get: thicker slabs are more like the whole head, and take longer.
ANTS_SLICES, BM4D_SLICES = 48, 24


def duel(
    names: tuple[str, str], ours: Filter, peer: Filter, pair: Pair, target: float, slow: bool = False
) -> None:
    """Print one row. A `slow` peer is warmed on a corner, and runs once between two runs of ours."""
    ours(pair.noisy)
    peer(pair.noisy[(slice(WARMING_SIDE if slow else None),) * pair.noisy.ndim].copy())
    rivals = partial(ours, pair.noisy), partial(peer, pair.noisy)
    if slow:
        before, other, after = race(*rivals, rivals[0], budget=0, rounds=1)
        timings = [replace(after, seconds=(before.seconds + after.seconds) / 2), other]
    else:
        timings = race(*rivals, budget=2)
    duel_row(
        (names[0], pair.size, names[1]), timings, target, (pair.psnr(timing.result) for timing in timings)
    )


def speed(inputs: Inputs) -> None:
    import cv2
    import dtcwt
    from skimage.metrics import structural_similarity
    from skimage.restoration import denoise_wavelet

    duel_header()
    photo = inputs.for_method("laplace_map")
    library = dtcwt.Transform2d("near_sym_b", "qshift_b")
    duel(
        ("DT-CWT forward and inverse", "`dtcwt`"),
        lambda image: dual_tree.inverse(dual_tree.forward(image, LEVELS)),
        lambda image: library.inverse(library.forward(image, LEVELS)),
        replace(photo, noisy=photo.clean),
        15,
    )
    for name, target in (("laplace_map", 3), ("ir_hybrid", 2), ("ct_mixture", 2)):
        names = f"`{name}`", "scikit-image `denoise_wavelet`, sym8"
        peer = partial(denoise_wavelet, wavelet="sym8")
        duel(names, getattr(denoise_cli, name), peer, inputs.for_method(name), target)

    speckled = inputs.for_method("pixon_diffusion")
    duel(
        ("`pixon_diffusion`", "OpenCV `fastNlMeansDenoising`, told sigma"),
        denoise_cli.pixon_diffusion,
        lambda image: cv2.fastNlMeansDenoising(image.astype(np.uint8), h=speckled.sigma),
        speckled,
        6,
    )
    brain = inputs.brain()
    names = "`nlm3d`", "DIPY `nlmeans`, told sigma"
    duel(names, denoise_cli.nlm3d, partial(peers.dipy_means, sigma=brain.sigma), brain, 5)

    rivals = (
        partial(denoise_cli.evaluate, photo.noisy, photo.clean, data_range=255),
        partial(structural_similarity, photo.noisy, photo.clean, data_range=255),  # Its faster, box window.
    )
    race(*rivals, budget=0, rounds=1)
    duel_row(("All seven metrics", photo.size, "scikit-image's SSIM alone"), race(*rivals), 1, ())


def ants(inputs: Inputs) -> None:
    from ants import denoise_image, from_numpy

    def peer(volume: Array) -> Array:
        return denoise_image(from_numpy(volume), noise_model="Rician").numpy()

    duel_header()
    slab = inputs.middle(inputs.brain(), None, None, ANTS_SLICES)
    duel(("`nlm3d`", "ANTs `denoise_image`, Rician"), denoise_cli.nlm3d, peer, slab, 50, slow=True)


def best(inputs: Inputs) -> None:
    duel_header()
    photo = inputs.for_method("laplace_map")
    ours, peer = partial(denoise_cli.laplace_map, preset="best"), partial(peers.bm3d, noise=photo.sigma)
    duel(("`laplace_map`, `best`", "`bm3d`, told sigma"), ours, peer, photo, 15, slow=True)
    slab = inputs.middle(inputs.brain(), None, None, BM4D_SLICES)
    ours, peer = partial(denoise_cli.nlm3d, preset="best"), partial(peers.bm4d, sigma=slab.sigma)
    duel(("`nlm3d`, `best`", "`bm4d`, told sigma"), ours, peer, slab, 15, slow=True)
