"""Measure the noise of a plane or a volume, and apply a stated level."""

import math
from collections.abc import Sequence
from dataclasses import replace

from denoise_cli.engine.devices import GENERIC, Device
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel


def estimate(
    blocks: Sequence[Block], kind: str = "auto", expected: Device = GENERIC, shared: NoiseKind | None = None
) -> list[NoiseModel | None]:
    """The noise of one block, or of a luminance and its colour differences. None where there is none.

    The evidence ranks: a `kind` that the user stated, what the rest of the series has `shared`, the pixels,
    and last the device that the method `expected`. Each estimator is loaded only when it is needed.
    """
    if blocks[0].pixels.ndim == 2:
        from denoise_cli.engine.noise.plane.estimate import estimate_plane

        return estimate_plane(blocks, kind, expected, shared)
    from denoise_cli.engine.noise.volume.estimate import estimate_volume

    return [estimate_volume(blocks[0], kind, shared)]


def at_level(
    block: Block, measured: Sequence[NoiseModel | None], sigma: float, kind: str = "auto"
) -> list[NoiseModel | None]:
    """The same noise with `sigma` as its root mean square over the planes. A stated level is not doubted."""
    if block.pixels.ndim == 2 and not block.resolves(sigma):
        return list(measured)
    if not any(measured):
        is_rician = kind == "rician" and not rician.is_ruled_out(block.modality, block.quantity)
        return [NoiseModel("rician" if is_rician else "white", sigma)] * len(measured)
    total = math.sqrt(sum(model.sigma**2 for model in measured if model) / len(measured))
    return [
        model
        and replace(
            model.scaled(sigma / total), sigma=sigma * (model.sigma / total), lowered=False, confidence=1.0
        )
        for model in measured
    ]
