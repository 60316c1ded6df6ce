"""`ct-mixture` across slices beside slice by slice: the gain, and what becomes of a finding in one slice."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy import ndimage

from benchmarks.inputs import Inputs
from benchmarks.timing import header, row
from denoise_cli import ct_mixture

_GRID = 24  # Pixels between findings.
_FLAT_TISSUE = 45  # HU that the tissue may span around one.


def slices(inputs: Inputs) -> None:
    pairs = list(islice(Inputs(inputs.folder).ct_series(), 5))
    clean, noise = np.stack([p.clean for p in pairs]), np.stack([p.noisy - p.clean for p in pairs])
    presets = ("standard",) if inputs.smoke else ("standard", "best")

    header("Step", "Noise's correlation", "Preset", "Noisy", "Slice by slice", "Across slices")
    for step, overlap in ((1, 1), (1, 2), (1, 3), (2, 1)):
        anatomy = clean[2 - step : 3 + step : step]
        noisy = anatomy + sum(noise[first : first + 3] for first in range(overlap)) / overlap**0.5
        middle = replace(pairs[0], clean=anatomy[1])
        for preset in presets:
            alone, across = ct_mixture(noisy[1], preset=preset), _across(noisy, preset=preset)[1]
            scores = (f"{middle.psnr(image):.2f}" for image in (noisy[1], alone, across))
            row(f"{2 * step} mm", f"{1 - 1 / overlap:.2f}", f"`{preset}`", *scores)

    smooth = ndimage.gaussian_filter(clean[2], 2)
    flat = (ndimage.morphological_gradient(smooth, 9) < _FLAT_TISSUE) & (abs(smooth - 40) < 160)
    sites = np.zeros(flat.shape)
    sites[_GRID // 2 :: _GRID, _GRID // 2 :: _GRID] = 1
    without = clean + noise
    header("Width", "Height", "Kept, slice by slice", "Kept, across slices", "Found in a neighbour")
    for width, height in ((0.7, 9), (1.2, 6), (1.2, 3), (2.5, 2)):
        spots = ndimage.gaussian_filter(sites * flat, width)
        spots *= height * noise[2][flat].std() / spots.max()
        with_them = without + spots * (np.arange(len(without)) == 2)[:, None, None]
        alone, across = (
            np.sum((method(with_them) - method(without)) * spots, (1, 2)) / np.sum(spots**2)
            for method in (ct_mixture, _across)
        )
        row(width, height, *(f"{share:.0%}" for share in (alone[2], across[2], max(across[1], across[3]))))


_across = partial(ct_mixture, across_slices=True)
