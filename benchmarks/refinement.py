"""Take the `best` preset apart."""

from dataclasses import replace
from time import process_time

import numpy as np

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import header, row
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.simulate import Recipe
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.stages.refine import schedules
from denoise_cli.engine.stages.refine.multiscale import refine

SIGMA, SIDE = 25, 256


def _steps() -> dict[str, schedules.Schedule]:
    whole = schedules.WHITE
    (first, _), (patches, start), (pixels, _), *_, (_, end) = whole.rounds
    count = len(whole.rounds) - 1
    near = replace(whole, reach=16, coarser=None)
    mixing_patches = replace(near, rounds=schedules.linear_rounds(patches, [patches], count, start, end))
    return {
        "One round that mixes patches": replace(near, rounds=((patches, 1.0),)),
        "Eight rounds, on the noise left in each group": mixing_patches,
        "Mix pixels in every other round": near,
        "Search 24 pixels each way, not 16": replace(whole, coarser=None),
        "Add half the resolution: this is `best`": whole,
        "Not taken: twice the rounds": replace(
            whole, rounds=schedules.linear_rounds(first, [patches, pixels], 2 * count + 1, start, end)
        ),
        "Not taken: search 40 pixels": replace(whole, reach=40),
    }


def ideas(inputs: Inputs) -> None:
    pairs = [inputs.middle(pair, SIDE, SIDE) for pair in inputs.pictures("photo", Recipe("white", SIGMA))]
    guides = [denoise_cli.laplace_map(pair.noisy, sigma=SIGMA) for pair in pairs]
    noise, slices = NoiseModel("white", SIGMA), sum(guide.size for guide in guides) / 512**2
    refine(pairs[0].noisy, guides[0], noise)
    header("Step", "PSNR", "CPU seconds for 512x512")
    row(
        "The guide",
        f"{np.mean([pair.psnr(guide) for pair, guide in zip(pairs, guides, strict=True)]):.2f}",
        "",
    )
    for title, schedule in _steps().items():
        start = process_time()
        with thread_limit(1):
            scores = [
                pair.psnr(refine(pair.noisy, guide, noise, schedule=schedule))
                for pair, guide in zip(pairs, guides, strict=True)
            ]
        row(title, f"{np.mean(scores):.2f}", f"{(process_time() - start) / slices:.2f}")
