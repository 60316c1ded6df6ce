"""Run a method on the average of a slice and its neighbours."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.halving import blended, halved
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.remaining import remaining_noise
from denoise_cli.engine.result import Filtered
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.blend_back import with_texture
from denoise_cli.engine.stages.findings.restore import restore_findings
from denoise_cli.engine.stages.neighbours.averaging import Averaging
from denoise_cli.engine.stages.neighbours.slice_difference import blurred
from denoise_cli.engine.transforms.dtcwt import dual_tree

# A finding covers the places where a third of a deviation was put back, after this blur.
_FINDING_REACH, _FINDING_GAIN = 0.6, 3


def filter_average(
    block: Block, averaging: Averaging, noise: NoiseModel, settings: Settings,
    method: Callable[[Block, NoiseModel, Settings], Filtered], *, by_level: bool,
) -> tuple[Filtered, Array]:  # fmt: skip
    """The slice's result, and at half the resolution the share of the noise that was left to the `method`.

    Findings are sought in the result of the slice alone, since the average has diluted them: seeking them in
    its result loses up to a fifth of the contrast of points of 4 to 7 deviations. `by_level` says that the
    method follows what noise is left at each level and place.
    """
    averaged = dual_tree.inverse(averaging.pyramid) if settings.preset == "best" else None
    if by_level:
        left = replace(noise, remaining=tuple(averaging.remaining))
        average = block.with_pyramid(averaging.pyramid)
    else:
        left = remaining_noise(noise, averaging.remaining, block.valid)
        average = block.with_pyramid(averaging.pyramid, pixels=dual_tree.inverse(averaging.pyramid))
    result = method(average, left, settings).pixels
    alone = method(block, noise, settings).pixels
    # Findings are sought just as in a single slice, so that they keep as much of their contrast.
    margins = noise.device.margins_for(settings.method)
    share = margins.texture_share.get(settings.preset)
    textured = with_texture(block.pixels, alone, share, 1.0) if share else alone
    restored = restore_findings(block.pixels, textured, noise.scaled(1 / margins.sigma), block.valid)
    own = blurred(halved(abs(restored - textured)), _FINDING_REACH, _FINDING_GAIN / noise.sigma).clip(0, 1)
    unshared = np.maximum(own, 1 - averaging.shared)
    if averaged is None:  # Where the slice stands alone, it has its texture already.
        remaining = (1 - unshared) * averaging.remaining[0].mean()
        return Filtered(blended(result, restored, unshared), has_findings=True), remaining
    remaining = (1 - own) * np.maximum(unshared, averaging.remaining[0].mean())
    from denoise_cli.engine.stages.neighbours.slab import refined_across_slices

    result = refined_across_slices(block, averaged, result, alone, averaging, noise, settings)
    return Filtered(blended(result, restored, own)), remaining
